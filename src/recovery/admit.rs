//! Taking in nodes that are new or were down.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;
use tracing::warn;

use super::Supervisor;
use super::claim::{Candidate, Claim, Machine, Verdict, judge};
use super::probe::Greeted;
use super::roster::{Roster, SUPERSEDED};
use super::supervisor::wait_for;
use super::watched::Watched;
use crate::clock::Timestamp;
use crate::cluster::{Node, View};
use crate::node::Endpoint;
use crate::timing::NAME_SLACK;

const FLAPPING: &str = "it answers, but has failed again and again, and is left out for a moment";

/// One try at a node, at each of its addresses.
struct Attempt {
    node: Arc<Node>,
    started: Timestamp,
    result: Result<Greeted, String>,
}

impl Supervisor {
    /// Nodes are tried side by side, so one that is slow to answer keeps no other out.
    pub(super) async fn admit_nodes(&self) {
        let (mut running, mut finished) = (FuturesUnordered::new(), Vec::new());
        loop {
            if !finished.is_empty() && self.may_conclude(&finished, running.is_empty()) {
                self.conclude(std::mem::take(&mut finished));
            }
            let (due, next) = self.due_nodes(!finished.is_empty());
            running.extend(due.into_iter().map(|(node, endpoints)| self.attempt(node, endpoints)));
            tokio::select! {
                biased;
                Some(attempt) = running.next() => finished.push(attempt),
                () = wait_for(&self.roster_changed, next) => {}
            }
        }
    }

    /// A stale node that came in alone would be believed until another's ledger had been read. So
    /// a sidecar that has no node yet takes in together all that it is trying, and waits for a
    /// name's first lookup unless two nodes have answered.
    fn may_conclude(&self, finished: &[Attempt], all_finished: bool) -> bool {
        let roster = self.roster.borrow();
        let answered = finished.iter().filter(|attempt| attempt.result.is_ok()).count();
        let untried = |watched: &Watched| {
            let is_new = matches!(watched.contact, Err(None)) && !watched.trying;
            is_new && (answered < 2 || !watched.lookup.is_awaited())
        };
        answered == 0
            || roster.contacts().next().is_some()
            || all_finished && !roster.nodes.values().any(untried)
    }

    /// The nodes to try now, with their addresses, and when the next of the others is due.
    fn due_nodes(&self, only_new: bool) -> (Vec<(Arc<Node>, Vec<Endpoint>)>, Option<Instant>) {
        let (roster, view) = (&mut *self.roster.borrow_mut(), self.board.view());
        let may_try = |watched: &Watched| {
            let is_down = watched.contact.as_ref().is_err_and(|why| why.is_none() || !only_new);
            is_down && !watched.trying && watched.lookup.has_address()
        };
        let due_at = |w: &Watched| w.health.next_attempt(|| is_needed(&view, &w.member.name));
        let first = roster.nodes.values().filter(|watched| may_try(watched)).map(due_at).min();
        let now = Instant::now();
        let together = roster.contacts().next().is_none() && first.is_some_and(|at| at <= now);
        let mut due = Vec::new();
        for (name, watched) in &mut roster.nodes {
            if may_try(watched) && (together || due_at(watched) <= now) {
                watched.trying = true;
                let claimed = roster.ledger.claim(name).map(|claim| claim.machine.socket);
                due.push((watched.node.clone(), watched.lookup.endpoints(claimed)));
            }
        }
        (due, roster.nodes.values().filter(|watched| may_try(watched)).map(due_at).min())
    }

    async fn attempt(&self, node: Arc<Node>, endpoints: Vec<Endpoint>) -> Attempt {
        let (started, mut result) = (self.board.clock.now(), Err("it has no address".into()));
        for endpoint in endpoints {
            result = self.greet(&node, endpoint).await;
            if result.is_ok() {
                break;
            }
        }
        Attempt { node, started, result }
    }

    fn conclude(&self, attempts: Vec<Attempt>) {
        let (view, now) = (self.board.view(), self.board.clock.now());
        let started = attempts.iter().map(|attempt| attempt.started).min().unwrap_or(now);
        let first_contact = self.update(|roster| {
            let had_none = roster.contacts().next().is_none();
            // What a node knows counts even if the node itself is then left out.
            for greeted in attempts.iter().filter_map(|attempt| attempt.result.as_ref().ok()) {
                roster.ledger.merge(&greeted.contact.marks.ledger);
                roster.flushes = roster.flushes.merge(greeted.contact.marks.flushes);
            }
            for attempt in attempts {
                take_in(roster, attempt, &view, now);
            }
            had_none && roster.contacts().next().is_some()
        });
        if first_contact {
            self.board.set_marks_read_at(started);
        }
        self.board.write_ledger.notify_one();
    }
}

