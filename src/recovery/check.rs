//! Bringing a batch of keys into line on their replicas, at a bounded rate.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

use super::Supervisor;
use super::marks::found;
use crate::config::Settings;
use crate::node::{Command, Want};
use crate::protocol::Key;

/// Small enough that a client's request never queues long behind it on a node.
pub const BATCH: usize = 64;
/// The values of a batch are held this many bytes at a time, for each replica.
const BYTES_AT_ONCE: u64 = 2 << 20;
/// Time that was not used is made up for, within this much.
const BURST: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Pacer {
    free_at: Cell<Option<Instant>>,
}

impl Pacer {
    pub async fn spend(&self, keys: usize, bytes: u64, settings: &Settings) {
        let now = Instant::now();
        let by_keys = keys as f64 / f64::from(settings.sweep_keys_per_second.max(1));
        let by_bytes = bytes as f64 / settings.sweep_bytes_per_second.max(1) as f64;
        let start =
            self.free_at.get().map_or(now, |at| at.max(now.checked_sub(BURST).unwrap_or(now)));
        let free_at = start + Duration::from_secs_f64(by_keys.max(by_bytes));
        self.free_at.set(Some(free_at));
        if free_at > now {
            sleep_until(free_at).await;
        }
    }
}

#[derive(Default)]
pub struct Checked {
    pub repaired: u64,
    /// Keys that have to be tried again.
    pub inconclusive: Vec<Key>,
}

impl Supervisor {
    /// Compares fingerprints first, so that only values that differ are moved.
    pub(super) async fn check(&self, keys: &[Key]) -> Checked {
        let peers = self.engine.peers();
        let outlines: Vec<Vec<_>> = (keys.iter())
            .map(|key| {
                let replicas = peers.view.replicas(key).into_iter();
                let open = replicas.filter_map(|replica| peers.open(replica.node));
                open.map(|peer| peer.link.ask(Command::Get(key, Want::Outline))).collect()
            })
            .collect();
        let mut differing: Vec<(&Key, u64)> = Vec::new();
        for (key, asked) in keys.iter().zip(outlines) {
            let mut seen = Vec::with_capacity(asked.len());
            for answer in asked {
                seen.push(found(answer.await).map(|item| item.map(|item| (item.flags, item.size))));
            }
            let agreed = seen.len() > 1 && seen.iter().all(|one| one.is_some() && *one == seen[0]);
            if !agreed {
                let size = seen.iter().flatten().flatten().map(|&(_, size)| size).max();
                differing.push((key, size.unwrap_or(0).into()));
            }
        }

        let (mut checked, mut rest) = (Checked::default(), &differing[..]);
        let mut unpaid_keys = keys.len();
        loop {
            let mut bytes = 0;
            let fits = |(_, size): &&(&Key, u64)| {
                let had_room = bytes < BYTES_AT_ONCE;
                bytes += if had_room { *size } else { 0 };
                had_room
            };
            let (group, later) = rest.split_at(rest.iter().take_while(fits).count());
            let results = join_all(group.iter().map(|(key, _)| self.engine.reconcile(key))).await;
            for ((key, _), result) in group.iter().zip(results) {
                checked.repaired += u64::from(result.changed);
                checked.inconclusive.extend((!result.conclusive).then(|| Key::clone(key)));
            }
            self.pacer.spend(std::mem::take(&mut unpaid_keys), bytes, &peers.view.settings).await;
            rest = later;
            if rest.is_empty() {
                return checked;
            }
        }
    }
}
