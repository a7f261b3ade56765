//! Listing a node's keys, with `lru_crawler metadump` on a connection of its own.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use percent_encoding::percent_decode;
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::error::printable;
use super::lines::Lines;
use super::server::is_at_least;
use super::{Dialer, Endpoint, NodeError};
use crate::protocol::Key;

/// The crawler says nothing while it walks empty buckets, and sleeps after every thousand.
const SILENCE_PER_BUCKET: Duration = Duration::from_micros(4);
const BUSY_RETRY: Duration = Duration::from_millis(50);
/// Before this release, a walk of the hash table holds an item lock while it waits for its reader.
/// A sidecar that froze would then stop every worker of the node that came to need that lock.
const FIRST_SAFE_HASH_WALK: [u32; 3] = [1, 6, 19];
/// From that release up to this one, a node crashes if the reader has gone when the last lines of a
/// list are written. So every list is read to its end. A sidecar may still be killed, so a sparse
/// hash table is not walked there: its last lines take seconds to gather.
const FIRST_WITHOUT_CRASH: [u32; 3] = [1, 6, 26];
const SPARSE_FROM_BUCKETS: u64 = 1 << 18;
const SPARSE_FROM_BUCKETS_PER_ITEM: u64 = 16;
/// A walk of the LRU lists passes over an item that is locked, or that moves to a list that it has
/// finished. A walk that may have left out keys is made this many times.
const MAX_WALKS: usize = 3;
/// Up to 1.6.43, a node may lose lines when its reader keeps it waiting for a second.
const LONGEST_PAUSE: Duration = Duration::from_millis(900);
/// A shorter list never keeps it waiting.
const SOCKET_BUFFER: usize = 64 * 1024;
const ITEMS_AHEAD: usize = 512;
/// Before this release, which only a migration meets, a list has no last line.
const FIRST_WITH_END: [u32; 3] = [1, 5, 4];

