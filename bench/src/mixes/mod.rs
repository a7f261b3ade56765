//! What a request costs the proxy and the nodes, in mixes of commands from production caches.

mod shape;
mod talker;

use crate::closed_loop;
use crate::lineup::{COST_HEADINGS, Entry, Lineup, MEMCACHED_PROXY};
use crate::rounds::{Case, round_span, take_turns};
use shape::{SHAPES, Shape, Verb};
use talker::MixTalker;

const CONNECTIONS: u64 = 64;

pub fn run() {
    println!("| mix | subject | requests/s | {COST_HEADINGS} |");
    println!("|---|---|--:|--:|--:|--:|--:|");
    SHAPES.iter().for_each(compare);
}

fn compare(shape: &'static Shape) {
    let lineup = Lineup::start();
    // memcached's proxy sends one node's token to all three.
    let can_run = |entry: &&Entry| entry.name != MEMCACHED_PROXY || shape.weight(Verb::Cas) == 0;
    let entries: Vec<&Entry> = lineup.entries.iter().filter(can_run).collect();
    entries.iter().for_each(|entry| shape.fill(entry.subject.address));

    let span = round_span(1);
    let cases: Vec<Case> = entries.iter().map(|entry| entry.case()).collect();
    let figures = take_turns(&cases, span, |case, round| {
        // Each round has new seeds, or its `add`s would find the keys of the round before.
        let seeds = round * CONNECTIONS..(round + 1) * CONNECTIONS;
        let talkers = seeds.map(|seed| MixTalker::new(shape, seed));
        closed_loop::run(cases[case].subject.address, talkers, move |elapsed| elapsed < span)
    });
    for (entry, one) in entries.iter().zip(figures) {
        let costs = entry.cost_cells(&one);
        println!("| {} | {} | {:.0} | {costs} |", shape.name, entry.name, one.keys_per_second);
    }
}
