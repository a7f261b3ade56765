//! Races between transactions, on fake nodes. A script says whose requests arrive next.

mod agreement;
mod debts;
mod fast_rounds;
mod races;
mod shuffled;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use rand::RngExt;

use super::*;
use crate::clock::Timestamp;
use crate::config::{Settings, Writes};
use crate::consensus::copy::{Entry, Kind};
use crate::consensus::flushes::Flushes;
use crate::consensus::ring::{Layout, Ring};
use crate::consensus::version::{Ballot, Version};
use crate::consensus::view::{NodeId, NodeView, Placement, Route, Trust, View};
use crate::node::{Condition, Endpoint, Found, Server};
use crate::protocol::{
    Arithmetic, Delete, Direction, Failure, Mode, Reply, Steps, Store, Token, Ttl,
};
use crate::timing::write_answered_within;

const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);
const NODES: usize = 3;

#[derive(Default)]
struct FakeNode {
    item: Option<Found>,
    disruptions: BTreeSet<Disruption>,
    origins: BTreeMap<Ballot, Found>,
    last_cas: u64,
    /// It has no room for the next write, and drops the item then.
    is_full: bool,
    refuses_next_mark: bool,
}

impl FakeNode {
    fn put(&mut self, flags: u32, value: Bytes) -> Answer {
        self.last_cas += 1;
        let item = Found { flags, value, cas: self.last_cas, ..Found::default() };
        Answer::Done(self.item.insert(item).clone())
    }

    fn answer(&mut self, request: Request) -> Answer {
        let cas = self.item.as_ref().map(|item| item.cas);
        let done = Answer::Done(Found::default());
        match request {
            Request::Read { .. } => self.item.clone().map_or(Answer::No, Answer::Done),
            Request::Glance => self.item.clone().map_or(Answer::No, |item| {
                Answer::Done(Found { size: item.value.len() as u32, value: Bytes::new(), ..item })
            }),
            Request::Store { .. } if std::mem::take(&mut self.is_full) => {
                self.item = None;
                Answer::Refused(Failure::OutOfMemory)
            }
            Request::Store { condition, flags, header: Some(header), body, .. }
                if condition == Condition::as_seen(cas) =>
            {
                self.put(flags, [header.as_bytes(), &body].concat().into())
            }
            Request::Remove { cas: seen } if Some(seen) == cas => {
                self.item = None;
                done
            }
            Request::MarkDisruption(_) if std::mem::take(&mut self.refuses_next_mark) => {
                Answer::Refused(Failure::OutOfMemory)
            }
            Request::MarkDisruption(mark) => {
                self.disruptions.insert(mark);
                done
            }
            Request::ReadDisruption(mark) if self.disruptions.contains(&mark) => done,
            Request::MarkOrigin(ballot, origin) => {
                let (flags, value) =
                    (origin.version.fingerprint(), origin.header().as_bytes().to_vec());
                self.origins
                    .insert(ballot, Found { flags, value: value.into(), ..Found::default() });
                done
            }
            Request::ReadOrigin(ballot) => {
                self.origins.get(&ballot).cloned().map_or(Answer::No, Answer::Done)
            }
            Request::ReadLedgerCas(_) => done,
            _ => Answer::No,
        }
    }
}

/// The one node that a sidecar cannot reach.
struct Cut(Option<usize>);

impl Links for Cut {
    fn state(&self, node: NodeId) -> LinkState {
        if self.0 == Some(node.0) { LinkState::Closed } else { LinkState::Prompt }
    }
}

struct Sidecar {
    transaction: Transaction,
    cut: Cut,
    flushes: Flushes,
    /// The requests that are on their way, and the answers to those that have arrived.
    round: Vec<(NodeId, Option<Request>, Answer)>,
    phases: Vec<&'static str>,
    attempt_began: Duration,
    /// When the attempt began that first sent a commit.
    committed_at: Option<Duration>,
    /// What an overdue update came to, while the transaction that secures it runs.
    unsecured: Option<Outcome>,
    reply: Option<String>,
    is_over: bool,
}

struct Race {
    view: View,
    nodes: [FakeNode; NODES],
    sidecars: Vec<Sidecar>,
    elapsed: Duration,
    /// How long a round trip takes.
    pace: Duration,
    /// The nodes that have missed a write which was answered early. The next step records that.
    debts: Vec<NodeId>,
    /// Each round trip's sidecar and phase, and what the nodes held after it.
    steps: Vec<(usize, &'static str, [Option<Found>; NODES])>,
    /// Every action of every transaction.
    log: Vec<String>,
}

impl Race {
    fn without_majority(mut self) -> Self {
        self.view.settings = Arc::new(Settings { require_majority: false, ..Settings::default() });
        self.view.quorum = 1;
        self
    }

