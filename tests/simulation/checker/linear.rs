//! Searches for an order of one key's calls that explains every reply.
//!
//! It walks the history once and keeps every world that is still possible. A call is put into a
//! world's order no sooner than some reply needs it (Lowe's just-in-time linearization).

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::Verdict;
use super::model::{Model, State};
use crate::history::{Call, History, Input};

/// Each call of unknown outcome multiplies the worlds, so a few dozen on one key would fill memory.
const MAX_WORLDS: usize = 500_000;

/// How much of the search is made. An order that a narrow search finds is an order all the same.
#[derive(Clone, Copy)]
struct Breadth {
    /// Calls of unknown outcome that take effect between two replies.
    unknown: usize,
    /// Worlds that are kept after each reply.
    worlds: usize,
}

/// Tried in turn. Only the last can show that there is no order.
const BREADTHS: [Breadth; 4] = [
    Breadth { unknown: 0, worlds: 1000 },
    Breadth { unknown: 1, worlds: 1000 },
    Breadth { unknown: 3, worlds: 1000 },
    Breadth { unknown: usize::MAX, worlds: usize::MAX },
];

#[derive(Clone)]
struct World {
    state: State,
    /// The calls in progress that have taken effect, as sorted indexes.
    done: Vec<usize>,
    /// The same for calls of unknown outcome, which stay in progress for long.
    spent: Vec<usize>,
}

/// The `loose_reads` need no place in the order, but clients use the tokens that they show.
pub fn check<'a>(
    calls: &[&'a Call],
    loose_reads: &[&'a Call],
    history: &'a History,
) -> Verdict<'a> {
    let mut verdict = Ok(());
    for breadth in BREADTHS {
        verdict = search(calls, loose_reads, history, breadth);
        if verdict.is_ok() {
            break;
        }
    }
    verdict
}

fn search<'a>(
    calls: &[&'a Call],
    loose_reads: &[&'a Call],
    history: &'a History,
    breadth: Breadth,
) -> Verdict<'a> {
    let mut events = Vec::new();
    for (index, call) in calls.iter().enumerate() {
        events.push((call.start, index));
        events.extend((!call.is_unknown()).then_some((call.end, index)));
    }
    events.sort();

    let mut search = Search {
        calls,
        model: Model::new(calls, loose_reads, history),
        last_effects: calls.iter().map(|call| history.last_effect(call)).collect(),
        is_late_flush: calls.iter().map(|call| history.is_late_flush(call)).collect(),
        open: Vec::new(),
        unknown: Vec::new(),
        breadth,
    };
    let mut worlds = vec![World { state: State::default(), done: Vec::new(), spent: Vec::new() }];
    for (moment, index) in events {
        let call = calls[index];
        if call.is_unknown() {
            search.unknown.push(index);
        } else if moment == call.start {
            search.open.push(index);
        } else {
            search.retire(&mut worlds, moment.time);
            let Some(next) = search.finish(&worlds, index, moment.time) else {
                return Err((call, "undecided: there are too many orders to try".into()));
            };
            if next.is_empty() {
                let states: Vec<_> = worlds.iter().take(4).map(|world| &world.state).collect();
                return Err((
                    call,
                    format!("no order explains it; the key held one of {states:?}"),
                ));
            }
            worlds = next;
            search.open.retain(|&other| other != index);
            if !search
                .open
                .iter()
                .chain(&search.unknown)
                .any(|&i| search.model.overlaps_flush(calls[i]))
            {
                worlds.iter_mut().for_each(|world| world.state.doomed = None);
            }
        }
    }
    Ok(())
}

struct Search<'a, 'b> {
    calls: &'b [&'a Call],
    model: Model<'a>,
    last_effects: Vec<Duration>,
    is_late_flush: Vec<bool>,
    open: Vec<usize>,
    unknown: Vec<usize>,
    breadth: Breadth,
}

