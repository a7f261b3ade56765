//! Looking at many keys at once, without moving their values or counting as a use of them.

use crate::node::{Answer, Command, Want};
use crate::pool::context::Context;
use crate::protocol::Key;

/// The values of a batch of keys are held this many bytes at a time, for each replica.
const BYTES_AT_ONCE: u64 = 2 << 20;

/// How the reachable replicas' copies of one key compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outline {
    /// At least two were asked, and none has a copy.
    Missing,
    /// At least two were asked, and all have this one; a witness only its header.
    Same { fingerprint: u32, size: u32 },
    /// The `size` is that of the largest.
    Unsettled { size: u32 },
}

impl Outline {
    pub fn size(self) -> u64 {
        match self {
            Self::Missing => 0,
            Self::Same { size, .. } | Self::Unsettled { size } => size.into(),
        }
    }

    fn of(answer: Answer, fence_limit: u64) -> Self {
        match answer {
            Answer::Done(found) if found.cas < fence_limit => Self::Unsettled { size: found.size },
            Answer::Done(found) => Self::Same { fingerprint: found.flags, size: found.size },
            Answer::No => Self::Missing,
            _ => Self::Unsettled { size: 0 },
        }
    }
}

pub async fn outline<'a>(context: &Context, keys: &'a [Key]) -> Vec<(&'a Key, Outline)> {
    let peers = context.peers();
    let ask = |key| -> Vec<_> {
        // Too few replicas can agree that a key is missing, while those that hold it are away.
        if !peers.view.can_vouch(key, |node| peers.open(node).is_some()) {
            return Vec::new();
        }
        let replicas = peers.view.replicas(key).into_iter();
        let open = replicas.filter_map(|replica| Some((replica.node, peers.open(replica.node)?)));
        open.map(|(node, peer)| (node, peer.link.ask(Command::Get(key, Want::Outline)))).collect()
    };
    let asked: Vec<_> = keys.iter().map(ask).collect();
    let mut outlines = Vec::with_capacity(keys.len());
    for (key, answers) in keys.iter().zip(asked) {
        let mut seen = Vec::with_capacity(answers.len());
        for (node, answer) in answers {
            let node = &peers.view[node];
            seen.push((node.is_witness, Outline::of(answer.await, node.fence.limit(key))));
        }
        let size = seen.iter().map(|(_, one)| one.size()).max().unwrap_or(0) as u32;
        let seen = Vec::from_iter(seen.into_iter().map(|one| match one {
            (true, Outline::Same { fingerprint, .. }) => Outline::Same { fingerprint, size },
            (_, outline) => outline,
        }));
        outlines.push(match seen[..] {
            [first, _, ..] if seen.iter().all(|one| *one == first) => (key, first),
            _ => (key, Outline::Unsettled { size }),
        });
    }
    outlines
}

/// Splits keys into runs whose values may be read at once.
pub fn by_size<'a, 'k>(
    mut rest: &'a [(&'k Key, Outline)],
) -> impl Iterator<Item = &'a [(&'k Key, Outline)]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = rest.iter().take_while(|(_, outline)| {
            let had_room = bytes < BYTES_AT_ONCE;
            bytes += outline.size();
            had_room
        });
        let (run, later) = rest.split_at(fitting.count());
        rest = later;
        (!run.is_empty()).then_some(run)
    })
}