    /// Each sidecar has an update, and perhaps a node that it is cut from.
    fn new(key: &Key, value: Option<&'static str>, sidecars: &[(Op, Option<usize>)]) -> Self {
        let names = (0..NODES).map(|node| (node.to_string(), None)).collect();
        let ring = Arc::new(Ring::new(Layout { copies: NODES, nodes: names, ..Layout::default() }));
        let node = |id: usize| NodeView {
            trust: Trust { is_filled: true, is_behind: false },
            ledger_cas: Some(0),
            route: Some(Route {
                endpoint: Endpoint { host: String::new(), socket: ([127, 0, 0, 1], 1).into() },
                generation: id as u64,
                server: Server::default(),
            }),
            ..NodeView::new(id.to_string())
        };
        // So that node 0 is the key's first replica.
        let mut ids = vec![None; NODES];
        for (id, index) in ring.replicas(key).iter().enumerate() {
            ids[usize::from(index.0)] = Some(NodeId(id));
        }
        let rings = vec![Placement::new(ring, ids)];
        let view = View {
            nodes: (0..NODES).map(node).collect(),
            rings,
            quorum: 2,
            ..View::empty(Arc::default())
        };
        let sidecar = |((op, cut), seed): (&(Op, Option<usize>), u64)| Sidecar {
            transaction: Transaction::new(
                key.clone(),
                Task::Update(vec![Update::Client(op.clone())], Guess::Unseen),
                seed,
            ),
            cut: Cut(*cut),
            flushes: Flushes::default(),
            round: Vec::new(),
            phases: Vec::new(),
            attempt_began: Duration::ZERO,
            committed_at: None,
            unsecured: None,
            reply: None,
            is_over: false,
        };
        let sidecars = sidecars.iter().zip(0..).map(sidecar).collect();
        let mut race = Self {
            view,
            nodes: Default::default(),
            sidecars,
            elapsed: Duration::ZERO,
            pace: Duration::from_millis(1),
            debts: Vec::new(),
            steps: Vec::new(),
            log: Vec::new(),
        };
        if let Some(value) = value {
            race.set(value, NOW - Duration::from_secs(60));
        }
        race
    }

    /// A plain write, on every node.
    fn set(&mut self, value: &'static str, time: Timestamp) {
        let (kind, value) = (Kind::Value, value.into());
        self.store(Entry { kind, value, token: Token(time.0), ..Entry::default() }, time);
    }

    fn store(&mut self, entry: Entry, date: Timestamp) {
        let copy = Copy::plain(Version::plain(date, 5000), entry, NODES);
        for (id, node) in self.nodes.iter_mut().enumerate() {
            let copy = Copy { arbiter: id == 0, ..copy.clone() };
            let copy = if self.view.nodes[id].is_witness { copy.without_value() } else { copy };
            let item = [copy.header().as_bytes(), &copy.entry.value].concat();
            node.put(copy.version.fingerprint(), item.into());
        }
    }

    /// Every node has a tombstone.
    fn deleted(mut self, seconds_left: u32) -> Self {
        let date = NOW - Duration::from_secs(3);
        self.store(Entry::tombstone(Token(date.0)), date);
        self.nodes
            .iter_mut()
            .flat_map(|node| &mut node.item)
            .for_each(|item| item.ttl = Some(seconds_left));
        self
    }

    /// Two plain writes of long ago. Node 2 holds the `later`, and the others the `earlier`.
    fn crossed(mut self, earlier: &'static str, later: &'static str) -> Self {
        self.set(later, NOW - Duration::from_secs(59));
        let item = self.nodes[2].item.take();
        self.set(earlier, NOW - Duration::from_secs(60));
        self.nodes[2].item = item;
        self
    }

    /// These sidecars recall what the nodes hold now. The first of them has written that.
    fn recalled_by(mut self, sidecars: &[usize]) -> Self {
        let item = |node: usize| self.nodes[node].item.as_ref().unwrap();
        for (place, &index) in sidecars.iter().enumerate() {
            self.sidecars[index].transaction.options.shortcut = Shortcut::Agreement;
            self.sidecars[index].transaction.guess = Guess::Recalled(Box::new(Recalled {
                arbiter: 0,
                holders: (0..NODES).map(|node| (node as u64, item(node).cas)).collect(),
                copy: Copy::decode(item(0), NOW),
                is_own: place == 0,
            }));
        }
        self
    }

