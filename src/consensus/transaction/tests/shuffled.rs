//! Mixed commands in a random order of packets, checked against one memcached.

use super::*;
use crate::protocol::Fetch;

#[derive(Clone, Copy, Debug)]
enum Command {
    Get,
    Add(u64),
    Incr,
    Delete,
    /// A plain write of 50, which reaches every node at once.
    Set,
}

#[derive(Clone, Copy, PartialEq)]
enum Network {
    Whole,
    OneNodeDead,
    /// Most sidecars are cut from one node each.
    Split,
}

/// How one node loses the key.
#[derive(Clone, Copy, PartialEq)]
enum Loss {
    /// It evicts a copy from before the race.
    Eviction,
    /// It does that, or has no room for a write and drops what it was given a moment ago.
    EvictionOrRefusal,
}

#[derive(Debug)]
struct Call {
    command: Command,
    reply: String,
    /// In steps of the race.
    start: usize,
    end: usize,
}

impl Command {
    fn op(self) -> Op {
        match self {
            Self::Add(value) => {
                Op::Store(Store::new(Mode::Add, value.to_string().into(), 0, Ttl::FOREVER))
            }
            Self::Incr => incr(),
            Self::Delete => Op::Delete(Delete::default()),
            Self::Get | Self::Set => Op::Fetch(Fetch::default()),
        }
    }

    /// What one memcached would hold afterwards, and answer.
    fn apply(self, value: Option<u64>) -> (Option<u64>, String) {
        match (self, value) {
            (Self::Set, _) => (Some(50), "Stored".into()),
            (Self::Add(new), None) => (Some(new), "Stored".into()),
            (Self::Add(_), Some(_)) => (value, "NotStored".into()),
            (_, None) => (None, "NotFound".into()),
            (Self::Get, Some(number)) => (value, number.to_string()),
            (Self::Incr, Some(number)) => (Some(number + 1), (number + 1).to_string()),
            (Self::Delete, Some(_)) => (None, "Deleted".into()),
        }
    }
}

impl Call {
    /// It may take effect at any later time, or never.
    fn has_failed(&self) -> bool {
        self.reply == "unknown" || self.reply.starts_with("Err")
    }
}

/// What one memcached holds, part of the way through the calls.
#[derive(Clone, Copy)]
struct Model {
    value: Option<u64>,
    /// How often the key may still be lost to an eviction.
    losses: u32,
    /// The key began with a write that was never acknowledged, which a replica may have missed.
    is_partial: bool,
}

/// Whether some order of the calls, apart from those in the bit set `done`, explains their replies.
fn is_linearizable(calls: &[Call], done: u32, model: Model) -> bool {
    let left = || calls.iter().enumerate().filter(|(index, _)| done >> index & 1 == 0);
    let Some(first_end) = left().filter(|(_, c)| !c.has_failed()).map(|(_, c)| c.end).min() else {
        return true;
    };
    let may_be_next = |(index, call): (usize, &Call)| {
        let (value, reply) = call.command.apply(model.value);
        let is_partial = match (call.command, model.value) {
            (Command::Set, _) => false,
            (_, None) => call.has_failed(),
            _ => model.is_partial,
        };
        call.start <= first_end
            && (call.has_failed() || reply == call.reply)
            && is_linearizable(calls, done | 1 << index, Model { value, is_partial, ..model })
    };
    let lost = || Model {
        value: None,
        losses: model.losses - u32::from(!model.is_partial),
        is_partial: false,
    };
    let may_be_lost = model.value.is_some() && (model.is_partial || model.losses > 0);
    left().any(may_be_next) || may_be_lost && is_linearizable(calls, done, lost())
}

