//! Listing a node's keys, with `lru_crawler metadump` on a connection of its own.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use percent_encoding::percent_decode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::error::printable;
use super::server::is_at_least;
use super::{Dialer, Endpoint, NodeError, Stream};
use crate::protocol::Key;

const SILENCE: Duration = Duration::from_secs(10);
/// The crawler says nothing while it walks empty buckets, and sleeps after every thousand.
const SILENCE_PER_BUCKET: Duration = Duration::from_micros(4);
const BUSY_RETRY: Duration = Duration::from_millis(50);
const MAX_LINE: usize = 4096;
const READ_SIZE: usize = 64 * 1024;
/// Before this release, a walk of the hash table holds an item lock while it waits for its reader.
/// A sidecar that froze would then stop every worker of the node that came to need that lock.
const FIRST_SAFE_HASH_WALK: [u32; 3] = [1, 6, 19];
/// A walk of the LRU lists holds no such lock. It passes over an item that is locked, or that moves
/// to a list that it has finished, so it is repeated.
const LRU_WALKS: usize = 3;
/// Before this release, which only a migration meets, a list has no last line.
const FIRST_WITH_END: [u32; 3] = [1, 5, 4];
const ASK_FOR_END_AFTER: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error("its crawler is busy")]
    Busy,
    #[error("it does not list its keys (\"{0}\")")]
    Disabled(String),
    #[error(transparent)]
    Node(#[from] NodeError),
    #[error("cannot keep its key list in the temporary directory (set TMPDIR): {0}")]
    Spool(io::Error),
}

/// One line of a node's list.
#[derive(Debug, PartialEq)]
pub struct DumpedItem {
    pub key: Key,
    /// Zero if the node does not say.
    pub cas: u64,
    /// In seconds on the node's clock, or zero likewise.
    pub last_access: u64,
    /// On that clock too. `None` if it never expires.
    pub expires: Option<u64>,
}