    /// A sidecar does not recall this node's CAS value.
    fn forget(&mut self, index: usize, node: u64) {
        if let Guess::Recalled(recalled) = &mut self.sidecars[index].transaction.guess {
            recalled.holders.retain(|(holder, _)| *holder != node);
        }
    }

    fn writing_by_majority(mut self) -> Self {
        self.view.settings = Arc::new(Settings { writes: Writes::Majority, ..Settings::default() });
        self
    }

    /// One round trip of one sidecar. If `answers_lost`, the nodes act and it hears nothing.
    fn step(&mut self, index: usize, answers_lost: bool) {
        self.deliver(index, None, answers_lost);
    }

    /// Has a sidecar go on until it has sent the requests of this phase.
    fn run_until(&mut self, index: usize, phase: &str) {
        let has_reached = (0..200).any(|_| {
            self.step(index, false);
            self.sidecars[index].transaction.phase_name() == phase
        });
        assert!(has_reached, "it never came to {phase}");
    }

    /// A sidecar's requests reach one node, or all. With its last answer it goes on.
    fn deliver(&mut self, index: usize, to: Option<usize>, answers_lost: bool) {
        let Sidecar {
            transaction,
            cut,
            flushes,
            round,
            phases,
            attempt_began,
            committed_at,
            unsecured,
            reply,
            is_over,
        } = &mut self.sidecars[index];
        if *is_over {
            return;
        }
        for node in self.debts.drain(..) {
            self.view.nodes[node.0].trust.is_behind = true;
        }
        // As on real hosts, no two sidecars read the same nanosecond.
        let now = NOW + self.elapsed + Duration::from_nanos(10 * index as u64);
        let env = Env {
            view: &self.view,
            links: cut,
            now,
            elapsed: self.elapsed,
            flushes: *flushes,
            horizon: Timestamp::MAX,
            ledger_read_at: now,
        };
        let unanswered = |(node, request)| (node, Some(request), Answer::Lost);
        if round.is_empty() {
            *attempt_began = self.elapsed;
            match transaction.begin(&env) {
                Action::Send(batch) => round.extend(batch.into_iter().map(unanswered)),
                Action::Retry { .. } => return,
                Action::Finish(outcome) => {
                    *is_over = true;
                    reply.get_or_insert(spell(
                        unsecured.take().map_or(outcome.replies, |_| Err(UNKNOWN)),
                    ));
                    return;
                }
            }
        }
        for (node, request, answer) in round.iter_mut() {
            if let Some(request) = request.take_if(|_| to.is_none_or(|to| to == node.0)) {
                let given = self.nodes[node.0].answer(request);
                *answer = if answers_lost { Answer::Lost } else { given };
            }
        }
        let answers: Vec<_> = round.iter().map(|(.., answer)| answer.clone()).collect();
        if let Some(missed) = transaction.decided_without(&answers, &env).map(<[_]>::to_vec) {
            *reply = Some(spell(Ok(transaction.answer_early(&env))));
            self.debts.extend(missed);
        }
        if round.iter().any(|(_, request, _)| request.is_some()) {
            return;
        }
        self.elapsed += self.pace;
        phases.push(transaction.phase.name());
        let action =
            transaction.resume(&mut round.drain(..).map(|(.., answer)| answer).collect(), &env);
        for (node, notice) in transaction.notices.drain(..) {
            self.nodes[node.0].answer(notice);
        }
        self.steps.push((
            index,
            phases[phases.len() - 1],
            self.nodes.each_ref().map(|it| it.item.clone()),
        ));
        self.log.push(match &action {
            // Only a reconciliation's caller looks at `changed`.
            Action::Finish(outcome) => {
                let Outcome { replies, missed, access, was_slow, needs_repair, .. } = outcome;
                let rest = &transaction.lessons;
                format!("{:?}", (replies, missed, access, was_slow, needs_repair, rest))
            }
            action => format!("{action:?} {:?}", transaction.is_committing()),
        });
        match action {
            Action::Send(batch) => {
                if transaction.is_committing() {
                    committed_at.get_or_insert(*attempt_began);
                }
                round.extend(batch.into_iter().map(unanswered));
            }
            Action::Retry { .. } => {}
            Action::Finish(outcome) => {
                for node in &outcome.missed {
                    self.view.nodes[node.0].trust.is_behind = true;
                }
                // The rest is what the driver does.
                let due = write_answered_within(self.view.settings.timeout);
                let is_overdue = committed_at.take().is_some_and(|at| self.elapsed - at >= due);
                let replies = match unsecured.take() {
                    Some(Outcome { replies, newest: write, missed, .. }) => {
                        let has_lasted = outcome.replies.is_ok()
                            && outcome.newest.bears_out(write, missed.is_empty());
                        if has_lasted { replies } else { Err(UNKNOWN) }
                    }
                    None if is_overdue && reply.is_none() && outcome.replies.is_ok() => {
                        *transaction = Transaction::new(key(), Task::Secure, 100 + index as u64);
                        *unsecured = Some(outcome);
                        return;
                    }
                    None => outcome.replies,
                };
                reply.get_or_insert(spell(replies));
                *is_over = true;
            }
        }
    }

