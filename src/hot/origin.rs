//! Fetching one value from an HTTP origin.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper::header::{CONNECTION, HOST, USER_AGENT};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::config::{Tls, UrlTemplate};
use crate::node::{Stream, tls};
use crate::protocol::Key;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

static SYSTEM_TLS: OnceCell<TlsConnector> = OnceCell::const_new();

/// None of these holds the key or the URL that was made of it.
#[derive(Debug, thiserror::Error)]
pub enum OriginError {
    #[error("the origin did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("the origin sent more than the {0} bytes that the nodes can store")]
    TooLarge(usize),
    #[error("too many loads are under way; raise the loader's concurrency")]
    Crowded,
    #[error("the key would leave the loader's path")]
    UnsafeKey,
    #[error("cannot fetch from the origin: {0}")]
    Transport(Box<dyn Error + Send + Sync>),
}

fn transport(error: impl Into<Box<dyn Error + Send + Sync>>) -> OriginError {
    OriginError::Transport(error.into())
}

/// The body of a 200, or `None` for a 404. Redirects are not followed.
pub async fn fetch(
    url: &UrlTemplate,
    key: &Key,
    max_len: usize,
) -> Result<Option<Bytes>, OriginError> {
    let request = Request::get(target(url, key).ok_or(OriginError::UnsafeKey)?)
        .header(HOST, url.origin.authority().map_or("", |authority| authority.as_str()))
        .header(USER_AGENT, concat!("memquorum/", env!("CARGO_PKG_VERSION")))
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())
        .map_err(transport)?;
    let stream = TokioIo::new(connect(url).await?);
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(stream).await.map_err(transport)?;
    let exchange = async {
        let response = sender.send_request(request).await.map_err(transport)?;
        match response.status() {
            StatusCode::OK => match Limited::new(response.into_body(), max_len).collect().await {
                Ok(body) => Ok(Some(body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => Err(OriginError::TooLarge(max_len)),
                Err(error) => Err(transport(error)),
            },
            StatusCode::NOT_FOUND => Ok(None),
            status => Err(OriginError::Status(status)),
        }
    };
    tokio::select! {
        biased;
        result = exchange => result,
        Err(error) = connection => Err(transport(error)),
    }
}

async fn connect(url: &UrlTemplate) -> Result<Box<dyn Stream + Send>, OriginError> {
    let secure = url.origin.scheme_str() == Some("https");
    let host = url.origin.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.origin.port_u16().unwrap_or(if secure { 443 } else { 80 });
    let stream = TcpStream::connect((host, port)).await.map_err(transport)?;
    if !secure {
        return Ok(Box::new(stream));
    }
    let name = ServerName::try_from(host.to_owned()).map_err(transport)?;
    let tls = SYSTEM_TLS.get_or_try_init(async || {
        let system_roots = Tls { ca_file: None, identity: None };
        spawn_blocking(move || tls::connector(&system_roots)).await?
    });
    Ok(Box::new(tls.await.map_err(transport)?.connect(name, stream).await.map_err(transport)?))
}

/// The path and query for a key. Some servers decode a path before they resolve its dot segments,
/// so a key that would then climb out of its place has none.
fn target(url: &UrlTemplate, key: &Key) -> Option<String> {
    if !url.before.contains('?') {
        let mut segments = key.as_bytes().split(|byte| b"/\\".contains(byte));
        let depth = segments.try_fold(0usize, |depth, segment| match segment {
            b".." => depth.checked_sub(1),
            b"." | b"" => Some(depth),
            _ => Some(depth + 1),
        });
        depth.filter(|&depth| depth > 0)?;
    }
    Some(format!("{}{}{}", url.before, percent_encode(key.as_bytes(), ESCAPED), url.after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_changes_the_host_or_leaves_the_path() {
        let url = UrlTemplate {
            origin: "http://origin".parse().unwrap(),
            before: "/cache/".into(),
            after: ".json".into(),
        };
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
            let target = target(&url, &Key::new(key.as_bytes()).unwrap());
            assert_eq!(target, expected.map(|key| format!("/cache/{key}.json")));
        }
    }
}
