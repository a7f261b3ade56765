//! The spans of time on which sidecars rely when they act on each other's writes, and how those
//! spans must relate. Retries and timers that only affect speed stay beside their code.
//!
//! A sidecar assumes these of every other, of any release. So none follows a setting upwards, and
//! a change to one is a change to the stored format.

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Fails the build unless the spans on the left add up to no more than the one on the right.
macro_rules! at_most {
    ($($part:expr),+ => $whole:expr) => {
        const _: () = assert!(0 $(+ $part.as_nanos())+ <= $whole.as_nanos());
    };
}

// Nodes and clocks.

/// A node's clock counts whole seconds, so it drops an item at some point in the last one.
pub const NODE_TICK: Duration = ms(1000);
/// The shortest TTL that a node is given, so that it keeps every write for at least a tick.
pub const SHORTEST_NODE_TTL: Duration = ms(2000);
at_most!(NODE_TICK, NODE_TICK => SHORTEST_NODE_TTL);

/// The most that two sidecars' times may differ.
pub const CLOCK_SKEW: Duration = ms(25);
/// A sidecar's time and its host's clock count as the same while they are this close.
pub const CLOCKS_AGREE: Duration = ms(50);
at_most!(CLOCK_SKEW, CLOCK_SKEW => CLOCKS_AGREE);

/// The true time is at most this much before, or after, the `time` that a sound node reports. That
/// is its start time plus its uptime, both in whole seconds, and it is advanced once a second.
pub const NODE_TIME_AHEAD: Duration = NODE_TICK;
pub const NODE_TIME_BEHIND: Duration = ms(3000);
/// A time that is in use is given up only when it is this much further out. One that is on the
/// edge would otherwise be taken and dropped in turn.
pub const NODE_TIME_MARGIN: Duration = ms(1500);

/// A date this far ahead of a confirmed time was made by a clock that the nodes would have refuted.
pub const HORIZON: Duration = ms(10_000);
at_most!(NODE_TIME_AHEAD, NODE_TIME_BEHIND, NODE_TIME_MARGIN, NODE_TIME_MARGIN, LEDGER_SPREAD => HORIZON);

/// A full node is taken to keep an item for at least this long after it is written, be it a value,
/// a tombstone or a mark.
pub const SHORTEST_STAY: Duration = ms(2000);

// Updates and tombstones.

/// How long after a read phase a write may still rest on it. Any later, a tombstone could have
/// come and gone, and an `add` would put back the value that it deleted.
pub const READ_VALIDITY: Duration = ms(2000);
/// A key's first update is dated this far back, so that a `set` that is under way comes after it.
pub const BACKDATE: Duration = ms(1000);
/// How long a node keeps a tombstone. It only has to outlast the writes that are under way.
pub const TOMBSTONE_TTL: Duration = ms(4000);
at_most!(NODE_TICK, READ_VALIDITY, BACKDATE => TOMBSTONE_TTL);
at_most!(READ_VALIDITY => SHORTEST_STAY);

/// How long the marks of an election last.
pub const ELECTION_MARK_TTL: Duration = ms(10_000);
/// For how long after a write the lack of a `deposed` or `lost` mark shows that it was not disrupted.
pub const DISRUPTION_MARK_TRUSTED: Duration = ms(1975);
at_most!(NODE_TICK, DISRUPTION_MARK_TRUSTED => ELECTION_MARK_TTL);
at_most!(NODE_TICK, DISRUPTION_MARK_TRUSTED => TOMBSTONE_TTL);
at_most!(DISRUPTION_MARK_TRUSTED, CLOCK_SKEW => READ_VALIDITY);

/// The longest that requests wait for a slow replica before they try to do without it.
const LONGEST_PATIENCE: Duration = ms(1000);
at_most!(LONGEST_PATIENCE, LONGEST_PATIENCE => READ_VALIDITY);

/// `replication.timeout` says when a node is down, and may be far longer than a read phase is
/// valid. So when a node is too slow to wait for is derived from it, and has a ceiling.
pub fn patience(timeout: Duration) -> Duration {
    timeout.min(LONGEST_PATIENCE)
}

/// How long a node may be silent, if requests cannot do without it.
pub fn longest_wait(timeout: Duration) -> Duration {
    timeout.max(LONGEST_PATIENCE)
}