impl Search<'_, '_> {
    /// Drops the calls of unknown outcome that can no longer take effect. A flush may have done so
    /// with no reply to show it yet.
    fn retire(&mut self, worlds: &mut Vec<World>, now: Duration) {
        let oldest = self.open.iter().map(|&open| self.calls[open].start.time).min().unwrap_or(now);
        let over = self.unknown.extract_if(.., |&mut index| self.last_effects[index] < oldest);
        for index in over.collect::<Vec<_>>() {
            let call = self.calls[index];
            for mut world in std::mem::take(worlds) {
                world.spent.retain(|&other| other != index);
                if call.input == Input::Flush && self.last_effects[index] > call.end.time {
                    let flushed = self.model.step(&world.state, call, now).into_iter();
                    worlds.extend(flushed.map(|state| World { state, ..world.clone() }));
                }
                worlds.push(world);
            }
        }
    }

    /// The worlds that follow from `worlds` in which the call `ending` has taken effect, unless
    /// there are too many.
    fn finish(&self, worlds: &[World], ending: usize, now: Duration) -> Option<Vec<World>> {
        let mut queue: VecDeque<(World, usize)> =
            worlds.iter().map(|world| (world.clone(), 0)).collect();
        let mut visited = Visited::default();
        let mut finished = Vec::new();
        let mut tried = 0;
        while let Some((world, unknown)) = queue.pop_front() {
            tried += 1;
            if tried + queue.len() > MAX_WORLDS {
                return None;
            }
            if !visited.insert(&world) {
                continue;
            }
            if let Ok(at) = world.done.binary_search(&ending) {
                let mut world = world.clone();
                world.done.remove(at);
                finished.push(world);
                if !self.is_late_flush[ending] {
                    continue;
                }
            }
            for index in self.candidates(&world) {
                let call = self.calls[index];
                let unknown = unknown + usize::from(call.is_unknown());
                if unknown > self.breadth.unknown {
                    continue;
                }
                for state in self.model.step(&world.state, call, now) {
                    let (done, spent) = (world.done.clone(), world.spent.clone());
                    let mut next = World { state, done, spent };
                    let taken = if call.is_unknown() { &mut next.spent } else { &mut next.done };
                    if let Err(at) = taken.binary_search(&index) {
                        taken.insert(at, index);
                    }
                    queue.push_back((next, unknown));
                }
            }
        }
        finished.sort_by_key(|world| world.spent.len());
        let mut visited = Visited::default();
        finished.retain(|world| visited.insert(world));
        finished.truncate(self.breadth.worlds);
        Some(finished)
    }

    fn candidates(&self, world: &World) -> Vec<usize> {
        let calls = self.calls;
        let mut chosen: Vec<usize> = Vec::new();
        for &index in self.open.iter().filter(|index| !world.done.contains(index)) {
            if chosen.iter().all(|&earlier| calls[earlier].connection != calls[index].connection) {
                chosen.push(index);
            }
        }
        // Unknown calls that ask the same can stand in for each other, so the oldest will do.
        let known = chosen.len();
        for &index in self.unknown.iter().filter(|index| !world.spent.contains(index)) {
            if chosen[known..].iter().all(|&earlier| calls[earlier].input != calls[index].input) {
                chosen.push(index);
            }
        }
        // A flush that sidecars hear of too late can also remove what follows its first effect.
        let begun = world.done.iter().chain(&world.spent);
        chosen.extend(begun.filter(|&&index| self.is_late_flush[index]));
        chosen
    }
}

#[derive(Default)]
struct Visited(HashMap<(State, Vec<usize>), Vec<Vec<usize>>>);

impl Visited {
    /// False if an equal world was seen that has all the same unknown calls left to spend.
    fn insert(&mut self, world: &World) -> bool {
        let seen = self.0.entry((world.state.clone(), world.done.clone())).or_default();
        let covers = |spent: &Vec<usize>| spent.iter().all(|index| world.spent.contains(index));
        let new = !seen.iter().any(covers);
        if new {
            seen.push(world.spent.clone());
        }
        new
    }
}