/// The last two sidecars read, once all the others are done.
fn play(seed: u64, network: Network, loss: Option<Loss>) -> (Vec<Call>, Model, Race) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let racers = rng.random_range(2..=6);
    let mut commands: Vec<Command> = (1..=racers as u64)
        .map(|number| match rng.random_range(0..7) {
            0 => Command::Get,
            1..=3 => Command::Add(number * 100),
            4..=5 => Command::Incr,
            _ => Command::Delete,
        })
        .collect();
    commands.extend([Command::Get; 2]);
    let dead = rng.random_range(0..NODES);
    let mut cut = || match network {
        Network::Whole => None,
        Network::OneNodeDead => Some(dead),
        Network::Split => Some(rng.random_range(0..=NODES)).filter(|&node| node < NODES),
    };
    let sidecars: Vec<_> = commands.iter().map(|command| (command.op(), cut())).collect();
    let value = rng.random::<bool>().then_some(1);
    let mut race = Race::new(&key(), None, &sidecars);
    race.view.nodes[2].is_witness = rng.random_ratio(1, 5);
    if value.is_some() {
        race.set("1", NOW - Duration::from_secs(60));
    }
    for (index, command) in commands.iter().enumerate() {
        if matches!(command, Command::Get) && rng.random() {
            race.sidecars[index].transaction = Transaction::new(key(), Task::Resolve, index as u64);
        }
    }
    if value.is_none() && rng.random() {
        race = race.deleted(rng.random_range(1..=4));
    }
    if value.is_some() && rng.random() {
        let is_update = |&index: &usize| race.sidecars[index].transaction.is_update;
        let recallers = Vec::from_iter((0..racers.min(3)).filter(is_update));
        race = race.recalled_by(&recallers);
        race.forget(rng.random_range(0..racers), rng.random_range(1..=NODES as u64));
    }
    if rng.random() {
        race = race.writing_by_majority();
    }
    // It is killed as soon as it has answered its client.
    let killed = rng.random_range(0..2 * racers);
    race.pace = Duration::from_micros([100, 100, 3000, 15_000][rng.random_range(0..4)]);
    let (evicts_at, sets_at) = (rng.random_range(0..40), rng.random_range(0..200));
    let stalls_at = rng.random_range(0..40);
    let dies_at = rng.random_range(0..80);
    let loses_answers_at = rng.random::<bool>().then(|| rng.random_range(0..40));
    let call = |&command| Call { command, reply: String::new(), start: usize::MAX, end: 0 };
    let mut calls: Vec<Call> = commands.iter().map(call).collect();
    let began_with_item = race.nodes[0].item.is_some();
    let mut model = Model { value, losses: 0, is_partial: false };
    for step in 0.. {
        let is_running = |index: &usize| !race.sidecars[*index].is_over;
        let running: Vec<usize> = (0..racers).filter(is_running).collect();
        let index = match (running.len(), (racers..racers + 2).find(is_running)) {
            (0, None) => break,
            (0, Some(reader)) => reader,
            (count, _) => running[rng.random_range(0..count)],
        };
        if loss.is_some() && step == evicts_at {
            // A node keeps what it has just been given, unless it has no room for the next write.
            let node = &mut race.nodes[rng.random_range(0..NODES)];
            let is_evicted = node.item.take_if(|item| item.cas == 1 && began_with_item).is_some();
            node.is_full = !is_evicted && loss == Some(Loss::EvictionOrRefusal);
            let may_lack_a_node = network != Network::Whole || loses_answers_at.is_some();
            let has_lost_value = is_evicted && value.is_some() || node.is_full;
            model.losses = (may_lack_a_node && has_lost_value).into();
        }
        if step == stalls_at {
            race.elapsed += Duration::from_millis(rng.random_range(0..400));
        }
        if step == sets_at {
            race.elapsed += Duration::from_micros(1);
            race.take('s');
            let (start, end) = (2 * step, 2 * step);
            calls.push(Call { command: Command::Set, reply: "Stored".into(), start, end });
        }
        calls[index].start = calls[index].start.min(2 * step + 1);
        for _ in 0..rng.random_range(1..=6) {
            race.deliver(index, Some(rng.random_range(0..NODES)), Some(step) == loses_answers_at);
            race.sidecars[index].is_over |= index == killed && race.sidecars[index].reply.is_some();
        }
        if step == dies_at {
            race.sidecars[index].is_over = true;
            race.sidecars[index].reply.get_or_insert("unknown".into());
        }
        if let Some(reply) = race.sidecars[index].reply.as_ref().filter(|_| calls[index].end == 0) {
            (calls[index].reply, calls[index].end) = (reply.clone(), 2 * step + 1);
        }
    }
    (calls, model, race)
}

/// `SHUFFLES` chooses the seeds, as `FROM..TO`.
fn check_seeds(network: Network, loss: Option<Loss>) {
    let seeds = std::env::var("SHUFFLES").unwrap_or("0..40000".into());
    let (from, to) = seeds.split_once("..").expect("SHUFFLES is FROM..TO");
    let is_wrong = |&seed: &u64| {
        let (calls, model, race) = play(seed, network, loss);
        let is_right = is_linearizable(&calls, 0, model);
        if !is_right {
            println!("seed {seed}, from {:?}: {calls:?}", model.value);
            race.print_steps();
        }
        !is_right
    };
    assert_eq!((from.parse().unwrap()..to.parse().unwrap()).filter(is_wrong).count(), 0);
}

#[test]
fn replies_are_those_of_one_memcached_while_a_node_evicts() {
    check_seeds(Network::Whole, Some(Loss::EvictionOrRefusal));
}

#[test]
fn replies_are_those_of_one_memcached_while_a_node_is_dead_and_another_evicts() {
    check_seeds(Network::OneNodeDead, Some(Loss::EvictionOrRefusal));
}

#[test]
fn replies_are_those_of_one_memcached_while_sidecars_reach_different_nodes() {
    check_seeds(Network::Split, None);
}

#[test]
fn replies_are_those_of_one_memcached_while_sidecars_reach_different_nodes_and_one_evicts() {
    check_seeds(Network::Split, Some(Loss::Eviction));
}

#[test]
#[ignore = "a known wrong answer: a replica that drops a new copy can be given an older one"]
fn replies_are_those_of_one_memcached_while_sidecars_reach_different_nodes_and_one_refuses() {
    check_seeds(Network::Split, Some(Loss::EvictionOrRefusal));
}
