//! Items that show whether every server behind a proxy is up.
//!
//! A proxy can hide a dead server, by answering its keys as misses or by sending them elsewhere. A
//! delete then seems to work, and the key is back when the server is. So a take-over stores
//! *canaries* through the proxy, enough that each server gets some. While all are found, no server
//! is hidden. A missing one may also have been evicted, which cannot be told apart.

use std::future::pending;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64;

use super::old::OldServer;
use crate::protocol::{Failure, Fetch, Key, Mode, Op, Reply, Store, Ttl};

const PREFIX: &str = "memquorum:canary:";
/// A server with a hundredth of the keys gets none of them once in 30,000 times.
const COUNT: u32 = 1024;
const AT_ONCE: usize = 256;
/// Proxies leave a failed server out for longer than this, by default.
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// The canaries of one take-over. The number is their value, so that one which an earlier take-over
/// left on another server does not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Canaries(pub u64);

impl Canaries {
    pub async fn store_behind(self, proxy: &OldServer, pool: &str) -> Result<(), Failure> {
        let set = Op::Store(Store::new(Mode::Set, self.value(), 0, Ttl::FOREVER));
        for_each_key(pool, async |key| match proxy.run(&key, &set).await {
            Reply::Failed(failure) => Err(failure),
            _ => Ok(()),
        })
        .await
    }

    /// Does `work` to its end, and looks for the canaries before, during and after it. Also returns
    /// a proxy that lacked one at any of those times.
    pub async fn watch_during<'a, T>(
        self,
        proxies: &[&'a OldServer],
        pool: &str,
        work: impl Future<Output = T>,
    ) -> (T, Option<&'a OldServer>) {
        let mut lacking = self.find_lacking(proxies, pool).await;
        let watching = async {
            while lacking.is_none() {
                sleep(LOOK_EVERY).await;
                lacking = self.find_lacking(proxies, pool).await;
            }
            pending().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            never = watching => never,
        };
        if lacking.is_none() {
            lacking = self.find_lacking(proxies, pool).await;
        }
        (outcome, lacking)
    }

    async fn find_lacking<'a>(
        self,
        proxies: &[&'a OldServer],
        pool: &str,
    ) -> Option<&'a OldServer> {
        let get = Op::Fetch(Fetch::default());
        let value = self.value();
        for &proxy in proxies {
            let find = async |key| match proxy.run(&key, &get).await {
                Reply::Item(item) if item.value == value => Ok(()),
                _ => Err(()),
            };
            if for_each_key(pool, find).await.is_err() {
                return Some(proxy);
            }
        }
        None
    }

    fn value(self) -> Bytes {
        self.0.to_string().into()
    }
}

pub fn is_one_of_their_keys(key: &Key) -> bool {
    key.as_bytes().starts_with(PREFIX.as_bytes())
}

/// Each pool has canaries of its own. Stops at the first error.
async fn for_each_key<E>(pool: &str, visit: impl AsyncFn(Key) -> Result<(), E>) -> Result<(), E> {
    // twemproxy's default hash puts names that differ only at their ends on the same server.
    let name =
        |number: u32| format!("{PREFIX}{:016x}", xxh3_64(format!("{pool} {number}").as_bytes()));
    let keys = (0..COUNT).filter_map(|number| Key::new(name(number).as_bytes()));
    stream::iter(keys).map(Ok).try_for_each_concurrent(AT_ONCE, |key| visit(key)).await
}
