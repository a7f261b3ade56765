//! Listing a node's keys, with `lru_crawler metadump` on a connection of its own.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::time::Duration;

use bytes::BytesMut;
use percent_encoding::percent_decode;
use tempfile::SpooledTempFile;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::error::printable;
use super::{Dialer, Endpoint, NodeError};
use crate::protocol::Key;

/// The crawler says nothing while it walks empty buckets or waits for the hash table to grow.
const SILENCE: Duration = Duration::from_secs(10);
const BUSY_RETRY: Duration = Duration::from_millis(50);
const BUSY_RETRIES: usize = 1200;
const KEPT_IN_MEMORY: usize = 1 << 20;
const MAX_LINE: usize = 4096;
const READ_SIZE: usize = 64 * 1024;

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
}

/// A node's keys, in an unlinked temporary file once they outgrow a small buffer.
pub struct KeyList(BufReader<SpooledTempFile>);

impl KeyList {
    /// The next `limit` keys, or fewer at the end.
    pub fn take(&mut self, limit: usize) -> Result<Vec<Key>, DumpError> {
        let mut keys = Vec::with_capacity(limit);
        let (mut length, mut bytes) = ([0], [0; u8::MAX as usize]);
        while keys.len() < limit && self.0.read(&mut length).map_err(DumpError::Spool)? == 1 {
            let bytes = &mut bytes[..usize::from(length[0])];
            self.0.read_exact(bytes).map_err(DumpError::Spool)?;
            keys.extend(Key::new(bytes));
        }
        Ok(keys)
    }
}

/// Lists the keys that `wanted` accepts, into a spool that can be worked through at any speed.
pub async fn dump_keys(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    mut wanted: impl FnMut(&DumpedItem) -> bool,
) -> Result<KeyList, DumpError> {
    let mut spool = BufWriter::new(SpooledTempFile::new(KEPT_IN_MEMORY));
    let keep = |item: DumpedItem| {
        if wanted(&item) {
            let key = item.key;
            spool.write_all(&[key.as_bytes().len() as u8])?;
            spool.write_all(key.as_bytes())?;
        }
        Ok(())
    };
    dump(dialer, endpoint, keep).await?;
    rewind(spool).map_err(DumpError::Spool)
}

/// Hands each of a node's keys to `keep`, after waiting for a crawler that is busy.
///
/// Only a walk of the hash table is sure to meet every key, and some memcached releases hold an
/// item lock while they wait for its reader. So `keep` must not wait for anything slower than a
/// local file.
pub async fn dump(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    mut keep: impl FnMut(DumpedItem) -> io::Result<()>,
) -> Result<(), DumpError> {
    for _ in 0..BUSY_RETRIES {
        match dump_once(dialer, endpoint, &mut keep).await {
            Err(DumpError::Busy) => sleep(BUSY_RETRY).await,
            result => return result,
        }
    }
    Err(DumpError::Busy)
}

async fn dump_once(
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    keep: &mut impl FnMut(DumpedItem) -> io::Result<()>,
) -> Result<(), DumpError> {
    let mut stream = within_silence(dialer.connect(endpoint)).await?;
    within_silence(stream.write_all(b"lru_crawler metadump hash\r\n")).await?;
    within_silence(stream.flush()).await?;
    let mut input = BytesMut::new();
    loop {
        while let Some(end) = memchr::memchr(b'\n', &input) {
            let line = input.split_to(end + 1);
            // Recent releases open the list with this.
            if line.trim_ascii_end() == b"OK" {
                continue;
            }
            let Some(item) = parse_line(line.trim_ascii_end())? else { return Ok(()) };
            keep(item).map_err(DumpError::Spool)?;
        }
        if input.len() > MAX_LINE {
            return Err(NodeError::unexpected(&input).into());
        }
        input.reserve(READ_SIZE);
        tokio::task::yield_now().await;
        if within_silence(stream.read_buf(&mut input)).await? == 0 {
            return Err(NodeError::Closed.into());
        }
    }
}

async fn within_silence<T>(step: impl Future<Output = io::Result<T>>) -> Result<T, NodeError> {
    Ok(timeout(SILENCE, step).await.map_err(|_| NodeError::Timeout(SILENCE))??)
}

fn rewind(spool: BufWriter<SpooledTempFile>) -> io::Result<KeyList> {
    let mut file = spool.into_inner().map_err(io::IntoInnerError::into_error)?;
    file.rewind()?;
    Ok(KeyList(BufReader::new(file)))
}

/// The item on one line of a dump, or `None` at its end.
fn parse_line(line: &[u8]) -> Result<Option<DumpedItem>, DumpError> {
    if let Some(rest) = line.strip_prefix(b"key=") {
        let mut words = rest.split(|&byte| byte == b' ');
        let key =
            Key::new(&std::borrow::Cow::from(percent_decode(words.next().unwrap_or_default())));
        let key = key.ok_or_else(|| NodeError::unexpected(b"a key of a bad length"))?;
        let cas =
            words.find_map(|word| str::from_utf8(word.strip_prefix(b"cas=")?).ok()?.parse().ok());
        return Ok(Some(DumpedItem { key, cas: cas.unwrap_or(0) }));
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
    async fn a_dump_may_open_with_ok() {
        let endpoint = Endpoint { host: "node".into(), socket: ([127, 0, 0, 1], 1).into() };
        for dump in ["key=a exp=-1\nEND\r\n", "OK\r\nkey=a exp=-1\nEND\r\n"] {
            let mut list = dump_keys(&Reciting(dump), &endpoint, |_| true).await.unwrap();
            assert_eq!(list.take(9).unwrap(), [Key::new(b"a").unwrap()]);
        }
    }

    #[test]
    fn a_dump_line_gives_a_key_or_the_reason_why_not() {
        let item = parse_line(b"key=a%20b%0A%FF exp=-1 la=1 cas=7").unwrap();
        assert_eq!(item, Key::new(b"a b\n\xff").map(|key| DumpedItem { key, cas: 7 }));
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
