//! Storing and reading the items that hold the index's names.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};

use super::IndexError;
use super::catalog::Run;
use super::packing::names_in;
use crate::node::{Answer, Command, Condition, Patience, Want, Write};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::protocol::{Key, Ttl};

/// Segments that are read at a time.
const AT_ONCE: u32 = 16;

/// Succeeds if two replicas have it, or the only one that can be reached.
pub async fn store(context: &Context, key: &Key, names: &Bytes) -> Result<(), IndexError> {
    let (peers, write) = (context.peers(), Write::mark(Condition::Always, Ttl::FOREVER, names));
    let replicas = peers.view.replicas(key).into_iter().filter_map(|r| peers.open(r.node));
    let stores = replicas.map(|peer| {
        let stored = peer.link.ask(Command::Set(key, write));
        // memcached evicts an item that has not been read twice before any that has, however old.
        (0..2)
            .for_each(|_| peer.link.send(Command::Get(key, Want::Flags), None, 0, Patience::Wait));
        stored
    });
    let answers = join_all(stores).await;
    let stored = answers.iter().filter(|answer| matches!(answer, Answer::Done(_))).count();
    if stored >= answers.len().clamp(1, 2) { Ok(()) } else { Err(IndexError::Nodes) }
}

/// Hands a run's names to `keep`, and returns how many of its segments were found.
pub async fn read(
    context: &Context,
    run: Run,
    keep: &mut impl FnMut(Key) -> io::Result<()>,
) -> Result<u32, IndexError> {
    let mut count = 0;
    for numbers in batches(run) {
        for names in fetch_all(context, run, numbers, Fetch::Always).await? {
            count += 1;
            names_in(&names).filter_map(Key::new).try_for_each(&mut *keep)?;
        }
    }
    Ok(count)
}

/// Counts as a use of each segment, so that full nodes evict other items first. Returns how many
/// were found.
pub async fn keep_warm(context: &Context, run: Run) -> Result<u32, IndexError> {
    let mut count = 0;
    for numbers in batches(run) {
        count += fetch_all(context, run, numbers, Fetch::ToRepair).await?.count() as u32;
    }
    Ok(count)
}

/// Asks every node, since a resize leaves segments on their former replicas.
pub async fn remove(context: &Context, run: Run) {
    for numbers in batches(run) {
        let (peers, mut asked) = (context.peers(), Vec::new());
        for key in numbers.map(|number| Mark::Segment(run.id, number).key()) {
            asked.extend(peers.all_open().map(|(_, p)| p.link.ask(Command::Delete(&key, None))));
        }
        join_all(asked).await;
    }
}

fn batches(run: Run) -> impl Iterator<Item = Range<u32>> {
    let count = run.segments();
    (0..count).step_by(AT_ONCE as usize).map(move |first| first..count.min(first + AT_ONCE))
}

/// When a segment's names are wanted.
#[derive(Clone, Copy, PartialEq)]
enum Fetch {
    Always,
    ToRepair,
}

async fn fetch_all(
    context: &Context,
    run: Run,
    numbers: Range<u32>,
    fetch: Fetch,
) -> Result<impl Iterator<Item = Bytes>, IndexError> {
    let fetches =
        numbers.map(|number| fetch_one(context, Mark::Segment(run.id, number).key(), fetch));
    Ok(try_join_all(fetches).await?.into_iter().flatten())
}

/// Gives the segment to the replicas that lack it. `None` if none that can be reached has it.
async fn fetch_one(context: &Context, key: Key, fetch: Fetch) -> Result<Option<Bytes>, IndexError> {
    let peers = context.peers();
    let (view, mut holders, mut lacking) = (&peers.view, Vec::new(), Vec::new());
    let open = view.replicas(&key).into_iter().filter_map(|replica| peers.open(replica.node));
    let asked = open.map(|peer| (peer, peer.link.ask(Command::Get(&key, Want::Flags))));
    for (peer, answer) in Vec::from_iter(asked) {
        match answer.await {
            Answer::Done(_) => holders.push(peer),
            Answer::No => lacking.push(peer),
            _ => return Err(IndexError::Nodes),
        }
    }
    if holders.is_empty() {
        return if lacking.is_empty() { Err(IndexError::Nodes) } else { Ok(None) };
    }
    if lacking.is_empty() && fetch == Fetch::ToRepair {
        return Ok(Some(Bytes::new()));
    }
    for holder in holders {
        match holder.link.ask(Command::Get(&key, Want::FlagsAndValue)).await {
            Answer::Done(found) => {
                let write = Write::mark(Condition::Missing, Ttl::FOREVER, &found.value);
                let repairs = lacking.iter().map(|peer| peer.link.ask(Command::Set(&key, write)));
                join_all(repairs).await;
                return Ok(Some(found.value));
            }
            Answer::No => {}
            _ => return Err(IndexError::Nodes),
        }
    }
    Ok(None)
}
