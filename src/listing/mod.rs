//! Listing the live keys for a client, as `stats cachedump` and `lru_crawler metadump` ask.
//!
//! The nodes' own lists name each key once for each copy, and name tombstones and marks too. So
//! they are first gathered into a `Sorter`, at the nodes' speed. Each key is then looked at and
//! sent on, at the client's.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tracing::debug;

use crate::consensus::view::NodeId;
use crate::node::{DumpError, DumpedItem, dump};
use crate::pool::context::Context;
use crate::pool::keys::client_key;
use crate::pool::peers::{Peer, Peers};
use crate::pool::read::outline::{Outline, by_size, outline};
use crate::pool::read::peek::peek;
use crate::protocol::{Failure, Key, Listed, Reply};
use crate::sorter::{Sorted, Sorter};

/// Each holds a temporary file and a few MiB of memory.
const LISTINGS_AT_ONCE: usize = 4;
const NODES_AT_ONCE: usize = 4;
/// Small enough that another client's request never queues long behind it on a node.
const PAGE: usize = 64;
/// A listing of up to this many keys leaves in one piece, since a client is known to keep only the
/// piece that has the end.
const SHORT_LISTING: usize = 1024;
/// A client that takes no keys for this long loses its listing, and makes room for another.
const LONGEST_STALL: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = LONGEST_STALL.saturating_mul(2);

const TURNED_OFF: Failure = Failure::Server("clients.list_keys is off");
const MIGRATING: Failure = Failure::Server("keys are not listed during a migration");
const CROWDED: Failure = Failure::Server("too many clients are listing keys");
const TOO_FEW_NODES: Failure = Failure::Server("too few nodes are up to know every key");
pub const NO_ROOM: Failure = Failure::Server("the sidecar has no room for them; see TMPDIR");
/// What a client is told when the replies end with neither `Done` nor a failure.
pub const STALLED: Failure = Failure::Server("the client was too slow to read them");

/// Pages of `Reply::Keys`, and then `Reply::Done` or `Reply::Failed`. Dropping it ends the listing.
pub type Listing = mpsc::Receiver<Reply>;

/// The limits that all listings of one sidecar share.
pub struct Lister {
    listings: Semaphore,
    /// A node has one crawler, which sweeps need too.
    gathering: Semaphore,
}

impl Default for Lister {
    fn default() -> Self {
        Self { listings: Semaphore::new(LISTINGS_AT_ONCE), gathering: Semaphore::new(1) }
    }
}

impl Lister {
    /// Starts to list at most `limit` keys, of one pool after another.
    pub fn start(self: &Arc<Self>, pools: Vec<Rc<Context>>, limit: usize) -> Listing {
        let ((sender, listing), lister) = (mpsc::channel(2), self.clone());
        tokio::task::spawn_local(async move {
            let end = tokio::select! {
                biased;
                () = sender.closed() => return,
                end = lister.list(&pools, limit, &sender) => end,
            };
            match end {
                Ok(last) => {
                    let permits = sender.reserve_many(2).await.into_iter().flatten();
                    for (permit, reply) in permits.zip([Reply::Keys(last), Reply::Done]) {
                        permit.send(reply);
                    }
                }
                Err(STALLED) => {}
                Err(failure) => drop(sender.send(Reply::Failed(failure)).await),
            }
        });
        listing
    }

    /// Returns the keys that are to leave together with the end.
    async fn list(
        &self,
        pools: &[Rc<Context>],
        mut limit: usize,
        client: &mpsc::Sender<Reply>,
    ) -> Result<Vec<Listed>, Failure> {
        let settings = || pools.iter().map(|context| context.peers().view.settings.clone());
        if settings().any(|settings| !settings.list_keys) {
            return Err(TURNED_OFF);
        }
        if settings().any(|settings| settings.migration.is_some()) {
            return Err(MIGRATING);
        }
        let _listing = timeout(LONGEST_WAIT, self.listings.acquire()).await.map_err(|_| CROWDED)?;
        let (mut unsent, mut held_back) = (Vec::new(), SHORT_LISTING);
        for context in pools {
            if limit == 0 {
                break;
            }
            let mut keys = {
                let _gathering = self.gathering.acquire().await;
                gather(context).await?
            };
            while limit > 0 {
                let page = keys.take(PAGE.min(limit)).map_err(|_| NO_ROOM)?;
                let page: Vec<Key> = page.into_iter().map(|entry| entry.key).collect();
                if page.is_empty() {
                    break;
                }
                let live = live_items(context, &page).await?;
                limit -= live.len();
                unsent.extend(live);
                if unsent.len() > held_back {
                    held_back = 0;
                    let page = Reply::Keys(std::mem::take(&mut unsent));
                    client.send_timeout(page, LONGEST_STALL).await.map_err(|_| STALLED)?;
                }
            }
        }
        Ok(unsent)
    }
}

