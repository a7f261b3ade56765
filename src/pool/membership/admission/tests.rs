use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::intake::{DialResult, Env, FLAPPING, take_in_batch};
use super::machine::{Action, Admission, may_conclude};
use crate::clock::Timestamp;
use crate::consensus::claim::{Claim, Machine};
use crate::consensus::filled::FilledMark;
use crate::consensus::fixtures::view;
use crate::consensus::view::Route;
use crate::node::{Endpoint, Member, Options, ProcessId, Server, Stats};
use crate::pool::marks::node_marks::Marks;
use crate::pool::membership::lookup::{Lookup, LookupResult};
use crate::pool::membership::node_record::{
    Connection, ControlLink, Handshake, NodeRecord, Reachability,
};
use crate::pool::membership::roster::{Roster, SUPERSEDED};
use crate::timing::CLAIM_TTL;

const NOW: Timestamp = Timestamp(100_000_000_000);

fn machine(number: u16) -> Machine {
    let socket = SocketAddr::from(([127, 0, 0, 1], 1000 + number));
    Machine { process: ProcessId(number.into()), socket }
}

fn endpoint(number: u16) -> Endpoint {
    Endpoint { host: String::new(), socket: machine(number).socket }
}

/// To a machine that has been filled.
fn connection(number: u16) -> Connection {
    let server = Server { process: Some(machine(number).process), ..Server::default() };
    let mut marks = Marks::default();
    marks.filled =
        Some(FilledMark { data_since: NOW, whole_since: NOW, named_at: NOW, note: None });
    Connection {
        route: Route { endpoint: endpoint(number), generation: 1, server },
        control: ControlLink::new(Rc::default()),
        marks,
        options: Options::new(&Stats::default()),
        contents: Default::default(),
        evictions: Default::default(),
        latency: Duration::ZERO,
        probed_at: Instant::now(),
    }
}

/// One letter a node: `u`p, `n`ew, new and being `t`ried, new and being `l`ooked up, `d`own and
/// due, or down and `w`aiting for a retry.
fn roster(states: &str) -> Roster {
    let member = |i: usize| Member {
        name: i.to_string(),
        ..Member::from("a:1".parse::<crate::node::Address>().unwrap())
    };
    let mut roster = Roster::new(Arc::default());
    roster.set_members(&(0..states.len()).map(member).collect::<Vec<_>>(), NOW);
    for ((record, state), number) in roster.nodes.values_mut().zip(states.chars()).zip(0..) {
        if state != 'l' {
            record.lookup.record(LookupResult::Found(vec![endpoint(number)]));
        }
        match state {
            'u' => {
                record.last_route = Some(connection(number).route);
                record.reachability = Reachability::Up(Box::new(connection(number)));
            }
            't' => record.dialing = true,
            'd' | 'w' => record.reachability = Reachability::Down("refused".into()),
            _ => {}
        }
        if state == 'w' {
            record.health.failed(Instant::now() + Duration::from_secs(3600));
        }
    }
    roster
}

fn first(roster: &mut Roster) -> &mut NodeRecord {
    roster.nodes.get_mut("0").unwrap()
}

fn answer(roster: &Roster, name: &str, connection: Connection) -> DialResult {
    let handshake = Ok(Handshake { connection, version: "1.6.45".into(), time: None });
    DialResult { node: roster.nodes[name].node.clone(), started: Instant::now(), handshake }
}

fn step(admission: &mut Admission, roster: &mut Roster) -> String {
    match admission.step(roster, &view("uuu"), Instant::now()) {
        Action::Dial { dials, .. } => dials.iter().map(|dial| dial.node.name.as_str()).collect(),
        Action::Conclude(batch) => format!("conclude {}", batch.len()),
    }
}

fn take_in(roster: &mut Roster, batch: Vec<DialResult>, states: &str, instant: Instant) -> String {
    take_in_batch(roster, batch, &Env { view: &view(states), now: NOW, instant });
    match &first(roster).reachability {
        Reachability::Untried => "untried".into(),
        Reachability::Down(reason) => reason.clone(),
        Reachability::Up(_) => "up".into(),
    }
}

#[test]
fn nodes_are_dialed_when_due_and_all_at_once_while_there_is_none() {
    for (states, dialed) in
        [("nnn", "012"), ("uuu", ""), ("udw", "1"), ("ntl", "0"), ("dww", "012"), ("www", "")]
    {
        assert_eq!(step(&mut Admission::default(), &mut roster(states)), dialed, "{states}");
    }
}