static OPEN_LISTS: AtomicUsize = AtomicUsize::new(0);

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
    while walks < MAX_WALKS {
        match walk(dialer, endpoint, &mut keep).await {
            Ok(Walk::Whole) => break,
            Ok(Walk::Uncertain) => (walks, deadline) = (walks + 1, Instant::now() + patience),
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
    ask_stats(&mut Lines::connect(dialer, endpoint).await?, "stats", read).await
}

/// Whether a node is still sending this process a list. It should not exit until none is.
pub fn is_reading_lists() -> bool {
    OPEN_LISTS.load(Ordering::Relaxed) > 0
}

/// Counts in [`OPEN_LISTS`] until it is dropped.
struct OpenList;

impl OpenList {
    fn new() -> Self {
        OPEN_LISTS.fetch_add(1, Ordering::Relaxed);
        Self
    }
}

impl Drop for OpenList {
    fn drop(&mut self) {
        OPEN_LISTS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Whether a walk has named every key that stayed on the node throughout.
enum Walk {
    Whole,
    Uncertain,
}

/// What a node's `stats` say about how it can be walked.
#[derive(Default)]
struct Table {
    version: String,
    buckets: u64,
    items: u64,
    is_growing: bool,
}

impl Table {
    fn is_walked_by_hash(&self) -> bool {
        let is_sparse = self.buckets >= SPARSE_FROM_BUCKETS
            && self.buckets / SPARSE_FROM_BUCKETS_PER_ITEM > self.items;
        let first_safe = if is_sparse { FIRST_WITHOUT_CRASH } else { FIRST_SAFE_HASH_WALK };
        is_at_least(&self.version, first_safe)
    }
}

async fn walk(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    keep: &mut impl FnMut(DumpedItem) -> io::Result<()>,
) -> Result<Walk, DumpError> {
    let mut lines = Lines::connect(dialer, endpoint).await?;
    let (mut table, mut is_running) = (Table::default(), false);
    let read_stat = |name: &str, value: &str| match name {
        "version" => table.version = value.into(),
        "curr_items" => table.items = value.parse().unwrap_or(0),
        "hash_power_level" => table.buckets = 1 << value.parse::<u32>().unwrap_or(0).min(31),
        "hash_is_expanding" => table.is_growing = value == "1",
        "lru_crawler_running" => is_running = value == "1",
        _ => {}
    };
    ask_stats(&mut lines, "stats", read_stat).await?;
    // A crawler that waits for its reader keeps its own lock, and the worker that asked it for
    // another list would wait too. One that only reclaims memory has no reader, and says `BUSY`.
    let mut has_reader = false;
    if is_running {
        ask_stats(&mut lines, "stats conns", |_, state| has_reader |= state == "conn_watch")
            .await?;
    }
    if has_reader || table.is_growing && table.is_walked_by_hash() {
        return Err(DumpError::Busy);
    }
    lines.silence += SILENCE_PER_BUCKET * table.buckets as u32;
    let (sender, mut items) = mpsc::channel(ITEMS_AHEAD);
    let reader = spawn_local(read_list(lines, table, sender));
    while let Some(item) = items.recv().await {
        keep(item).map_err(DumpError::Spool)?;
    }
    reader.await.map_err(|_| NodeError::Panicked)?
}

/// A task of its own, which goes on to the end even if nobody wants the items any more.
async fn read_list(
    mut lines: Lines,
    table: Table,
    items: mpsc::Sender<DumpedItem>,
) -> Result<Walk, DumpError> {
    let _open = OpenList::new();
    let (mut walk, command) = match table.is_walked_by_hash() {
        true => (Walk::Whole, "lru_crawler metadump hash"),
        false => (Walk::Uncertain, "lru_crawler metadump all"),
    };
    lines.send(command).await?;
    let has_end = is_at_least(&table.version, FIRST_WITH_END);
    let (mut length, mut heard_at, mut has_paused) = (0, Instant::now(), false);
    loop {
        let line = if has_end { lines.next().await? } else { lines.next_or_version().await? };
        let now = Instant::now();
        has_paused |= now - std::mem::replace(&mut heard_at, now) >= LONGEST_PAUSE;
        length += line.len();
        if has_paused && length > SOCKET_BUFFER {
            walk = Walk::Uncertain;
        }
        match line.trim_ascii_end() {
            line if line.starts_with(b"VERSION ") => return Ok(walk),
            // Recent releases open the list with this.
            b"OK" => {}
            line => match parse_line(line)? {
                Some(item) => drop(items.send(item).await),
                None => return Ok(walk),
            },
        }
    }
}

/// A node that does not know the command has nothing to say.
async fn ask_stats(
    lines: &mut Lines,
    command: &str,
    mut read: impl FnMut(&str, &str),
) -> Result<(), DumpError> {
    lines.send(command).await?;
    loop {
        let line = lines.next().await?;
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
    use tokio::task::LocalSet;

    use super::*;
    use crate::node::{Address, Stream};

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
            ("STAT version 1.6.18\r\nEND\r\nkey=a\nEND\r\n", Some(MAX_WALKS)),
            ("STAT version 1.6.24\r\nSTAT hash_power_level 16\r\nEND\r\nkey=a\nEND\r\n", Some(1)),
            (
                "STAT version 1.6.24\r\nSTAT hash_power_level 24\r\nEND\r\nkey=a\nEND\r\n",
                Some(MAX_WALKS),
            ),
            ("STAT version 1.6.26\r\nSTAT hash_power_level 24\r\nEND\r\nkey=a\nEND\r\n", Some(1)),
            ("STAT hash_is_expanding 1\r\nEND\r\nkey=a\nEND\r\n", None),
            ("STAT lru_crawler_running 1\r\nEND\r\nERROR\r\nkey=a\nEND\r\n", Some(1)),
            ("STAT lru_crawler_running 1\r\nEND\r\nSTAT 9:state conn_watch\r\nEND\r\n", None),
        ] {
            let mut count = 0;
            let keep = |_| {
                count += 1;
                Ok(())
            };
            let node = Reciting(replies);
            match LocalSet::new().run_until(dump(&node, &endpoint, Duration::ZERO, keep)).await {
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
