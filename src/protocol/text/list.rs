//! The two commands that list keys. Every key is in one slab class, and the others are empty.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::{BAD_FORMAT, Verb};
use crate::protocol::head::Head;
use crate::protocol::words::{self, Words};
use crate::protocol::{Action, Failure, Listed, Output, Reply};

/// The class that `stats items` and `stats slabs` name.
const CLASS: u64 = 1;
/// As in memcached. libmemcached asks for each in turn.
const CLASSES: u64 = 64;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// `stats cachedump <class> <limit>`, in which a limit of 0 is none.
pub fn cachedump(mut words: Words) -> Head {
    let (Some(class), Some(limit)) = (words.next(), words.next()) else {
        return Head::refuse(Failure::Client("bad command line"), Verb::Plain);
    };
    match (words::unsigned(class), words::unsigned(limit)) {
        (Some(CLASSES..), Some(_)) => Head::refuse(Failure::Client("Illegal slab id"), Verb::Plain),
        (Some(class), Some(limit)) => {
            let limit = usize::try_from(limit).ok().filter(|&limit| limit > 0);
            list(class == CLASS, limit.unwrap_or(usize::MAX), Verb::CacheDump)
        }
        _ => Head::refuse(BAD_FORMAT, Verb::Plain),
    }
}

/// `lru_crawler metadump <classes>`, which are `all`, `hash`, or numbers with commas between.
pub fn metadump(classes: &[u8]) -> Head {
    let numbers: Option<Vec<u64>> = match classes {
        b"all" | b"hash" => Some(vec![CLASS]),
        _ => classes.split(|&byte| byte == b',').map(words::unsigned).collect(),
    };
    match numbers {
        Some(numbers) => list(numbers.contains(&CLASS), usize::MAX, Verb::MetaDump),
        None => Head::refuse(BAD_FORMAT, Verb::Plain),
    }
}

fn list(has_keys: bool, limit: usize, verb: Verb) -> Head {
    Head::new(if has_keys { Action::List(limit) } else { Action::Answer(Reply::Done) }, verb)
}

#[cold]
pub fn spell(verb: Verb, reply: &Reply, out: &mut Output) {
    match reply {
        Reply::Keys(page) if verb == Verb::CacheDump => page.iter().for_each(|i| item_line(i, out)),
        Reply::Keys(page) => page.iter().for_each(|item| key_line(item, out)),
        // PHP takes `CLIENT_ERROR` and `SERVER_ERROR` for the end of a whole list.
        Reply::Failed(Failure::Server(reason)) => {
            out.put(format!("ERROR cannot list the keys: {reason}\r\n").as_bytes());
        }
        Reply::Failed(_) => out.put(b"ERROR cannot list the keys\r\n"),
        _ => out.put(b"END\r\n"),
    }
}

/// This form has no escapes, so like memcached it leaves out a key that would break its line.
fn item_line(item: &Listed, out: &mut Output) {
    if !item.key.as_bytes().iter().any(|byte| b" \r\n\0".contains(byte)) {
        let expires = item.expires.map_or(0, |at| at.as_secs());
        out.put(b"ITEM ");
        out.put(item.key.as_bytes());
        out.put(format!(" [{} b; {expires} s]\r\n", item.size).as_bytes());
    }
}

fn key_line(Listed { key, size, flags, token, expires }: &Listed, out: &mut Output) {
    let (key, cas) = (percent_encode(key.as_bytes(), ESCAPED), token.0);
    let expires = expires.map_or(-1, |at| i128::from(at.as_secs()));
    let line = format!("key={key} exp={expires} cas={cas} cls={CLASS} size={size} flags={flags}\n");
    out.put(line.as_bytes());
}
