//! Text command lines.

use bytes::Bytes;
use memchr::{memchr, memchr_iter};

use super::{BAD_FORMAT, CRLF, Verb, list};
use crate::protocol::head::{Head, Upload};
use crate::protocol::words::{self, Words};
use crate::protocol::{
    Action, Arithmetic, Delete, Direction, Failure, Fetch, Key, Mode, Op, Reply, StatsGroup, Store,
    Style, Token, Ttl, meta,
};

const BAD_EXPIRY: Failure = Failure::Client("invalid exptime argument");
const BAD_DELTA: Failure = Failure::Client("invalid numeric delta argument");
const BAD_DELETE: Failure =
    Failure::Client("bad command line format.  Usage: delete <key> [noreply]");
const NOT_MANAGED: Failure = Failure::Client("command not allowed: send it to a node");

/// memcached looks this far for the verb of a long line.
const MAX_INDENT: usize = 100;

/// Parses a text or meta command line, given without its line end.
#[inline]
pub fn parse(line: &[u8]) -> Head {
    let mut words = Words(line);
    let head = match words.next().unwrap_or_default() {
        b"get" => retrieval(words, Verb::Get, None),
        b"gets" => retrieval(words, Verb::Gets, None),
        b"set" => store(words, Mode::Set, false),
        b"mg" => meta::get(words),
        b"ms" => meta::set(words),
        b"md" => meta::delete(words),
        b"ma" => meta::arithmetic(words),
        b"me" => Some(meta::examine(words)),
        b"mn" => Some(Head::new(Action::Answer(Reply::Done), Verb::Noop)),
        b"add" => store(words, Mode::Add, false),
        b"replace" => store(words, Mode::Replace, false),
        b"append" => store(words, Mode::Append, false),
        b"prepend" => store(words, Mode::Prepend, false),
        b"cas" => store(words, Mode::Set, true),
        b"gat" => touching_retrieval(words, Verb::Get),
        b"gats" => touching_retrieval(words, Verb::Gets),
        b"delete" => delete(words),
        b"incr" => arithmetic(words, Direction::Increment),
        b"decr" => arithmetic(words, Direction::Decrement),
        b"touch" => touch(words),
        verb => server_command(verb, words),
    };
    // A known verb with too few or too many words is as unknown as any other.
    head.unwrap_or_else(|| Head::refuse(Failure::UnknownCommand, Verb::Plain))
}

/// Whether a line that starts like this may be longer than others.
pub fn is_retrieval(start: &[u8]) -> bool {
    let indent = start.iter().take(MAX_INDENT).take_while(|&&byte| byte == b' ').count();
    let start = start.get(indent..).unwrap_or_default();
    [&b"get "[..], b"gets ", b"gat ", b"gats "].iter().any(|verb| start.starts_with(verb))
}

/// Splits the first key off a retrieval's keys.
#[inline]
pub fn first_key(keys: &[u8]) -> Option<(Key, &[u8])> {
    let keys = keys.get(keys.iter().position(|&byte| byte != b' ')?..)?;
    let (key, rest) = keys.split_at(memchr(b' ', keys).unwrap_or(keys.len()));
    Some((Key::new(key)?, rest))
}

#[inline]
fn retrieval(Words(keys): Words, verb: Verb, touch: Option<Ttl>) -> Option<Head> {
    if touch.is_none() && keys.iter().all(|&byte| byte == b' ') {
        return None;
    }
    if keys.len() > Key::MAX_LEN && has_long_word(keys) {
        return Some(Head::refuse(BAD_FORMAT, Verb::Plain));
    }
    let fetch = Fetch { touch, ..Fetch::default() };
    Some(Head::Keys { length: keys.len(), fetch, style: verb.into() })
}

fn has_long_word(keys: &[u8]) -> bool {
    let mut start = 0;
    memchr_iter(b' ', keys)
        .chain([keys.len()])
        .any(|end| end - std::mem::replace(&mut start, end + 1) > Key::MAX_LEN)
}

fn touching_retrieval(mut words: Words, verb: Verb) -> Option<Head> {
    match words::ttl(words.next()?) {
        Some(ttl) => retrieval(words, verb, Some(ttl)),
        None => Some(Head::refuse(BAD_EXPIRY, Verb::Plain)),
    }
}

/// `noreply` counts wherever it is the last word, and silences errors too.
#[inline]
fn style(arguments: &[&[u8]], verb: Verb) -> Style {
    if matches!(arguments, [.., b"noreply"]) { Style::SILENT } else { verb.into() }
}

