//! One sidecar, with tasks of its own that can be paused or killed together.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use memquorum::server::Client;
use memquorum::sidecar::Sidecar;
use tokio::io::{DuplexStream, duplex};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};
use tracing::info_span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Life {
    Running,
    Paused,
    Killed,
}

pub struct Process {
    pub number: usize,
    pub sidecar: Sidecar,
    /// Whether clients are sent to it.
    pub serving: Cell<bool>,
    life: Cell<Life>,
    pauses: Cell<u32>,
    waker: Cell<Option<Waker>>,
    listener: UnboundedSender<DuplexStream>,
}

impl Process {
    pub fn spawn(number: usize, sidecar: Sidecar, workers: usize) -> Rc<Self> {
        let (listener, clients) = unbounded_channel();
        let process = Rc::new(Self {
            number,
            sidecar,
            serving: Cell::new(false),
            life: Cell::new(Life::Running),
            pauses: Cell::new(0),
            waker: Cell::new(None),
            listener,
        });
        let mut tasks = LocalSet::new();
        tasks.spawn_local(process.clone().main(workers, clients));
        let (this, span) = (process.clone(), info_span!("sidecar", s = number));
        spawn_local(poll_fn(move |cx| {
            this.waker.set(Some(cx.waker().clone()));
            match this.life.get() {
                Life::Running => span.in_scope(|| Pin::new(&mut tasks).poll(cx)),
                Life::Paused => Poll::Pending,
                Life::Killed => Poll::Ready(()),
            }
        }));
        process
    }

    async fn main(self: Rc<Self>, workers: usize, mut clients: UnboundedReceiver<DuplexStream>) {
        let sidecar = self.sidecar.clone();
        spawn_local(async move { sidecar.supervise().await });
        let workers: Vec<_> = (0..workers).map(|_| self.sidecar.worker()).collect();
        self.sidecar.started().await;
        self.serving.set(true);
        for worker in workers.into_iter().cycle() {
            let Some(client) = clients.recv().await else { return };
            spawn_local(async move { worker.serve(client, Client::default(), pending()).await });
        }
    }

    pub fn connect(&self) -> DuplexStream {
        let (client, server) = duplex(64 * 1024);
        // A killed sidecar drops its end, which the client then sees.
        let _ = self.listener.send(server);
        client
    }

    pub fn life(&self) -> Life {
        self.life.get()
    }

    /// How many pauses have ended.
    pub fn pauses(&self) -> u32 {
        self.pauses.get()
    }

    pub fn set_life(&self, life: Life) {
        if self.life.get() == Life::Killed {
            return;
        }
        if self.life.replace(life) == Life::Paused {
            self.pauses.set(self.pauses.get() + 1);
        }
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}
