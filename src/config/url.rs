//! The URLs of origins.

use std::cell::Cell;
use std::fmt;
use std::str::FromStr;

use url::{ParseError, Position, SyntaxViolation, Url};

use super::UrlTemplate;

const KEY: &str = "{key}";
/// Stands for the key while a URL is parsed. It is left as it is in every part of a URL, and does
/// not start with a hexadecimal digit, which would finish an escape before it.
const STAND_IN: &str = "x-memquorum-key-x";
const NOT_HTTP: &str = "it must start with http:// or https://";
const BAD_HOST: &str = "the host must be a DNS name or an IP address";
const BAD_PORT: &str = "the port must be a number from 1 to 65535";
const NOT_ENCODED: &str = "its path and query must be percent-encoded";

/// Reads an `http` or `https` URL. What a browser would quietly mend is refused.
pub(super) fn parse(text: &str) -> Result<Url, &'static str> {
    let fault = Cell::new(text.contains(char::is_whitespace).then_some(NOT_ENCODED));
    let note = |violation| match violation {
        SyntaxViolation::EmbeddedCredentials => {
            fault.set(Some("it cannot hold a user name or password"));
        }
        SyntaxViolation::ExpectedDoubleSlash => fault.set(Some(BAD_HOST)),
        // An unfinished escape would join with the key's first bytes and spell a `/` or a dot.
        SyntaxViolation::PercentDecode | SyntaxViolation::Backslash => fault.set(Some(NOT_ENCODED)),
        _ => {}
    };
    let url = Url::options().syntax_violation_callback(Some(&note)).parse(text);
    let url = url.map_err(|error| match error {
        ParseError::RelativeUrlWithoutBase => NOT_HTTP,
        ParseError::InvalidPort => BAD_PORT,
        _ => BAD_HOST,
    })?;
    match fault.get() {
        _ if !["http", "https"].contains(&url.scheme()) => Err(NOT_HTTP),
        Some(fault) => Err(fault),
        None if url.port() == Some(0) => Err(BAD_PORT),
        None => Ok(url),
    }
}

impl FromStr for UrlTemplate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        const MISPLACED: &str = "{key} must be in the path or the query";
        let url = parse(&text.replace(KEY, STAND_IN)).map_err(|why| {
            let is_in_port = why == BAD_PORT && parse(&text.replace(KEY, "")).is_ok();
            if is_in_port { MISPLACED } else { why }
        })?;
        let (origin, rest) = (&url[..Position::BeforePath], &url[Position::BeforePath..]);
        if origin.contains(STAND_IN) {
            return Err(MISPLACED);
        }
        if url.fragment().is_some() {
            return Err("it cannot have a fragment");
        }
        let once = rest.split_once(STAND_IN).filter(|(_, after)| !after.contains(STAND_IN));
        let (before, after) = once.ok_or("it must hold {key} exactly once")?;
        // Any other braces are a mistyped placeholder.
        if text.replace(KEY, "").contains(['{', '}']) {
            return Err(NOT_ENCODED);
        }
        Ok(Self { origin: origin.into(), before: before.into(), after: after.into() })
    }
}

impl UrlTemplate {
    pub fn is_secure(&self) -> bool {
        self.origin.starts_with("https:")
    }
}

impl fmt::Display for UrlTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin, before, after } = self;
        write!(f, "{origin}{before}{KEY}{after}")
    }
}