/// Hands each of a node's keys to `keep`, perhaps several times. It waits for a crawler that is
/// busy for as long as `patience`. The crawler waits for `keep`, which must therefore be quick.
pub async fn dump(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    patience: Duration,
    mut keep: impl FnMut(DumpedItem) -> io::Result<()>,
) -> Result<(), DumpError> {
    let mut walks = 0;
    let mut deadline = Instant::now() + patience;
    while walks < LRU_WALKS {
        match walk(dialer, endpoint, &mut keep).await {
            Ok(Walk::HashTable) => break,
            Ok(Walk::Lru) => (walks, deadline) = (walks + 1, Instant::now() + patience),
            Err(DumpError::Busy) if Instant::now() < deadline => sleep(BUSY_RETRY).await,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Hands each line of a server's `stats` to `read`.
pub async fn read_stats(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    read: impl FnMut(&str, &str),
) -> Result<(), DumpError> {
    Lines::connect(dialer, endpoint).await?.stats("stats", read).await
}

enum Walk {
    HashTable,
    Lru,
}

async fn walk(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    keep: &mut impl FnMut(DumpedItem) -> io::Result<()>,
) -> Result<Walk, DumpError> {
    let mut lines = Lines::connect(dialer, endpoint).await?;
    let (mut walk, mut is_running, mut hash_power) = (Walk::HashTable, false, 0);
    let mut has_end = true;
    let read_stat = |name: &str, value: &str| match name {
        "version" if !is_at_least(value, FIRST_SAFE_HASH_WALK) => {
            (walk, has_end) = (Walk::Lru, is_at_least(value, FIRST_WITH_END));
        }
        "lru_crawler_running" => is_running = value == "1",
        "hash_power_level" => hash_power = value.parse::<u32>().unwrap_or(0).min(31),
        _ => {}
    };
    lines.stats("stats", read_stat).await?;
    // A crawler that waits for its reader keeps its own lock, and the worker that asked it for
    // another list would wait too. One that only reclaims memory has no reader, and says `BUSY`.
    let mut has_reader = false;
    if is_running {
        lines.stats("stats conns", |_, state| has_reader |= state == "conn_watch").await?;
    }
    if has_reader {
        return Err(DumpError::Busy);
    }
    lines.silence += SILENCE_PER_BUCKET * (1 << hash_power);
    let command = match walk {
        Walk::HashTable => "lru_crawler metadump hash",
        Walk::Lru => "lru_crawler metadump all",
    };
    lines.send(command).await?;
    loop {
        let line = if has_end { lines.next().await? } else { lines.next_or_version().await? };
        match line.trim_ascii_end() {
            line if line.starts_with(b"VERSION ") => return Ok(walk),
            // Recent releases open the list with this.
            b"OK" => {}
            line => match parse_line(line)? {
                Some(item) => keep(item).map_err(DumpError::Spool)?,
                None => return Ok(walk),
            },
        }
    }
}

struct Lines {
    stream: Box<dyn Stream>,
    input: BytesMut,
    silence: Duration,
}

impl Lines {
    async fn connect(dialer: &dyn Dialer, endpoint: &Endpoint) -> Result<Self, NodeError> {
        let stream = within(SILENCE, dialer.connect(endpoint)).await?;
        Ok(Self { stream, input: BytesMut::new(), silence: SILENCE })
    }

    async fn send(&mut self, command: &str) -> Result<(), NodeError> {
        within(SILENCE, self.stream.write_all(format!("{command}\r\n").as_bytes())).await?;
        within(SILENCE, self.stream.flush()).await
    }

    async fn next(&mut self) -> Result<BytesMut, NodeError> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.input) {
                return Ok(self.input.split_to(end + 1));
            }
            if self.input.len() > MAX_LINE {
                return Err(NodeError::unexpected(&self.input));
            }
            self.input.reserve(READ_SIZE);
            tokio::task::yield_now().await;
            if within(self.silence, self.stream.read_buf(&mut self.input)).await? == 0 {
                return Err(NodeError::Closed);
            }
        }
    }

    /// The server takes the next command only when its list is over, so the answer to that marks
    /// the end. It drops one that arrives together with the request for the list.
    async fn next_or_version(&mut self) -> Result<BytesMut, NodeError> {
        let began = Instant::now();
        while began.elapsed() < self.silence {
            match timeout(ASK_FOR_END_AFTER, self.next()).await {
                Ok(line) => return line,
                Err(_) => self.send("version").await?,
            }
        }
        Err(NodeError::Timeout(self.silence))
    }

    /// A node that does not know the command has nothing to say.
    async fn stats(
        &mut self,
        command: &str,
        mut read: impl FnMut(&str, &str),
    ) -> Result<(), DumpError> {
        self.send(command).await?;
        loop {
            let line = self.next().await?;
            let line = line.trim_ascii_end();
            let stat = str::from_utf8(line).ok().and_then(|line| line.strip_prefix("STAT "));
            match stat {
                Some(stat) => stat.split_once(' ').map_or((), |(name, value)| read(name, value)),
                None => match parse_line(line) {
                    Ok(_) | Err(DumpError::Disabled(_)) => return Ok(()),
                    Err(error) => return Err(error),
                },
            }
        }
    }
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T, NodeError> {
    Ok(timeout(limit, step).await.map_err(|_| NodeError::Timeout(limit))??)
}

/// The item on one line of a dump, or `None` at its end.
fn parse_line(line: &[u8]) -> Result<Option<DumpedItem>, DumpError> {
    if let Some(rest) = line.strip_prefix(b"key=") {
        let mut words = rest.split(|&byte| byte == b' ');
        let key =
            Key::new(&std::borrow::Cow::from(percent_decode(words.next().unwrap_or_default())));
        let key = key.ok_or_else(|| NodeError::unexpected(b"a key of a bad length"))?;
        let mut item = DumpedItem { key, cas: 0, last_access: 0, expires: None };
        let number = |digits| str::from_utf8(digits).ok().and_then(|text| text.parse().ok());
        for word in words {
            match word {
                [b'c', b'a', b's', b'=', digits @ ..] => item.cas = number(digits).unwrap_or(0),
                [b'l', b'a', b'=', digits @ ..] => item.last_access = number(digits).unwrap_or(0),
                [b'e', b'x', b'p', b'=', digits @ ..] => item.expires = number(digits),
                _ => {}
            }
        }
        return Ok(Some(item));
    }
    let starts = |words: &[&str]| words.iter().any(|word| line.starts_with(word.as_bytes()));
    match line {
        b"END" => Ok(None),
        b"ERROR Too many open connections" => Err(NodeError::TooManyConnections.into()),
        b"CLIENT_ERROR unauthenticated" => Err(NodeError::Unauthenticated.into()),
        _ if starts(&["BUSY", "ERROR locked"]) => Err(DumpError::Busy),
        _ if starts(&["ERROR", "CLIENT_ERROR", "BADCLASS"]) => {
            Err(DumpError::Disabled(printable(line)))
        }
        _ => Err(NodeError::unexpected(line).into()),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::LocalBoxFuture;

    use super::*;
    use crate::node::Address;

    /// A node that answers anything with these bytes.
    struct Reciting(&'static str);

    impl Stream for tokio::io::Join<&'static [u8], tokio::io::Sink> {}

    impl Dialer for Reciting {
        fn resolve<'a>(&'a self, _: &'a Address) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
            Box::pin(async { Ok(Vec::new()) })
        }

        fn connect<'a>(
            &'a self,
            _: &'a Endpoint,
        ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
            let stream = tokio::io::join(self.0.as_bytes(), tokio::io::sink());
            Box::pin(async { Ok(Box::new(stream) as _) })
        }
    }

    #[tokio::test]
    async fn a_node_is_listed_in_the_way_that_cannot_block_its_workers() {
        let endpoint = Endpoint { host: "node".into(), socket: ([127, 0, 0, 1], 1).into() };
        for (replies, listed) in [
            ("END\r\nkey=a exp=-1\nEND\r\n", Some(1)),
            ("STAT version 1.6.45\r\nEND\r\nOK\r\nkey=a\nEND\r\n", Some(1)),
            ("STAT version 1.6.18\r\nEND\r\nkey=a\nEND\r\n", Some(LRU_WALKS)),
            ("STAT lru_crawler_running 1\r\nEND\r\nERROR\r\nkey=a\nEND\r\n", Some(1)),
            ("STAT lru_crawler_running 1\r\nEND\r\nSTAT 9:state conn_watch\r\nEND\r\n", None),
        ] {
            let mut count = 0;
            let keep = |_| {
                count += 1;
                Ok(())
            };
            match dump(&Reciting(replies), &endpoint, Duration::ZERO, keep).await {
                Err(DumpError::Busy) => assert_eq!(listed, None),
                result => assert_eq!(result.ok().map(|()| count), listed, "{replies}"),
            }
        }
    }

    #[test]
    fn a_dump_line_gives_a_key_or_the_reason_why_not() {
        let item = parse_line(b"key=a%20b%0A%FF exp=-1 la=1 cas=7").unwrap();
        assert_eq!(
            item,
            Key::new(b"a b\n\xff").map(|key| DumpedItem {
                key,
                cas: 7,
                last_access: 1,
                expires: None
            })
        );
        assert!(matches!(parse_line(b"END"), Ok(None)));
        assert!(matches!(parse_line(b"BUSY currently processing"), Err(DumpError::Busy)));
        assert!(matches!(parse_line(b"ERROR locked try again later"), Err(DumpError::Busy)));
        for refusal in ["CLIENT_ERROR lru crawler disabled", "ERROR metadump not allowed"] {
            assert!(matches!(parse_line(refusal.as_bytes()), Err(DumpError::Disabled(_))));
        }
        for failure in ["key= exp=-1", "ERROR Too many open connections"] {
            assert!(matches!(parse_line(failure.as_bytes()), Err(DumpError::Node(_))));
        }
    }
}
