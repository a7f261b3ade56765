//! Fetching one value from an HTTP origin.

use std::error::Error;
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, USER_AGENT};
use hyper::{HeaderMap, Request, Response, StatusCode};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tracing::warn;

use crate::config::{Settings, UrlTemplate};
use crate::node::tls;
use crate::protocol::Key;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const IDLE_CONNECTION_KEPT: Duration = Duration::from_secs(30);

type HttpClient = Client<HttpsConnector<HttpConnector>, Empty<Bytes>>;

/// None of these holds the key or the URL that was made of it.
#[derive(Debug, thiserror::Error)]
pub enum OriginError {
    #[error("the origin did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("the origin sent more than the {0} bytes that the nodes can store")]
    TooLarge(usize),
    #[error("the origin sent a Content-Encoding other than one of gzip and deflate")]
    UnknownEncoding,
    #[error("cannot decompress what the origin sent: {0}")]
    Damaged(io::Error),
    #[error("too many loads are under way; raise the loader's concurrency")]
    Crowded,
    #[error("the key would leave the loader's path")]
    UnsafeKey,
    #[error("cannot fetch from the origin: {0}")]
    Transport(String),
}

fn transport(error: impl Into<Box<dyn Error + Send + Sync>>) -> OriginError {
    OriginError::Transport(crate::causes::describe(&*error.into()))
}

/// The connections to every loader's origin, under one set of settings.
#[derive(Default)]
pub struct Origins {
    /// Whether any origin is `https`. If none is, no certificates are read.
    secure: bool,
    ca_file: Option<PathBuf>,
    most_loads: usize,
    client: OnceCell<HttpClient>,
}

impl Origins {
    pub fn new(settings: &Settings) -> Self {
        let loaders = || settings.loaders.iter();
        Self {
            secure: loaders().any(|loader| loader.url.is_secure()),
            ca_file: settings.origin_ca_file.clone(),
            most_loads: loaders().map(|loader| loader.concurrency).sum(),
            client: OnceCell::new(),
        }
    }

    /// The body of a 200, or `None` for a 404. Redirects are not followed.
    pub async fn fetch(
        &self,
        url: &UrlTemplate,
        key: &Key,
        max_len: usize,
    ) -> Result<Option<Bytes>, OriginError> {
        let response = self.get(&address(url, key).ok_or(OriginError::UnsafeKey)?).await?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NOT_FOUND => return Ok(None),
            status => return Err(OriginError::Status(status)),
        }
        let encoding = Encoding::of(response.headers())?;
        let body = match Limited::new(response.into_body(), max_len).collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) if error.is::<LengthLimitError>() => {
                return Err(OriginError::TooLarge(max_len));
            }
            Err(error) => return Err(transport(error)),
        };
        let Some(encoding) = encoding else { return Ok(Some(body)) };
        spawn_blocking(move || encoding.decode(&body, max_len)).await.map_err(transport)?.map(Some)
    }

    async fn get(&self, address: &str) -> Result<Response<Incoming>, OriginError> {
        let client = self.client.get_or_try_init(|| self.new_client()).await?;
        let request = || {
            let request = Request::get(address)
                .header(USER_AGENT, concat!("memquorum/", env!("CARGO_PKG_VERSION")))
                .header(ACCEPT_ENCODING, "identity");
            request.body(Empty::new()).map_err(transport)
        };
        match client.request(request()?).await {
            // An origin can close an idle connection just as it is used again.
            Err(error) if !error.is_connect() => client.request(request()?).await,
            result => result,
        }
        .map_err(transport)
    }

    /// Trusts the system's roots and `tls.ca_file` alike, since a private CA that is there for the
    /// nodes must not shut out a public origin.
    async fn new_client(&self) -> Result<HttpClient, OriginError> {
        let (secure, ca_file) = (self.secure, self.ca_file.clone());
        let trusted = spawn_blocking(move || {
            let mut trusted = if secure { tls::system_roots() } else { Vec::new() };
            match ca_file.filter(|_| secure).map(|file| tls::certificates(&file)) {
                Some(Ok(private)) => trusted.extend(private),
                Some(Err(error)) => warn!("loaders trust only the system's roots: {error}"),
                None => {}
            }
            trusted
        });
        let config = tls::trusting(trusted.await.map_err(transport)?).map_err(transport)?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        Ok(Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_CONNECTION_KEPT)
            .pool_max_idle_per_host(self.most_loads)
            .build(HttpsConnector::from((tcp, config.with_no_client_auth()))))
    }
}

/// Origins are asked for none, but an object store sends what was uploaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Gzip,
    Deflate,
}

impl Encoding {
    fn of(headers: &HeaderMap) -> Result<Option<Self>, OriginError> {
        let lists = headers.get_all(CONTENT_ENCODING).into_iter();
        let names = lists.flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
        let mut found = None;
        for name in names.map(|name| name.trim_ascii().to_ascii_lowercase()) {
            found = match (&name[..], found) {
                (b"" | b"identity", _) => found,
                (b"gzip" | b"x-gzip", None) => Some(Self::Gzip),
                (b"deflate", None) => Some(Self::Deflate),
                _ => return Err(OriginError::UnknownEncoding),
            };
        }
        Ok(found)
    }

    fn decode(self, body: &[u8], max_len: usize) -> Result<Bytes, OriginError> {
        let decoder: Box<dyn Read> = match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(body)),
            Self::Deflate => Box::new(ZlibDecoder::new(body)),
        };
        let mut value = Vec::new();
        decoder.take(max_len as u64 + 1).read_to_end(&mut value).map_err(OriginError::Damaged)?;
        if value.len() > max_len { Err(OriginError::TooLarge(max_len)) } else { Ok(value.into()) }
    }
}

/// The URL for a key. Some servers decode a path before they resolve its dot segments, so a key
/// that would then climb out of its place has none.
fn address(url: &UrlTemplate, key: &Key) -> Option<String> {
    if !url.before.contains('?') {
        let mut segments = key.as_bytes().split(|byte| b"/\\".contains(byte));
        let depth = segments.try_fold(0usize, |depth, segment| match segment {
            b".." => depth.checked_sub(1),
            b"." | b"" => Some(depth),
            _ => Some(depth + 1),
        });
        depth.filter(|&depth| depth > 0)?;
    }
    let key = percent_encode(key.as_bytes(), ESCAPED);
    Some(format!("{}{}{key}{}", url.origin, url.before, url.after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_changes_the_host_or_leaves_the_path() {
        let url = "http://origin/cache/{key}.json".parse().unwrap();
        for (key, expected) in [
            ("p:1", Some("p%3A1")),
            ("@evil/?a#b", Some("%40evil%2F%3Fa%23b")),
            ("a b\r\n%2e", Some("a%20b%0D%0A%252e")),
            ("a/../b", Some("a%2F..%2Fb")),
            (".", None),
            ("..", None),
            ("a/..", None),
            ("a/../../b", None),
            ("a\\..\\..\\b", None),
        ] {
            let address = address(&url, &Key::new(key.as_bytes()).unwrap());
            assert_eq!(address, expected.map(|key| format!("http://origin/cache/{key}.json")));
        }
    }
}
