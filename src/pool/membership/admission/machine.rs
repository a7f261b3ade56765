//! When to dial which node, and when to act on the results.

use std::sync::Arc;

use tokio::time::Instant;

use super::intake::{DialResult, is_needed};
use crate::consensus::view::View;
use crate::node::{Endpoint, ProcessId};
use crate::pool::membership::node_record::NodeRecord;
use crate::pool::membership::roster::Roster;
use crate::pool::node::Node;

/// A node to try, at each of these addresses in turn.
pub struct Dial {
    pub node: Arc<Node>,
    pub endpoints: Vec<Endpoint>,
    /// No other will do. An address from the ledger may have been handed on to another cluster.
    pub process: Option<ProcessId>,
}

pub enum Action {
    /// Start these. Then `step` when a dial has ended, the roster has changed or `wake_at` has
    /// come.
    Dial { dials: Vec<Dial>, wake_at: Option<Instant> },
    /// Take in this batch, and then `step` under the new view.
    Conclude(Vec<DialResult>),
}

#[derive(Default)]
enum Phase {
    /// No result is waiting.
    #[default]
    Dialing,
    /// These results wait for others. Only nodes that were never tried are dialed meanwhile, so
    /// that the wait ends.
    Holding(Vec<DialResult>),
}

#[derive(Default)]
pub struct Admission {
    phase: Phase,
    dials_under_way: usize,
}

impl Admission {
    pub fn dial_ended(&mut self, result: DialResult) {
        debug_assert!(self.dials_under_way > 0);
        self.dials_under_way -= 1;
        match &mut self.phase {
            Phase::Dialing => self.phase = Phase::Holding(vec![result]),
            Phase::Holding(batch) => batch.push(result),
        }
    }

    /// Changes nothing in the roster but which nodes are being dialed.
    pub fn step(&mut self, roster: &mut Roster, view: &View, now: Instant) -> Action {
        if let Phase::Holding(batch) = &mut self.phase {
            let answered = batch.iter().filter(|dial| dial.handshake.is_ok()).count();
            let must_be_whole = answered > 0 && !roster.has_connection();
            if may_conclude(roster, answered, self.dials_under_way) {
                debug_assert!(!must_be_whole || self.dials_under_way == 0);
                let batch = std::mem::take(batch);
                self.phase = Phase::Dialing;
                return Action::Conclude(batch);
            }
            debug_assert!(must_be_whole);
        }
        self.dial_due_nodes(roster, view, now)
    }

    fn dial_due_nodes(&mut self, roster: &mut Roster, view: &View, now: Instant) -> Action {
        let only_untried = matches!(self.phase, Phase::Holding(_));
        let may_dial = |record: &NodeRecord| {
            let is_wanted = if only_untried { record.is_untried() } else { !record.is_up() };
            is_wanted && !record.dialing && record.lookup.has_address()
        };
        let due_at = |record: &NodeRecord| {
            record.health.next_attempt(|| is_needed(view, &record.member.name))
        };
        let first_due =
            |roster: &Roster| roster.nodes.values().filter(|r| may_dial(r)).map(due_at).min();
        // A sidecar that has no node dials all at once, so that they come in as one batch.
        let together = !roster.has_connection() && first_due(roster).is_some_and(|at| at <= now);
        let mut dials = Vec::new();
        for (name, record) in &mut roster.nodes {
            if may_dial(record) && (together || due_at(record) <= now) {
                record.dialing = true;
                let claimed = roster.ledger.claim(name).map(|claim| claim.machine);
                dials.push(Dial {
                    node: record.node.clone(),
                    endpoints: record.lookup.endpoints(claimed.map(|machine| machine.socket)),
                    process: claimed.filter(|_| record.is_from_ledger).map(|m| m.process),
                });
            }
        }
        self.dials_under_way += dials.len();
        Action::Dial { dials, wake_at: first_due(roster) }
    }
}

/// A node that came in alone could seem to have no debt until another's ledger was read. So a
/// sidecar that has no node yet takes in together all that it is dialing, and waits for a name's
/// first lookup unless two nodes have answered.
pub fn may_conclude(roster: &Roster, answered: usize, dials_under_way: usize) -> bool {
    let is_awaited = |record: &NodeRecord| {
        record.is_untried() && !record.dialing && (answered < 2 || !record.lookup.is_awaited())
    };
    answered == 0
        || roster.has_connection()
        || dials_under_way == 0 && !roster.nodes.values().any(is_awaited)
}