/// By this long after a write was sent, the replicas that missed it have their debts, unless it has
/// had to wait for a majority: it waits one timeout for the other replicas, and two for the ledger.
/// Others leave a new copy alone for this long, even if too few replicas hold the key.
pub fn write_answered_within(timeout: Duration) -> Duration {
    patience(timeout) * 3
}
at_most!(LONGEST_PATIENCE, LONGEST_PATIENCE, LONGEST_PATIENCE => GIVE_UP_AFTER);

/// An update that has lost races for this long, beyond two timeouts, fails.
pub const GIVE_UP_AFTER: Duration = ms(5000);
at_most!(READ_VALIDITY, READ_VALIDITY => GIVE_UP_AFTER);

// Flushes.

/// No node is read unless it was asked for its flush mark at most this long before. So a
/// `flush_all` that waits this long holds for every sidecar, even one that can reach a node that
/// missed it.
pub const FLUSH_CHECK_INTERVAL: Duration = ms(40);
/// Another request may share a read for this long, which is well inside its flush check.
pub const READ_SHARED_FOR: Duration = ms(5);
at_most!(READ_SHARED_FOR, READ_SHARED_FOR => CLOCK_SKEW);
/// Every sidecar reads the mark before any key, this long after the mark was written.
pub const FLUSH_HEARD_AFTER: Duration = ms(65);
at_most!(FLUSH_CHECK_INTERVAL, CLOCK_SKEW => FLUSH_HEARD_AFTER);
/// No flush is announced further ahead, unless its client asks for a delay.
pub const LONGEST_FLUSH_LEAD: Duration = ms(800);
at_most!(LONGEST_FLUSH_LEAD => NODE_TICK);

/// How far ahead a flush is dated, so that its mark is written and then heard in time.
pub fn flush_lead(round_trip: Duration) -> Duration {
    (ms(30) + round_trip * 4 + FLUSH_HEARD_AFTER).min(LONGEST_FLUSH_LEAD)
}

/// Writes wait this long for a `flush_all` that is itself waiting for its connection's turn.
pub const FLUSH_EXPECTED_FOR: Duration = ms(60);
/// How often a request that waits for a flush looks whether that is over.
pub const FLUSH_POLL: Duration = ms(1);
/// Flushed copies stay on the nodes for this long. The promises on them shut out updates that read
/// the key before the flush.
pub const FLUSHED_COPY_KEPT: Duration = ms(2100);
at_most!(FLUSH_HEARD_AFTER, CLOCK_SKEW, READ_VALIDITY => FLUSHED_COPY_KEPT);

// The ledger.

/// Every sidecar reads the ledger at least this often.
pub const LEDGER_POLL: Duration = ms(1000);
/// By this long after a fact is recorded, every running sidecar has read it.
pub const LEDGER_SPREAD: Duration = ms(2000);
at_most!(LEDGER_POLL, LEDGER_POLL => LEDGER_SPREAD);
at_most!(LEDGER_SPREAD => SHORTEST_STAY);

/// How long a sidecar's sign of life lasts while it owes a debt. It is renewed with each poll.
pub const DEBTOR_MARK_TTL: Duration = ms(4000);
at_most!(NODE_TICK, LEDGER_SPREAD => DEBTOR_MARK_TTL);

/// How long a paid debt is remembered. One that turns up later costs a needless sweep, no more.
pub const PAID_DEBT_KEPT: Duration = ms(600_000);

/// How long the right to sweep, or to compact the key index, lasts, and how often it is renewed.
pub const LEASE_TTL: Duration = ms(5000);
pub const LEASE_RENEWAL: Duration = ms(1500);
at_most!(NODE_TICK, LEASE_RENEWAL, LEASE_RENEWAL => LEASE_TTL);

// The key index.

/// New keys' names are gathered for this long, and stored together.
pub const INDEX_BATCH: Duration = ms(100);
/// A sweep waits this long before it reads the index, for the names that are on their way.
pub const INDEX_AWAITED: Duration = ms(500);
at_most!(INDEX_BATCH, INDEX_BATCH => INDEX_AWAITED);
/// The index may lack what a sidecar wrote this long before it was killed. That allows for a node
/// that times out.
pub const INDEX_WINDOW: Duration = ms(1000);
at_most!(INDEX_AWAITED => INDEX_WINDOW);
/// A key that is written again within this long is not added again.
pub const WRITE_NOTED_FOR: Duration = ms(2000);
/// A sidecar adds to one log for this long.
pub const LOG_OPEN_FOR: Duration = ms(2000);
/// A log is left alone for this long after the compactor first saw it. Any sooner, the name of a
/// deleted key could be dropped while a sidecar that writes the key again still counts on it.
pub const LOG_SETTLES_AFTER: Duration = ms(4500);
at_most!(LOG_OPEN_FOR, WRITE_NOTED_FOR, INDEX_BATCH => LOG_SETTLES_AFTER);

