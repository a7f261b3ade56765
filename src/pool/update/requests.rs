//! The commands that a transaction's requests stand for.

use std::rc::Rc;

use bytes::Bytes;

use crate::clock::Timestamp;
use crate::consensus::transaction::{Disruption, Request};
use crate::node::{Command, Condition, Listener, Patience, Want, Write};
use crate::pool::keys::Mark;
use crate::pool::peers::Peer;
use crate::protocol::Key;
use crate::timing::{ELECTION_MARK_TTL, TOMBSTONE_TTL};

/// Queues a request about `key` on a link that is open.
pub fn send(
    peer: &Peer,
    key: &Key,
    request: &Request,
    listener: Option<Rc<dyn Listener>>,
    id: u64,
    now: Timestamp,
) {
    let link = &peer.link;
    let queue = |command: Command, patience| link.send(command, listener, id, patience);
    match *request {
        Request::Read { quiet, patience } => {
            peer.flush_check.send_if_due(link, now);
            let want = if quiet { Want::EverythingQuietly } else { Want::Everything };
            queue(Command::Get(key, want), patience);
        }
        Request::Glance => {
            peer.flush_check.send_if_due(link, now);
            queue(Command::Get(key, Want::AllButValue), Patience::Wait);
        }
        Request::Store { condition, flags, ttl, ref header, ref body } => {
            // In a fast round it stands for a read.
            peer.flush_check.send_if_due(link, now);
            let header = header.as_ref().map_or(&[][..], |header| header.as_bytes());
            queue(Command::Set(key, Write { condition, flags, ttl, header, body }), Patience::Wait);
        }
        Request::Remove { cas } => queue(Command::Delete(key, Some(cas)), Patience::Wait),
        Request::MarkDisruption(disruption) => {
            // A `lost` mark bears on later updates of its key too, so it must not stay for long.
            let ttl =
                if disruption == Disruption::Lost { TOMBSTONE_TTL } else { ELECTION_MARK_TTL };
            let nothing = Bytes::new();
            let mark = Write::mark(Condition::Always, ttl.into(), &nothing);
            queue(Command::Set(&mark_of(disruption, key).key(), mark), Patience::Wait);
        }
        Request::ReadDisruption(disruption) => {
            queue(Command::Get(&mark_of(disruption, key).key(), Want::Flags), Patience::Wait);
        }
        Request::MarkOrigin(ballot, ref origin) => {
            let (header, nothing) = (origin.header(), Bytes::new());
            let mark = Write {
                flags: origin.version.fingerprint(),
                header: header.as_bytes(),
                ..Write::mark(Condition::Always, ELECTION_MARK_TTL.into(), &nothing)
            };
            queue(Command::Set(&Mark::Origin(ballot).key(), mark), Patience::Wait);
        }
        Request::ReadOrigin(ballot) => {
            queue(Command::Get(&Mark::Origin(ballot).key(), Want::FlagsAndValue), Patience::Wait);
        }
        Request::ReadLedgerCas(patience) => {
            queue(Command::Get(&Mark::Ledger.key(), Want::FlagsAndCas), patience);
        }
        Request::ReadLanded(nonce) => {
            queue(Command::Get(&Mark::Landed(nonce).key(), Want::FlagsAndValue), Patience::Wait);
        }
    }
}

fn mark_of(disruption: Disruption, key: &Key) -> Mark {
    match disruption {
        Disruption::Deposed(ballot) => Mark::Deposed(ballot),
        Disruption::Lost => Mark::Lost(key.digest()),
    }
}
