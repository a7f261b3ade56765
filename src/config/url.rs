//! The URLs of origins.

use std::fmt;
use std::str::FromStr;

use hyper::Uri;

use super::UrlTemplate;
use crate::node::Address;

const KEY: &str = "{key}";

/// Splits a URL into its checked scheme, host and port, and the rest.
pub(super) fn origin(url: &str) -> Result<(Uri, &str), String> {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    if !["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
        return Err("it must start with http:// or https://".into());
    }
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if authority.contains(KEY) {
        return Err("{key} must be in the path or the query".into());
    }
    if authority.contains('@') {
        return Err("it cannot hold a user name or password".into());
    }
    Address::parse(authority, 80).map_err(|error| error.to_string())?;
    let origin = format!("{}://{authority}", scheme.to_ascii_lowercase()).parse::<Uri>();
    Ok((origin.map_err(|error| error.to_string())?, rest))
}

impl FromStr for UrlTemplate {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (origin, rest) = origin(url)?;
        if rest.contains('#') {
            return Err("it cannot have a fragment".into());
        }
        let once = rest.split_once(KEY).filter(|(_, after)| !after.contains(KEY));
        let (before, after) = once.ok_or("it must hold {key} exactly once")?;
        // An unfinished escape would join with the key's first bytes and spell a `/` or a dot.
        if !is_encoded(before) || !is_encoded(after) {
            return Err("its path and query must be percent-encoded".into());
        }
        let slash = if before.starts_with('/') { "" } else { "/" };
        Ok(Self { origin, before: format!("{slash}{before}"), after: after.to_owned() })
    }
}

fn is_encoded(text: &str) -> bool {
    let allowed =
        |byte: u8| byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=:@/?[]%".contains(&byte);
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    text.bytes().all(allowed) && text.split('%').skip(1).all(is_escape)
}

impl fmt::Display for UrlTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin, before, after } = self;
        write!(f, "{}{before}{KEY}{after}", origin.to_string().trim_end_matches('/'))
    }
}