// Rings.

/// While there are several rings, a ring's users say so again once their last word is this old.
pub const RING_HEARTBEAT: Duration = ms(500);
/// A ring is out of use when nobody has spoken for it for this long.
pub const RING_UNUSED_AFTER: Duration = ms(3000);
at_most!(RING_HEARTBEAT, LEDGER_SPREAD => RING_UNUSED_AFTER);
// So a write that was sent under a reading of the ledger lands before a newer ring's move begins.
at_most!(LEDGER_SPREAD, LONGEST_PATIENCE => RING_UNUSED_AFTER);
/// The same, for a sidecar that lacks the address of one of that ring's nodes. One that has them
/// all is given the first chance to move the keys.
pub const RING_UNUSED_AFTER_IF_UNKNOWN: Duration = ms(8000);
at_most!(RING_UNUSED_AFTER, LEASE_TTL => RING_UNUSED_AFTER_IF_UNKNOWN);
/// By this long after a ring is retired, no sidecar writes to its replicas, and their leftover
/// copies can be removed.
pub const RING_CLEARED_AFTER: Duration = ms(1500);
at_most!(LEDGER_POLL, CLOCK_SKEW => RING_CLEARED_AFTER);

// Names.

/// Allows for a mark that is being written while it is read, and for clocks, so that a node is
/// never taken for its own predecessor.
pub const NAME_SLACK: Duration = ms(1000);
at_most!(CLOCK_SKEW => NAME_SLACK);

/// A claim whose challenge has gone unanswered for this long yields to the challenger.
pub const CLAIM_TTL: Duration = ms(8000);
at_most!(LEDGER_SPREAD, LEDGER_SPREAD => CLAIM_TTL);
/// How often a claim is renewed on the machine that it replaced, where a challenge reaches nobody.
pub const CLAIM_RENEWAL: Duration = ms(2000);
at_most!(CLAIM_RENEWAL, LEDGER_SPREAD, LEDGER_SPREAD => CLAIM_TTL);
/// For how long it is renewed. That outlasts common DNS caches.
pub const CLAIM_RENEWED_FOR: Duration = ms(600_000);

// Migrations.

/// A switch between the old servers and the nodes takes effect this long after it is announced.
pub const SWITCH_WAIT: Duration = ms(200);
/// So after a sidecar has asked for the `migration` mark and found no switch announced, none takes
/// effect for this long. The rest allows for clocks that run at different rates.
pub const ERA_LASTS: Duration = ms(190);
at_most!(ERA_LASTS, ms(10) => SWITCH_WAIT);
/// A request starts on a reading of that mark that is younger than this, or than the request.
pub const MIGRATION_MARK_FRESH: Duration = ms(80);
/// Every sidecar of a migration reads the mark this often.
pub const MIGRATION_POLL: Duration = ms(40);
at_most!(MIGRATION_POLL, MIGRATION_POLL => MIGRATION_MARK_FRESH);
/// A sidecar that still has requests under way this long after it has seen a switch announced puts
/// the switch off, and does so again at each poll.
pub const SWITCH_PUT_OFF_AFTER: Duration = ms(50);
/// Each time, the switch comes no sooner than this.
pub const SWITCH_PUT_OFF_BY: Duration = ms(150);
at_most!(MIGRATION_POLL, MIGRATION_MARK_FRESH => SWITCH_PUT_OFF_BY);
at_most!(MIGRATION_POLL, SWITCH_PUT_OFF_AFTER, MIGRATION_MARK_FRESH => SWITCH_WAIT);
/// A sidecar that finds no mark gives those that have just read it this long to put it back.
pub const MIGRATION_MARK_AWAITED: Duration = ms(300);
at_most!(MIGRATION_POLL, SWITCH_WAIT => MIGRATION_MARK_AWAITED);

/// An old server's item is stored on the nodes only this soon after it was read. Any later, a
/// change could have come and gone on them that the item does not show.
pub const IMPORT_VALIDITY: Duration = ms(400);
at_most!(NODE_TICK, IMPORT_VALIDITY, IMPORT_VALIDITY => SHORTEST_NODE_TTL);
