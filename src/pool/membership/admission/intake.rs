//! What becomes of a node that has been dialed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use crate::clock::Timestamp;
use crate::consensus::claim::{Candidate, Claim, Machine, Verdict, judge};
use crate::consensus::filled::Incarnation;
use crate::consensus::view::View;
use crate::pool::membership::node_record::{
    Challenge, Connection, Handshake, NodeRecord, Reachability,
};
use crate::pool::membership::roster::{Roster, SUPERSEDED};
use crate::pool::node::Node;
use crate::timing::NAME_SLACK;

pub const FLAPPING: &str =
    "it answers, but has failed again and again, and is left out for a moment";

pub struct DialResult {
    pub node: Arc<Node>,
    pub started: Instant,
    /// Or why the last of its addresses could not be used.
    pub handshake: Result<Handshake, String>,
}

/// The world when a batch is taken in.
pub struct Env<'a> {
    /// From before the batch.
    pub view: &'a View,
    pub now: Timestamp,
    /// The same moment, on a clock that does not jump.
    pub instant: Instant,
}

pub fn note_times(roster: &mut Roster, batch: &[DialResult]) {
    for DialResult { node, handshake, .. } in batch {
        if let (Some(record), Ok(handshake)) = (roster.nodes.get_mut(&node.name), handshake) {
            record.time = handshake.time;
        }
    }
}

pub fn take_in_batch(roster: &mut Roster, batch: Vec<DialResult>, env: &Env) {
    // What a node knows counts even if the node itself is then left out.
    for handshake in batch.iter().filter_map(|dial| dial.handshake.as_ref().ok()) {
        roster.ledger.merge(&handshake.connection.marks.ledger);
    }
    for dial in batch {
        take_in(roster, dial, env);
    }
}

/// Whether, without this node, some key may have no majority of replicas that can be trusted.
pub fn is_needed(view: &View, name: &str) -> bool {
    let others = view.nodes.iter().filter(|other| other.name != name);
    let impaired =
        others.filter(|other| other.route.is_none() || !other.trust.is_trusted()).count();
    view.layout().copies <= impaired + view.majority()
}

fn take_in(roster: &mut Roster, dial: DialResult, env: &Env) {
    let DialResult { node, started, handshake } = dial;
    let (name, interval) = (&node.name, roster.settings.health_interval);
    let vetted = handshake.and_then(|mut handshake| {
        let Connection { marks, route, contents, .. } = &mut handshake.connection;
        let incarnation = Incarnation::new(route.server.process, contents.flushes);
        marks.filled =
            marks.filled.or_else(|| roster.ledger.receipt(name)?.evicted_mark(incarnation));
        let verdict = vet(roster, name, &handshake.connection, env.instant)?;
        Ok((handshake, verdict))
    });
    let claim = roster.ledger.claim(name);
    let Some(record) = roster.nodes.get_mut(name).filter(|record| record.node == node) else {
        return;
    };
    debug_assert!(record.dialing && !record.is_up());
    record.dialing = false;
    let (Handshake { connection, version, .. }, verdict) = match vetted {
        Ok(vetted) => vetted,
        Err(reason) => {
            record.health.still_down(env.instant, interval);
            record.reachability = Reachability::Down(reason);
            return;
        }
    };
    // The name has moved on while the node was being dialed.
    if !record.lookup.has_address() || !record.lookup.leads_to(connection.route.endpoint.socket) {
        return;
    }
    if record.health.is_barred(env.instant) && !is_needed(env.view, name) {
        record.health.left_out(env.instant, interval);
        record.reachability = Reachability::Down(FLAPPING.into());
        return;
    }
    if !connection.options.evicts {
        warn!(
            node = name,
            "it runs with -M; once it is full, updates fail and can lose their item"
        );
    }
    let (machine, is_empty) = (connection.machine(), connection.marks.filled.is_none());
    record.health.returned(env.instant);
    record.replaced.take_if(|replaced| replaced.link().server() == connection.route.server);
    (record.last_route, record.moved) = (Some(connection.route.clone()), false);
    record.reachability = Reachability::Up(Box::new(connection));
    record.version = Some(version);
    if is_empty {
        roster.ledger.take_name(name, env.now - (env.instant - started) - NAME_SLACK);
    }
    if let Some(machine) = machine.filter(|_| verdict != Verdict::Claimed) {
        let next = claim.map_or(Claim::first(machine, env.now), |last| last.replaced_by(machine));
        roster.ledger.record_claim(name, next);
    }
    if verdict == Verdict::Replacement {
        roster.owe_sweep(name, env.now);
    }
}

/// Refuses a machine that may not stand for this name, and then challenges the claim against it.
fn vet(
    roster: &mut Roster,
    name: &str,
    connection: &Connection,
    now: Instant,
) -> Result<Verdict, String> {
    debug_assert!(
        connection.marks.ledger.claim(name) <= roster.ledger.claim(name),
        "its ledger has been merged"
    );
    let (socket, is_member) =
        (connection.route.endpoint.socket, roster.layout.nodes.contains_key(name));
    // An address that has been handed on to another node would make one memcached count twice.
    let is_there = |other: &&NodeRecord| other.is_up() && other.last_socket() == Some(socket);
    if let Some(other) = roster.members().find(is_there).filter(|_| is_member) {
        return Err(format!("its address, {socket}, is that of node {}", other.member.name));
    }
    let (Some(machine), Some(record)) = (connection.machine(), roster.nodes.get_mut(name)) else {
        return Ok(Verdict::Uncontested);
    };
    let claim = roster.ledger.claim(name);
    record.challenge.take_if(|challenge| Some(challenge.claim) != claim);
    let candidate = Candidate {
        machine,
        previous: record.last_route.as_ref().and_then(Machine::at),
        moved: record.moved && record.last_socket() != Some(socket),
        resolves: record.lookup.error().is_none(),
        filled: connection.marks.filled.is_some(),
        unanswered_for: record.challenge.map_or(Duration::ZERO, |challenge| now - challenge.since),
    };
    let verdict = judge(candidate, claim);
    if verdict != Verdict::Superseded {
        return Ok(verdict);
    }
    if let Some(claim) = claim.filter(|_| candidate.resolves).map(Claim::challenged) {
        record.challenge.get_or_insert(Challenge { claim, since: now });
        roster.ledger.record_claim(name, claim);
    }
    Err(SUPERSEDED.into())
}
