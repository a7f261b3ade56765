//! Binary requests, up to their value.

use bytes::Bytes;
use nom::number::complete::{be_u8, be_u16, be_u32, be_u64};
use nom::{IResult, Parser};

use super::{Command, REQUEST_MAGIC, Style};
use crate::protocol::head::{Head, Upload};
use crate::protocol::words::whole;
use crate::protocol::{
    Action, Arithmetic, Delete, Failure, Fetch, Key, Mode, Op, Reply, Request, StatsGroup, Store,
    Token, Ttl,
};

/// The largest item size that a memcached can be given. A larger body is not worth skipping.
const MAX_BODY: usize = 1 << 30;
/// As a counter's expiry: do not create it.
const NO_VIVIFY: u32 = u32::MAX;
const INVALID: Failure = Failure::Client("Invalid arguments");

struct Header {
    magic: u8,
    style: Style,
    extras: usize,
    key: usize,
    /// Extras, key and value together.
    body: usize,
    cas: Option<Token>,
}

#[inline]
fn header(input: &[u8]) -> IResult<&[u8], Header, ()> {
    (be_u8, be_u8, be_u16, be_u8, be_u8, be_u16, be_u32, be_u32, be_u64)
        .map(|(magic, opcode, key, extras, _data_type, _bucket, body, opaque, cas)| Header {
            magic,
            style: Style { opcode, opaque },
            extras: extras.into(),
            key: key.into(),
            body: body as usize,
            cas: (cas != 0).then_some(Token(cas)),
        })
        .parse(input)
}

/// Parses a header with its extras and key, once they are all there, and gives their length.
#[inline]
pub fn parse(input: &[u8]) -> Option<(Head, usize)> {
    let (rest, header) = header(input).ok()?;
    let close = |failure| Head::new(Action::Close(Reply::Failed(failure)), header.style);
    if header.magic != REQUEST_MAGIC {
        return Some((Head::hang_up(), input.len()));
    }
    let Some(value) = header.body.checked_sub(header.extras + header.key) else {
        return Some((close(Failure::UnknownCommand), input.len()));
    };
    if header.body > MAX_BODY || header.key > Key::MAX_LEN {
        return Some((close(INVALID), input.len()));
    }
    let (extras, rest) = rest.split_at_checked(header.extras)?;
    let (key, rest) = rest.split_at_checked(header.key)?;
    let head = request(&header, extras, key, value).unwrap_or_else(|| close(INVALID));
    Some((head, input.len() - rest.len()))
}

/// `None` if the opcode does not go with these extras, this key or a value of this length.
#[inline]
fn request(header: &Header, extras: &[u8], key: &[u8], length: usize) -> Option<Head> {
    let Header { style, cas, .. } = *header;
    let item = |op| Some(Action::Item(Key::new(key)?, op));
    let action = match (header.style.command(), extras, key, length) {
        (Command::Get { touch: false, .. }, [], _, 0) => item(Op::Fetch(Fetch::default()))?,
        (Command::Get { touch: true, .. } | Command::Touch, ..) => {
            item(Op::Fetch(Fetch { touch: Some(ttl(whole(be_u32, extras)?)), ..Fetch::default() }))?
        }
        (Command::Store(mode), ..) => {
            let store = store(mode, extras, cas)?;
            let key = Key::new(key)?;
            return Some(Head::Store(Upload { key, store, style: style.into(), length }));
        }
        (Command::Delete, [], _, 0) => item(Op::Delete(Delete { cas, ..Delete::default() }))?,
        (Command::Arithmetic(direction), _, _, 0) => {
            let (delta, initial, expiry) = whole((be_u64, be_u64, be_u32), extras)?;
            let vivify = (expiry != NO_VIVIFY).then_some((ttl(expiry), initial));
            item(Op::Arithmetic(Arithmetic { cas, vivify, ..Arithmetic::new(direction, delta) }))?
        }
        (Command::Flush, [], [], 0) => Action::Flush(Ttl(0)),
        (Command::Flush, _, [], 0) => Action::Flush(ttl(whole(be_u32, extras)?)),
        (Command::Stat, [], ..) => {
            StatsGroup::named(key).map_or(Action::Answer(Reply::NotFound), Action::Stats)
        }
        (Command::Version | Command::Noop, [], [], 0) => Action::Answer(Reply::Done),
        (Command::Quit, [], [], 0) => Action::Close(Reply::Done),
        (Command::GetConfig, [], b"cluster", 0) => Action::DescribeCluster,
        (Command::GetConfig | Command::Unknown, ..) => {
            Action::Answer(Reply::Failed(Failure::UnknownCommand))
        }
        _ => return None,
    };
    Some(Head::Request { request: Request { action, style: style.into() }, skip: length })
}

#[inline]
fn store(mode: Mode, extras: &[u8], cas: Option<Token>) -> Option<Store> {
    let store = if matches!(mode, Mode::Append | Mode::Prepend) {
        extras.is_empty().then(|| Store::new(mode, Bytes::new(), 0, Ttl::FOREVER))?
    } else {
        let (flags, expiry) = whole((be_u32, be_u32), extras)?;
        // A token turns an add or a replace into a plain compare-and-swap.
        let mode = if cas.is_some() { Mode::Set } else { mode };
        Store::new(mode, Bytes::new(), flags, ttl(expiry))
    };
    Some(Store { cas, ..store })
}

fn ttl(expiry: u32) -> Ttl {
    Ttl(expiry.into())
}