/// Every key that a node holds. It fails if some key may be on none of the nodes that listed.
pub async fn gather(context: &Context) -> Result<Sorted<0>, Failure> {
    let (peers, keys) = (context.peers(), RefCell::new(Sorter::default()));
    let dumps = stream::iter(peers.all_open()).map(async |(node, peer)| {
        add_keys(context, peer, &keys).await.map(|listed| listed.then_some(node))
    });
    let listed: Vec<Option<NodeId>> = dumps.buffer_unordered(NODES_AT_ONCE).try_collect().await?;
    // In a plain cache the other keys are misses.
    if !covers_every_key(&peers, &listed) && !peers.view.settings.is_plain_cache() {
        return Err(TOO_FEW_NODES);
    }
    keys.into_inner().finish().map_err(|_| NO_ROOM)
}

/// Tells whether the node listed its keys, and did not go down instead.
async fn add_keys(
    context: &Context,
    peer: &Peer,
    keys: &RefCell<Sorter<0>>,
) -> Result<bool, Failure> {
    let add = |item: DumpedItem| keys.borrow_mut().push(item.key.into());
    let mut dumping =
        pin!(dump(context.shared.dialer().as_ref(), &peer.route.endpoint, LONGEST_WAIT, add));
    let error = loop {
        let view_changed = context.shared.next_view();
        if !peer.link.is_open() {
            return Ok(false);
        }
        tokio::select! {
            biased;
            result = &mut dumping => match result {
                Ok(()) => return Ok(true),
                Err(error) => break error,
            },
            // Following the view closes the link of a node that has gone down.
            () = view_changed => drop(context.peers()),
        }
    };
    debug!(node = peer.node.name, "cannot list its keys for a client: {error}");
    match error {
        DumpError::Node(_) if !peer.answers().await => Ok(false),
        DumpError::Node(_) => Err(Failure::Server("a node failed to list its keys")),
        DumpError::Disabled(_) => Err(Failure::Server("a node does not list its keys")),
        DumpError::Busy => Err(Failure::Server("a node's crawler stays busy")),
        DumpError::Spool(_) => Err(NO_ROOM),
    }
}

/// Keys are whole on the oldest ring, on the nodes that have been filled and have missed no write.
fn covers_every_key(peers: &Peers, listed: &[Option<NodeId>]) -> bool {
    let (view, ring) = (&peers.view, peers.view.oldest_ring());
    let has_listed = |node: &&Option<NodeId>| node.is_some() && listed.contains(node);
    let whole = ring.nodes.iter().filter(has_listed).flatten();
    let whole = whole.filter(|&&node| view[node].trust.is_trusted()).count();
    let all_listed = !listed.is_empty() && ring.nodes.iter().all(|node| has_listed(&node));
    all_listed || ring.nodes.len() - whole < ring.copies()
}

async fn live_items(context: &Context, keys: &[Key]) -> Result<Vec<Listed>, Failure> {
    let peers = context.peers();
    let settings = &peers.view.settings;
    let is_missed = |key: &Key| settings.is_plain_cache() && !peers.has_sound_copy(key);
    let live_item = async |&(key, outline): &(&Key, Outline)| match client_key(key) {
        Some(name) if settings.serves(name.as_bytes()) && !is_missed(key) => {
            peek(context, key, name, outline).await
        }
        _ => Ok(None),
    };
    let mut live = Vec::with_capacity(keys.len());
    for run in by_size(&outline(context, keys).await) {
        live.extend(try_join_all(run.iter().map(live_item)).await?.into_iter().flatten());
    }
    Ok(live)
}