/// Whether, without this node, some key may have no majority of replicas that can be trusted.
fn is_needed(view: &View, name: &str) -> bool {
    let others = view.nodes.iter().filter(|other| other.node.name != name);
    let impaired =
        others.filter(|other| other.route.is_none() || !other.trust.is_trusted()).count();
    view.layout().copies <= impaired + view.majority()
}

fn take_in(roster: &mut Roster, attempt: Attempt, view: &View, now: Timestamp) {
    let (Attempt { node, started, result }, instant) = (attempt, Instant::now());
    let (name, interval) = (&node.name, roster.settings.health_interval);
    let result = result.and_then(|greeted| vet(roster, name, greeted));
    let claim = roster.ledger.claim(name);
    let Some(watched) = roster.nodes.get_mut(name).filter(|watched| watched.node == node) else {
        return;
    };
    watched.trying = false;
    let (Greeted { contact, version }, verdict) = match result {
        Ok(vetted) => vetted,
        Err(reason) => {
            watched.health.still_down(instant, interval);
            watched.contact = Err(Some(reason));
            return;
        }
    };
    // The name has moved on while the node was being tried.
    if !watched.lookup.has_address() || !watched.lookup.leads_to(contact.route.endpoint.socket) {
        return;
    }
    if watched.health.is_barred(instant) && !is_needed(view, name) {
        watched.health.left_out(instant, interval);
        watched.contact = Err(Some(FLAPPING.into()));
        return;
    }
    if !contact.options.evicts {
        warn!(
            node = name,
            "it runs with -M; once it is full, updates fail and can lose their item"
        );
    }
    let (machine, is_empty) = (contact.machine(), contact.marks.filled.is_none());
    watched.health.returned(instant);
    watched.former.take_if(|former| former.link.0.server() == contact.route.server);
    (watched.last_route, watched.moved) = (Some(contact.route.clone()), false);
    (watched.contact, watched.version) = (Ok(contact), Some(version));
    if is_empty {
        roster.ledger.take_name(name, started - NAME_SLACK);
    }
    if let Some(machine) = machine.filter(|_| verdict != Verdict::Claimed) {
        roster.ledger.stake(name, Claim::after(claim, machine));
    }
    if verdict == Verdict::Replacement {
        roster.owe_sweep(name, now);
    }
}

/// Refuses a machine that may not stand for this name, and then challenges the claim against it.
fn vet(roster: &mut Roster, name: &str, greeted: Greeted) -> Result<(Greeted, Verdict), String> {
    let (contact, is_member) = (&greeted.contact, roster.layout.nodes.contains_key(name));
    let socket = contact.route.endpoint.socket;
    // An address that has been handed on to another node would make one memcached count twice.
    let is_there = |other: &&Watched| other.contact.is_ok() && other.last_socket() == Some(socket);
    if let Some(other) = roster.members().find(is_there).filter(|_| is_member) {
        return Err(format!("its address, {socket}, is that of node {}", other.member.name));
    }
    let (Some(machine), Some(watched)) = (contact.machine(), roster.nodes.get_mut(name)) else {
        return Ok((greeted, Verdict::Uncontested));
    };
    let claim = roster.ledger.claim(name);
    watched.challenge.take_if(|(challenged, _)| Some(*challenged) != claim);
    let candidate = Candidate {
        machine,
        previous: watched.last_route.as_ref().and_then(Machine::at),
        moved: watched.moved && watched.last_socket() != Some(socket),
        resolves: watched.lookup.error().is_none(),
        filled: contact.marks.filled.is_some(),
        unanswered_for: watched.challenge.map_or(Duration::ZERO, |(_, since)| since.elapsed()),
    };
    let verdict = judge(candidate, claim);
    if verdict != Verdict::Superseded {
        return Ok((greeted, verdict));
    }
    if let Some(challenged) = claim.filter(|_| candidate.resolves).map(Claim::challenged) {
        watched.challenge.get_or_insert((challenged, Instant::now()));
        roster.ledger.stake(name, challenged);
    }
    Err(SUPERSEDED.into())
}
