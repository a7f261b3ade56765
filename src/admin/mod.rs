//! The admin port: status, health checks, metrics, a page for people, and keys where allowed.

mod keys;
mod metrics;
mod page;
mod report;
mod response;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::hash::RandomState;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{ALLOW, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::Instant;

pub use report::Report;

use crate::config;
use crate::server::Worker;
use crate::sidecar::Sidecar;
use crate::sources::Sources;
use crate::users::Users;
use response::{Response, json, text};

const MAX_CONNECTIONS: usize = 64;
/// For a request's headers to arrive; an idle connection is closed after as long.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 64 << 10;

pub struct Admin {
    sidecar: Sidecar,
    sources: Rc<Sources>,
    settings: RefCell<config::Admin>,
    /// The routes about keys are for these alone.
    users: RefCell<Option<Arc<Users>>>,
    started: Instant,
    serving: Cell<bool>,
    reload_error: RefCell<Option<String>>,
    /// A secret of this process, so that a key cannot be guessed from its hash.
    key_hasher: RandomState,
    /// Made when first needed, since it costs a connection to each node.
    worker: OnceCell<Worker>,
    /// Oldest first.
    connections: RefCell<VecDeque<JoinHandle<()>>>,
}

impl Admin {
    pub fn new(sources: Rc<Sources>, settings: config::Admin) -> Rc<Self> {
        Rc::new(Self {
            sidecar: sources.sidecar.clone(),
            sources,
            settings: settings.into(),
            users: RefCell::default(),
            started: Instant::now(),
            serving: Cell::new(false),
            reload_error: RefCell::default(),
            key_hasher: RandomState::new(),
            worker: OnceCell::new(),
            connections: RefCell::default(),
        })
    }

    pub fn configure(&self, settings: config::Admin, users: Option<Arc<Users>>) {
        self.settings.replace(settings);
        self.users.replace(users);
    }

    /// Whether clients are being accepted: not while starting, and not while draining.
    pub fn set_serving(&self, serving: bool) {
        self.serving.set(serving);
    }

    pub fn set_reload_error(&self, error: Option<String>) {
        self.reload_error.replace(error);
    }

    /// When full it closes the oldest connection, so that idle ones cannot lock a probe out.
    pub fn serve(self: &Rc<Self>, stream: TcpStream) {
        let mut connections = self.connections.borrow_mut();
        connections.retain(|task| !task.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            connections.pop_front().inspect(JoinHandle::abort);
        }
        let admin = Rc::clone(self);
        connections.push_back(spawn_local(async move {
            let answer = |request| async { Ok::<_, Infallible>(admin.answer(request).await) };
            let _ = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(MAX_HEADER_BYTES)
                .half_close(true)
                .serve_connection(TokioIo::new(stream), service_fn(answer))
                .await;
        }));
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "only GET is served");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" => self.readiness(),
            "/status" => json(&self.status()),
            "/metrics" => {
                let totals = self.sidecar.totals();
                metrics::respond(self.report(&totals), totals, self.sidecar.client_memory())
            }
            path => match keys::Route::of(path) {
                Some(route) => self.about_keys(route, request.headers()).await,
                None => page::respond(path).unwrap_or_else(|| text(StatusCode::NOT_FOUND, ROUTES)),
            },
        }
    }

    fn readiness(&self) -> Response {
        if !self.serving.get() {
            text(StatusCode::SERVICE_UNAVAILABLE, "not ready: starting or draining")
        } else if !self.sidecar.status().ready {
            text(StatusCode::SERVICE_UNAVAILABLE, "not ready: too few nodes answer; see /status")
        } else {
            text(StatusCode::OK, "ready")
        }
    }
}

const ROUTES: &str = "not found; the routes are /, /status, /metrics, /healthz, /readyz, \
                      /copies/{key}, /keys/{key} and /hot-keys";
