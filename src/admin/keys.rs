//! The routes that tell something about users' keys.

use std::hash::BuildHasher;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue, WWW_AUTHENTICATE};
use hyper::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;

use super::Admin;
use super::response::{Response, json, ok, text};
use crate::config;
use crate::node::Address;
use crate::protocol::{Failure, Fetch, Key, Op, Reply};
use crate::users::Users;

pub enum Route {
    Value(Option<Key>),
    Copies(Option<Key>),
    Hottest,
}

impl Route {
    pub fn of(path: &str) -> Option<Self> {
        let key = |encoded| Key::new(&percent_decode_str(encoded).collect::<Vec<u8>>());
        match path.strip_prefix('/')?.split_once('/') {
            Some(("keys", encoded)) => Some(Self::Value(key(encoded))),
            Some(("copies", encoded)) => Some(Self::Copies(key(encoded))),
            _ => (path == "/hot-keys").then_some(Self::Hottest),
        }
    }
}

impl Admin {
    /// What stands for a key where its name may not be shown.
    pub(super) fn key_hash(&self, key: &Key) -> String {
        format!("#{:016x}", self.key_hasher.hash_one(key.as_bytes()))
    }

    pub(super) async fn about_keys(&self, route: Route, headers: &HeaderMap) -> Response {
        let host = headers.get(HOST).map(|host| host.to_str().unwrap_or_default());
        if !host.is_none_or(|host| is_ours(host, &self.settings.borrow())) {
            let advice =
                "ask by IP address or as localhost, or add this name to admin.allowed_hosts";
            return text(StatusCode::FORBIDDEN, advice);
        }
        if self.users.borrow().as_ref().is_some_and(|users| !has_login(headers, users)) {
            let advice = "log in as a user of clients.auth.users_file";
            let mut response = text(StatusCode::UNAUTHORIZED, advice);
            let challenge =
                HeaderValue::from_static("Basic realm=\"memquorum\", charset=\"UTF-8\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
            return response;
        }
        let worker = || self.worker.get_or_init(|| self.sidecar.worker());
        let serve_keys = self.settings.borrow().serve_keys;
        match route {
            Route::Hottest if !self.settings.borrow().shows_key_names() => text(
                StatusCode::FORBIDDEN,
                "this route shows users' keys; set admin.show_key_names or admin.serve_keys = true",
            ),
            Route::Value(_) if !serve_keys => text(
                StatusCode::FORBIDDEN,
                "this route shows users' data; set admin.serve_keys = true",
            ),
            Route::Value(None) | Route::Copies(None) => {
                text(StatusCode::BAD_REQUEST, "a key has 1 to 250 bytes, percent-encoded")
            }
            Route::Value(Some(key)) => {
                value(worker().request(key, Op::Fetch(Fetch::default())).await)
            }
            Route::Copies(Some(key)) => {
                let mut copies = worker().inspect(key.clone()).await;
                for copy in &mut copies {
                    copy.key_hash = self.key_hash(&key);
                }
                json(&copies)
            }
            Route::Hottest => {
                json(&self.sidecar.hot_keys(|key| key.as_bytes().escape_ascii().to_string()))
            }
        }
    }
}

fn has_login(headers: &HeaderMap, users: &Users) -> bool {
    let basic = headers.get(AUTHORIZATION).and_then(|value| {
        let (scheme, login) = value.to_str().ok()?.split_once(' ')?;
        STANDARD.decode(login.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))
    });
    let login = basic.unwrap_or_default();
    let mut parts = login.splitn(2, |&byte| byte == b':');
    parts.next().zip(parts.next()).is_some_and(|(user, password)| users.accept(user, password))
}

/// A web page can point a name of its own at this port (DNS rebinding) and read what it is told,
/// but the browser then sends that name as the host.
fn is_ours(host: &str, settings: &config::Admin) -> bool {
    Address::parse(host, 80).is_ok_and(|address| {
        address.socket().is_some()
            || ["localhost", &settings.listen.host].contains(&&*address.host)
            || settings.allowed_hosts.contains(&address.host)
    })
}

fn value(reply: Reply) -> Response {
    match reply {
        Reply::Item(item) => {
            let mut response = ok("application/octet-stream", item.value);
            let headers = response.headers_mut();
            headers.insert("memquorum-flags", item.flags.into());
            headers.insert("memquorum-cas", item.token.0.into());
            if let Some(ttl) = item.ttl {
                headers.insert("memquorum-ttl", ttl.into());
            }
            response
        }
        Reply::NotFound => text(StatusCode::NOT_FOUND, "no such key"),
        Reply::Failed(Failure::Client(why)) => text(StatusCode::BAD_REQUEST, why),
        Reply::Failed(Failure::Server(why)) => text(StatusCode::SERVICE_UNAVAILABLE, why),
        _ => text(StatusCode::SERVICE_UNAVAILABLE, "the nodes could not serve this key"),
    }
}
