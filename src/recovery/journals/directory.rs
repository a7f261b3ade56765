//! The list of the sidecars that may have a journal.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::future::join_all;

use super::round::{self, Round};
use crate::cluster::{NodeId, SidecarId};
use crate::node::{Answer, Command, Condition, Want, Write};
use crate::protocol::Ttl;
use crate::replication::Mark;

/// That many fill half of the largest item that memcached stores by default.
const MOST_LISTED: usize = 1 << 16;
/// An edit that loses this many races is left for the next reading.
const EDIT_ATTEMPTS: usize = 4;

type List = BTreeSet<SidecarId>;

/// The lists that the nodes hold, which can differ for a moment.
pub struct Directory(Vec<List>);

impl Directory {
    pub async fn read(round: &Round<'_>) -> Self {
        let key = Mark::Sidecars.key();
        let marks = join_all(holders(round).map(|node| round.read(node, &key))).await;
        Self(marks.into_iter().map(|mark| decode(&mark.unwrap_or_default())).collect())
    }

    pub fn lists_everywhere(&self, sidecar: SidecarId) -> bool {
        self.0.iter().all(|list| list.contains(&sidecar))
    }

    /// The other sidecars on any list. They are in the order of their ids, which starts after this
    /// one's and wraps around.
    pub fn following(&self, own: SidecarId) -> Vec<SidecarId> {
        let all: List = self.0.iter().flatten().copied().collect();
        let others = all.range(own..).chain(all.range(..own)).filter(|&&other| other != own);
        others.copied().collect()
    }
}

/// Adds this sidecar to each node's list, and takes out those that are `gone`.
pub async fn update(round: &Round<'_>, own: SidecarId, gone: &[SidecarId]) {
    join_all(holders(round).map(|node| update_on(round, node, own, gone))).await;
}

async fn update_on(round: &Round<'_>, node: NodeId, own: SidecarId, gone: &[SidecarId]) {
    let key = Mark::Sidecars.key();
    for _ in 0..EDIT_ATTEMPTS {
        let (cas, stored) = match round.ask(node, Command::Get(&key, Want::Everything)).await {
            Answer::Done(mark) => (Some(mark.cas), mark.value),
            Answer::No => (None, Bytes::new()),
            _ => return,
        };
        let listed = decode(&stored);
        let is_missing = !listed.contains(&own) && listed.len() < MOST_LISTED;
        let has_gone = gone.iter().any(|sidecar| listed.contains(sidecar));
        let write = async |condition, list: &List| {
            let value = encode(list);
            let write = Write::mark(condition, Ttl::FOREVER, &value);
            round.ask(node, Command::Set(&key, write)).await != Answer::No
        };
        // A whole fleet may be starting, and appends lose no races. They fail on a list that
        // extstore has moved to disk.
        if !has_gone && (!is_missing || write(Condition::Append, &[own].into()).await) {
            return;
        }
        let kept = listed.into_iter().filter(|sidecar| !gone.contains(sidecar));
        if write(Condition::as_seen(cas), &kept.chain(is_missing.then_some(own)).collect()).await {
            return;
        }
    }
}

/// The list is on the first nodes by name.
fn holders(round: &Round<'_>) -> impl Iterator<Item = NodeId> {
    round::holders(round.peers, |ring| ring.nodes.iter().flatten().copied()).into_iter()
}

fn encode(list: &List) -> Bytes {
    list.iter().flat_map(|sidecar| sidecar.0.to_be_bytes()).collect()
}

fn decode(stored: &[u8]) -> List {
    stored.as_chunks().0.iter().map(|&id| SidecarId(u64::from_be_bytes(id))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(ids: impl IntoIterator<Item = u64>) -> List {
        ids.into_iter().map(SidecarId).collect()
    }

    #[test]
    fn a_list_is_spelled_the_same_in_every_release() {
        let stored = b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\x01\0";
        assert_eq!(encode(&list([256, 1])), stored[..]);
        assert_eq!((decode(stored), decode(&stored[..11])), (list([1, 256]), list([1])));
    }

    #[test]
    fn a_sidecar_is_followed_by_those_on_any_list_whether_or_not_it_is_listed() {
        let directory = Directory(vec![list([1, 5]), list([1, 3, 9])]);
        assert_eq!(directory.following(SidecarId(3)), [5, 9, 1].map(SidecarId));
        assert_eq!(directory.following(SidecarId(6)), [9, 1, 3, 5].map(SidecarId));
        assert_eq!([1, 3].map(|id| directory.lists_everywhere(SidecarId(id))), [true, false]);
    }
}
