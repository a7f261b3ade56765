//! Text replies.

use std::mem;

use super::{CRLF, Verb, list};
use crate::protocol::{Failure, Item, MEMCACHED_VERSION, Output, Reply};

#[derive(Debug, Default)]
pub struct Speller {
    /// A key of the current retrieval failed. Clients stop reading at the error line, so
    /// nothing more of that reply may follow, not even its `END`.
    abandoned: bool,
}

impl Speller {
    #[inline]
    pub fn spell(&mut self, verb: Verb, key: &[u8], reply: &Reply, out: &mut Output) {
        match (verb, reply) {
            (Verb::Get | Verb::Gets, _) if self.abandoned => {}
            (Verb::Get | Verb::Gets, Reply::Item(item)) => value(verb, key, item, out),
            (Verb::Get | Verb::Gets, Reply::Failed(failure)) => {
                self.abandoned = true;
                spell_failure(*failure, out);
            }
            (Verb::Get | Verb::Gets, _) => {}
            (Verb::End, _) => {
                if !mem::take(&mut self.abandoned) {
                    out.put(b"END\r\n");
                }
            }
            (Verb::CacheDump | Verb::MetaDump, _) | (_, Reply::Keys(_)) => {
                list::spell(verb, reply, out)
            }
            (_, Reply::Stored { .. }) => out.put(b"STORED\r\n"),
            (_, Reply::NotStored) => out.put(b"NOT_STORED\r\n"),
            (_, Reply::Exists) => out.put(b"EXISTS\r\n"),
            (_, Reply::NotFound) => out.put(b"NOT_FOUND\r\n"),
            (_, Reply::Deleted) => out.put(b"DELETED\r\n"),
            (_, Reply::Failed(failure)) => spell_failure(*failure, out),
            (_, Reply::Stats(fields)) => stats(fields, out),
            (Verb::Touch, Reply::Item(_)) => out.put(b"TOUCHED\r\n"),
            (Verb::Config, Reply::Item(cluster)) => {
                out.put(b"CONFIG cluster 0 ");
                out.put_number(cluster.value.len());
                line(CRLF, &cluster.value, out);
                out.put(b"END\r\n");
            }
            (_, Reply::Item(number)) => line(b"", &number.value, out),
            (Verb::Noop, Reply::Done) => out.put(b"MN\r\n"),
            (Verb::ResetStats, Reply::Done) => out.put(b"RESET\r\n"),
            (Verb::Version, Reply::Done) => line(b"VERSION ", MEMCACHED_VERSION.as_bytes(), out),
            (Verb::Shutdown, Reply::Done) => out.put(b"ERROR: shutdown not enabled\r\n"),
            (_, Reply::Done) => out.put(b"OK\r\n"),
        }
    }
}

#[inline]
fn value(verb: Verb, key: &[u8], item: &Item, out: &mut Output) {
    out.put(b"VALUE ");
    out.put(key);
    out.put(b" ");
    out.put_number(item.flags);
    out.put(b" ");
    out.put_number(item.value.len());
    if verb == Verb::Gets {
        out.put(b" ");
        out.put_number(item.token.0);
    }
    out.put(CRLF);
    out.put_value(&item.value);
    out.put(CRLF);
}

fn line(start: &[u8], rest: &[u8], out: &mut Output) {
    out.put(start);
    out.put(rest);
    out.put(CRLF);
}

#[cold]
fn stats(fields: &[(&str, String)], out: &mut Output) {
    for (name, value) in fields {
        out.put(b"STAT ");
        out.put(name.as_bytes());
        line(b" ", value.as_bytes(), out);
    }
    out.put(b"END\r\n");
}

#[cold]
pub fn spell_failure(failure: Failure, out: &mut Output) {
    let (kind, reason) = match failure {
        Failure::UnknownCommand => ("ERROR", ""),
        Failure::Client(reason) => ("CLIENT_ERROR ", reason),
        Failure::NotANumber => ("CLIENT_ERROR ", "cannot increment or decrement non-numeric value"),
        Failure::TooLarge => ("SERVER_ERROR ", "object too large for cache"),
        Failure::OutOfMemory => ("SERVER_ERROR ", "out of memory storing object"),
        Failure::Server(reason) => ("SERVER_ERROR ", reason),
    };
    line(kind.as_bytes(), reason.as_bytes(), out);
}