#[inline]
fn store(words: Words, mode: Mode, with_token: bool) -> Option<Head> {
    let mut slots = [&[][..]; 6];
    let arguments = words.fill(&mut slots)?;
    let [key, flags, ttl, length, rest @ ..] = arguments else { return None };
    if rest.len() > 1 + usize::from(with_token) {
        return None;
    }
    let style = style(arguments, Verb::Plain);
    let Some(length) = words::length(length) else { return Some(Head::refuse(BAD_FORMAT, style)) };
    let upload = || {
        let mut store = Store::new(mode, Bytes::new(), words::flags(flags)?, words::ttl(ttl)?);
        if with_token {
            store.cas = Some(Token(words::unsigned(rest.first()?)?));
        }
        Some(Head::Store(Upload { key: Key::new(key)?, store, style, length }))
    };
    // The value of a refused store is skipped, or it would be run as commands.
    Some(upload().unwrap_or_else(|| Head::refuse_and_skip(BAD_FORMAT, style, length + CRLF.len())))
}

fn item(key: &[u8], op: Result<Op, Failure>, style: Style) -> Head {
    match (Key::new(key), op) {
        (Some(key), Ok(op)) => Head::new(Action::Item(key, op), style),
        (Some(_), Err(failure)) => Head::refuse(failure, style),
        (None, _) => Head::refuse(BAD_FORMAT, style),
    }
}

fn delete(words: Words) -> Option<Head> {
    let mut slots = [&[][..]; 3];
    let (key, options) = words.fill(&mut slots)?.split_first()?;
    let style = style(options, Verb::Plain);
    // Old clients still send the hold time that memcached once had, as 0.
    Some(match options {
        [] | [b"0" | b"noreply"] | [b"0", b"noreply"] => {
            item(key, Ok(Op::Delete(Delete::default())), style)
        }
        _ => Head::refuse(BAD_DELETE, style),
    })
}

/// `<verb> <key> <argument> [noreply]`
fn with_argument(
    words: Words,
    verb: Verb,
    op: impl FnOnce(&[u8]) -> Result<Op, Failure>,
) -> Option<Head> {
    let mut slots = [&[][..]; 3];
    let arguments = words.fill(&mut slots)?;
    let [key, argument, ..] = arguments else { return None };
    Some(item(key, op(argument), style(arguments, verb)))
}

fn arithmetic(words: Words, direction: Direction) -> Option<Head> {
    with_argument(words, Verb::Arithmetic, |delta| {
        let delta = words::unsigned(delta).ok_or(BAD_DELTA)?;
        Ok(Op::Arithmetic(Arithmetic::new(direction, delta)))
    })
}

fn touch(words: Words) -> Option<Head> {
    with_argument(words, Verb::Touch, |ttl| {
        let ttl = words::ttl(ttl).ok_or(BAD_EXPIRY)?;
        Ok(Op::Fetch(Fetch { touch: Some(ttl), ..Fetch::default() }))
    })
}

#[cold]
fn server_command(verb: &[u8], words: Words) -> Option<Head> {
    let done = Action::Answer(Reply::Done);
    let last = words.last().unwrap_or_default();
    let style = style(&[last], Verb::Plain);
    let mut slots = [&[][..]; 2];
    Some(match verb {
        b"version" => Head::new(done, Verb::Version),
        b"quit" => Head::hang_up(),
        b"stats" => stats(words)?,
        b"flush_all" => match words.fill(&mut slots)? {
            [] | [b"noreply"] => Head::new(Action::Flush(Ttl(0)), style),
            [delay, ..] => match words::ttl(delay) {
                Some(delay) => Head::new(Action::Flush(delay), style),
                None => Head::refuse(BAD_EXPIRY, style),
            },
        },
        b"verbosity" => match words::unsigned(words.fill(&mut slots)?.first()?) {
            Some(_) => Head::new(done, style),
            None => Head::refuse(BAD_FORMAT, style),
        },
        b"config" => match words.fill(&mut slots)? {
            [b"get", b"cluster"] => Head::new(Action::DescribeCluster, Verb::Config),
            _ => return None,
        },
        b"shutdown" => Head::new(done, Verb::Shutdown),
        b"lru_crawler" => match words.fill(&mut slots) {
            Some([b"metadump", classes]) => list::metadump(classes),
            _ => Head::refuse(NOT_MANAGED, style),
        },
        b"cache_memlimit" | b"extstore" | b"lru" | b"refresh_certs" | b"slabs" | b"watch" => {
            Head::refuse(NOT_MANAGED, style)
        }
        // A web page can make a browser post commands to this port, after a request line.
        _ if last.starts_with(b"HTTP/") => Head::hang_up(),
        _ => return None,
    })
}

fn stats(mut words: Words) -> Option<Head> {
    let group = words.next().unwrap_or_default();
    Some(match group {
        b"cachedump" => list::cachedump(words),
        b"detail" => Head::refuse(Failure::Client("stats detail not allowed"), Verb::Plain),
        _ => match StatsGroup::named(group)? {
            StatsGroup::Reset => Head::new(Action::Stats(StatsGroup::Reset), Verb::ResetStats),
            group => Head::new(Action::Stats(group), Verb::Plain),
        },
    })
}
