//! Meta replies.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Style, Verb};
use crate::protocol::text::{CRLF, spell_failure};
use crate::protocol::{Item, Key, Output, Recache, Reply, Token};

#[inline]
pub fn spell(style: &Style, key: &[u8], reply: &Reply, out: &mut Output) {
    let code = match (style.verb, reply) {
        (_, Reply::Failed(failure)) => return spell_failure(*failure, out),
        (Verb::Examine, Reply::Item(item)) => return examined(style, key, item, out),
        (Verb::Get { unless }, Reply::Item(item)) => {
            let is_known = unless != Token(0) && unless.matches(item.token);
            return hit(style, key, item, style.value && !is_known, out);
        }
        (Verb::Get { .. }, _) if style.quiet => return,
        (Verb::Get { .. } | Verb::Examine, _) => b"EN",
        (_, Reply::NotStored) => b"NS",
        (_, Reply::Exists) => b"EX",
        (_, Reply::NotFound) => b"NF",
        _ if style.quiet => return,
        (_, Reply::Item(item)) => return hit(style, key, item, style.value, out),
        _ => b"HD",
    };
    out.put(code);
    for &letter in style.returns.as_bytes() {
        match (letter, style.verb, reply) {
            (b'c', _, Reply::Stored { token, .. }) => number(letter, token.0, out),
            (b's', _, Reply::Stored { size, .. }) => number(letter, *size, out),
            (b'c', Verb::Set { .. }, _) => number(letter, 0, out),
            (b's', Verb::Set { offered }, _) => number(letter, offered, out),
            _ => echo(letter, style, key, out),
        }
    }
    out.put(CRLF);
}

#[inline]
fn hit(style: &Style, key: &[u8], item: &Item, with_value: bool, out: &mut Output) {
    if with_value {
        out.put(b"VA ");
        out.put_number(item.value.len());
    } else {
        out.put(b"HD");
    }
    let is_get = matches!(style.verb, Verb::Get { .. });
    for &letter in style.returns.as_bytes() {
        match letter {
            b'c' => number(letter, item.token.0, out),
            b't' => number(letter, seconds_left(item), out),
            b'f' if is_get => number(letter, item.flags, out),
            b'h' if is_get => number(letter, u8::from(item.was_read), out),
            b'l' if is_get => number(letter, item.idle, out),
            b's' if is_get => number(letter, item.value.len(), out),
            _ => echo(letter, style, key, out),
        }
    }
    if is_get {
        out.put(match (item.recache, item.stale) {
            (Recache::Nobody, false) => b"",
            (Recache::Nobody, true) => b" X",
            (Recache::Won, false) => b" W",
            (Recache::Won, true) => b" X W",
            (Recache::Taken, false) => b" Z",
            (Recache::Taken, true) => b" Z X",
        });
    }
    out.put(CRLF);
    if with_value {
        out.put_value(&item.value);
        out.put(CRLF);
    }
}

#[cold]
fn examined(style: &Style, key: &[u8], item: &Item, out: &mut Output) {
    out.put(b"ME ");
    put_key(style, key, out);
    out.put(b" exp=");
    out.put_number(seconds_left(item));
    out.put(b" cas=");
    out.put_number(item.token.0);
    out.put(b" size=");
    out.put_number(item.value.len());
    out.put(CRLF);
}

fn seconds_left(item: &Item) -> i64 {
    item.ttl.map_or(-1, i64::from)
}

#[inline]
fn number(letter: u8, number: impl itoa::Integer, out: &mut Output) {
    out.put(&[b' ', letter]);
    out.put_number(number);
}

/// The flags that come back whatever the outcome.
#[inline]
fn echo(letter: u8, style: &Style, key: &[u8], out: &mut Output) {
    match letter {
        b'O' => {
            out.put(b" O");
            out.put(style.opaque.as_bytes());
        }
        b'k' => {
            out.put(b" k");
            put_key(style, key, out);
            if style.base64 {
                out.put(b" b");
            }
        }
        _ => {}
    }
}

fn put_key(style: &Style, key: &[u8], out: &mut Output) {
    if style.base64 {
        let mut encoded = [0; Key::MAX_LEN.div_ceil(3) * 4];
        let length = STANDARD.encode_slice(key, &mut encoded).unwrap_or_default();
        out.put(&encoded[..length]);
    } else {
        out.put(key);
    }
}