    /// Delivers requests one node at a time, in an order that the seed gives, until all are done.
    fn shuffle(mut self, rng: &mut SmallRng) -> Self {
        while self.sidecars.iter().any(|sidecar| !sidecar.is_over) {
            let index = rng.random_range(0..self.sidecars.len());
            for _ in 0..rng.random_range(1..=6) {
                self.deliver(index, Some(rng.random_range(0..NODES)), false);
            }
        }
        self
    }

    /// `a` and `b` take a step, and `A` and `B` one whose answers are lost. `s` is a plain set of
    /// 50, `r` restarts node 0, `n` has it refuse a write, `e` has node 2 evict and `E` node 1,
    /// `f` is a flush that `b` has heard of, and `F` tells `a`.
    fn take(&mut self, step: char) {
        match step {
            'a' | 'A' => self.step(0, step == 'A'),
            'b' | 'B' => self.step(1, step == 'B'),
            's' => self.set("50", NOW + self.elapsed),
            'e' => self.nodes[2].item = None,
            'E' => self.nodes[1].item = None,
            'n' => self.nodes[0].is_full = true,
            'r' => self.nodes[0].item = None,
            'f' => self.sidecars[1].flushes = Flushes::new(NOW, NOW),
            'F' => self.sidecars[0].flushes = self.sidecars[1].flushes,
            _ => panic!("no such step: {step}"),
        }
    }

    /// Takes the script's steps. Then each sidecar in turn runs to its end.
    fn play(mut self, script: &str) -> Self {
        script.chars().for_each(|step| self.take(step));
        for index in 0..self.sidecars.len() {
            (0..200).for_each(|_| self.step(index, false));
        }
        self
    }

    fn print_steps(&self) {
        let spell = |item: &Found| {
            let copy = Copy::decode(item, NOW);
            format!("{copy}: {}", copy.entry.value.escape_ascii())
        };
        for (sidecar, phase, items) in &self.steps {
            println!("@{sidecar} {phase} {:?}", items.each_ref().map(|it| it.as_ref().map(spell)));
        }
    }

    /// The replies, and the newest value on the nodes.
    fn result(&self) -> String {
        let copies =
            self.nodes.iter().filter_map(|node| Some(Copy::decode(node.item.as_ref()?, NOW)));
        let newest = copies.max_by_key(|copy| copy.version).unwrap_or_default();
        let replies: Vec<_> =
            self.sidecars.iter().map(|s| s.reply.as_deref().unwrap_or("stuck")).collect();
        format!("{} -> [{}]", replies.join(" "), newest.entry.value.escape_ascii())
    }
}

fn spell(replies: Result<Vec<Reply>, Failure>) -> String {
    match replies.as_deref() {
        Ok([Reply::Item(item)]) => item.value.escape_ascii().to_string(),
        Ok([Reply::Stored { .. }]) => "Stored".into(),
        Ok([reply]) => format!("{reply:?}"),
        Err(&UNKNOWN) => "unknown".into(),
        other => format!("{other:?}"),
    }
}

fn incr() -> Op {
    let (direction, steps) = (Direction::Increment, Steps::default());
    Op::Arithmetic(Arithmetic { direction, delta: 1, cas: None, vivify: None, touch: None, steps })
}

fn add(value: &'static str) -> Op {
    Op::Store(Store::new(Mode::Add, value.into(), 0, Ttl::FOREVER))
}

fn key() -> Key {
    Key::new(b"key").unwrap()
}
