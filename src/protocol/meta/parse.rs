//! Meta command lines, from the key on. A line without a key gives `None`.

use bytes::Bytes;

use super::flags::{self, CHOSEN_TOKEN, Flags, OPAQUE_TOO_LONG};
use super::{Style, Verb};
use crate::protocol::head::{Head, Upload};
use crate::protocol::text::{self, BAD_FORMAT, CRLF};
use crate::protocol::words::{self, Words};
use crate::protocol::{
    Action, Arithmetic, Delete, Direction, Failure, Fetch, Key, Mode, Op, Store, Token,
};

#[inline]
pub fn get(words: Words) -> Option<Head> {
    command(words, std::convert::identity, |flags| {
        let Flags { ttl: touch, vivify, recache, steps, .. } = *flags;
        let fetch = Fetch { touch, vivify, recache, wins_stale: true, steps, wants_token: false };
        Ok((Op::Fetch(fetch), Verb::Get { unless: flags.cas.unwrap_or_default() }))
    })
}

pub fn delete(words: Words) -> Option<Head> {
    command(
        words,
        vaguely,
        |&Flags { cas, invalidate, ttl, clear, client_flags: flags, .. }| {
            Ok((Op::Delete(Delete { cas, invalidate, ttl, clear, flags }), Verb::Delete))
        },
    )
}

pub fn arithmetic(words: Words) -> Option<Head> {
    command(words, vaguely, |flags| {
        let direction = match flags.mode {
            None | Some(b'I' | b'+') => Direction::Increment,
            Some(b'D' | b'-') => Direction::Decrement,
            Some(_) => return Err(Failure::Client("invalid mode for ma M token")),
        };
        let arithmetic = Arithmetic {
            direction,
            delta: flags.delta.unwrap_or(1),
            cas: flags.cas.filter(|&token| token != Token(0)),
            vivify: flags.vivify.map(|ttl| (ttl, flags.initial)),
            touch: flags.ttl,
            steps: flags.steps,
        };
        Ok((Op::Arithmetic(arithmetic), Verb::Arithmetic))
    })
}

pub fn examine(mut words: Words) -> Head {
    let word = words.next().filter(|word| word.len() <= Key::MAX_LEN);
    let style = Style { base64: words.next() == Some(b"b"), ..Style::default() };
    match word.and_then(|word| flags::key(word, style.base64).ok()) {
        Some(key) => Head::new(Action::Item(key, Op::Fetch(Fetch::default())), style),
        None => Head::refuse(BAD_FORMAT, text::Verb::Plain),
    }
}

#[inline]
pub fn set(mut words: Words) -> Option<Head> {
    let key = words.next()?;
    let Some(length) = words.next().and_then(words::length) else {
        return Some(Head::refuse(BAD_FORMAT, text::Verb::Plain));
    };
    let upload = key_and_flags(key, words, std::convert::identity).and_then(|(key, flags)| {
        let style = Style { verb: Verb::Set { offered: length }, ..flags.style }.into();
        Ok(Head::Store(Upload { key, store: store(&flags)?, style, length }))
    });
    Some(upload.unwrap_or_else(|failure| {
        Head::refuse_and_skip(failure, text::Verb::Plain, length + CRLF.len())
    }))
}

#[inline]
fn store(flags: &Flags) -> Result<Store, Failure> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'R') if flags.cas.is_some() => Mode::Set,
        Some(b'R') => Mode::Replace,
        Some(b'E') => Mode::Add,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err(Failure::Client("invalid mode for ms M token")),
    };
    let ttl = flags.ttl.unwrap_or_default();
    let mut store = Store::new(mode, Bytes::new(), flags.client_flags, ttl);
    match mode {
        Mode::Set => {
            store.cas = flags.cas;
            store.invalidate = flags.invalidate && flags.cas.is_some_and(|cas| cas != Token(0));
        }
        Mode::Append | Mode::Prepend => {
            store.cas = flags.cas.filter(|&token| token != Token(0));
            store.vivify = flags.vivify;
        }
        Mode::Add | Mode::Replace => {}
    }
    Ok(store)
}

#[inline]
fn command(
    mut words: Words,
    reword: fn(Failure) -> Failure,
    op: impl FnOnce(&Flags) -> Result<(Op, Verb), Failure>,
) -> Option<Head> {
    let key = words.next()?;
    let head = key_and_flags(key, words, reword).and_then(|(key, flags)| {
        let (op, verb) = op(&flags)?;
        Ok(Head::new(Action::Item(key, op), Style { verb, ..flags.style }))
    });
    Some(head.unwrap_or_else(|failure| Head::refuse(failure, text::Verb::Plain)))
}

#[inline]
fn key_and_flags(
    key: &[u8],
    words: Words,
    reword: fn(Failure) -> Failure,
) -> Result<(Key, Flags), Failure> {
    if key.len() > Key::MAX_LEN {
        return Err(BAD_FORMAT);
    }
    let flags = Flags::parse(words).map_err(reword)?;
    Ok((flags::key(key, flags.style.base64).map_err(reword)?, flags))
}

/// `md` and `ma` have one text for nearly every fault in their flags.
fn vaguely(failure: Failure) -> Failure {
    if failure == OPAQUE_TOO_LONG || failure == CHOSEN_TOKEN {
        failure
    } else {
        Failure::Client("invalid or duplicate flag")
    }
}