#[test]
fn a_sidecar_with_no_node_waits_for_all_that_could_show_one_to_be_stale() {
    for (states, answered, under_way, concludes) in [
        ("ttt", 0, 2, true),
        ("ttt", 1, 2, false),
        ("ttt", 2, 1, false),
        ("ttt", 1, 0, true),
        ("utt", 1, 1, true),
        ("ttl", 1, 0, false),
        ("ttl", 2, 0, true),
        ("ttn", 2, 0, false),
        ("tdd", 1, 0, true),
    ] {
        let verdict = may_conclude(&roster(states), answered, under_way);
        assert_eq!(verdict, concludes, "{states}, {answered} answered, {under_way} under way");
    }
}

#[test]
fn while_results_are_held_only_untried_nodes_are_dialed() {
    let (mut admission, mut roster) = (Admission::default(), roster("nll"));
    assert_eq!(step(&mut admission, &mut roster), "0");
    admission.dial_ended(answer(&roster, "0", connection(0)));
    for (name, number) in [("1", 1), ("2", 2)] {
        let record = roster.nodes.get_mut(name).unwrap();
        record.lookup.record(LookupResult::Found(vec![endpoint(number)]));
    }
    roster.nodes.get_mut("2").unwrap().reachability = Reachability::Down("refused".into());
    assert_eq!(step(&mut admission, &mut roster), "1");
    admission.dial_ended(answer(&roster, "1", connection(1)));
    assert_eq!(step(&mut admission, &mut roster), "conclude 2");
    assert_eq!(step(&mut admission, &mut roster), "2");
}

#[test]
fn a_node_that_answers_is_taken_in_unless_something_speaks_against_it() {
    type Setup = fn(&mut Roster);
    let flapping: Setup = |roster| {
        let later = Instant::now() + Duration::from_secs(3600);
        first(roster).health.returned(later);
        first(roster).health.failed(later);
    };
    let claimed: Setup =
        |roster| roster.ledger.record_claim("0", Claim::first(machine(9), Timestamp::ZERO));
    let moved: Setup = |roster| first(roster).moved = true;
    let unresolved: Setup = |roster| first(roster).lookup = Lookup::default();
    let nothing: Setup = |_| {};
    for (setup, answered_by, states, expected, owes_sweep) in [
        (nothing, 0, "duu", "up", false),
        (nothing, 1, "duu", "its address, 127.0.0.1:1001, is that of node 1", false),
        (nothing, 7, "duu", "untried", false),
        (unresolved, 0, "duu", "untried", false),
        (flapping, 0, "duu", FLAPPING, false),
        (flapping, 0, "dub", "up", false),
        (claimed, 0, "duu", SUPERSEDED, false),
        (moved, 0, "duu", "up", true),
    ] {
        let mut roster = roster("tuu");
        setup(&mut roster);
        let batch = vec![answer(&roster, "0", connection(answered_by))];
        assert_eq!(take_in(&mut roster, batch, states, Instant::now()), expected);
        assert_eq!(roster.ledger.is_behind("0"), owes_sweep, "{expected}");
        let has_claim = roster.ledger.claim("0").is_some_and(|claim| claim.machine == machine(0));
        assert_eq!(has_claim, expected == "up", "{expected}");
        assert!(!first(&mut roster).dialing);
    }
}

#[test]
fn a_claim_from_later_in_the_batch_keeps_a_machine_out_until_its_challenge_goes_unanswered() {
    let (mut roster, start, mut witness) = (roster("ttd"), Instant::now(), connection(1));
    Rc::make_mut(&mut witness.marks.ledger)
        .record_claim("0", Claim::first(machine(9), Timestamp::ZERO));
    let batch = vec![answer(&roster, "0", connection(0)), answer(&roster, "1", witness)];
    assert_eq!(take_in(&mut roster, batch, "ddd", start), SUPERSEDED);
    assert!(roster.ledger.claim("0").is_some_and(Claim::is_challenged));
    for (waited, expected) in [(CLAIM_TTL / 2, SUPERSEDED), (CLAIM_TTL, "up")] {
        first(&mut roster).dialing = true;
        let batch = vec![answer(&roster, "0", connection(0))];
        assert_eq!(take_in(&mut roster, batch, "dud", start + waited), expected);
    }
}
