//! The same seeded commands go to memquorum and to one memcached, and must get the same replies.
//!
//! `DIFFERENTIAL_SEEDS=FIRST..END` runs other seeds. The memcached that the nodes run
//! is the reference; a recent one is also sent the flags that older ones lack.

mod binary;
mod dice;
mod meta;
mod migration;
mod peer;
mod text;

use std::env;

use dice::Dice;
use peer::{Command, Peer};

use crate::rig::{Memcached, Proxy};

const BATCHES: usize = 150;
/// memcached pads a counter that got shorter, unless something holds the item just then: one of
/// these threads, or a reply that has not been sent.
const UNDISTURBED: &[&str] = &["-o", "no_lru_maintainer,no_lru_crawler"];

fn batch(dice: &mut Dice, generate: fn(&mut Dice) -> Command) -> Vec<Command> {
    let mut batch: Vec<Command> = (0..dice.pick(&[1, 1, 3, 8])).map(|_| generate(dice)).collect();
    let mut held = false;
    batch.retain(|command| {
        held |= command.wire.is_retrieval();
        !(held && command.wire.is_arithmetic())
    });
    batch
}

fn compare(generators: &[fn(&mut Dice) -> Command]) {
    let nodes = Memcached::cluster(3);
    compare_with(&Proxy::start(&nodes, ""), generators, "0..6");
}

fn compare_with(proxy: &Proxy, generators: &[fn(&mut Dice) -> Command], seeds: &str) {
    let mut reference = Memcached::with_args("reference", UNDISTURBED);
    let version = reference.client().ask("version");
    let patch: u32 = version.split('.').nth(2).unwrap().parse().unwrap();
    // Such a release spells meta replies wrongly: a miss lacks its opaque, for one.
    if patch < 18 {
        reference = Memcached::installed("reference", UNDISTURBED);
    }
    let recent = patch >= 45;
    let seeds = env::var("DIFFERENTIAL_SEEDS").unwrap_or_else(|_| seeds.to_owned());
    let (first, end) = seeds.split_once("..").expect("DIFFERENTIAL_SEEDS is FIRST..END");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut dice = Dice::new(seed, recent);
        let (mut ours, mut theirs) = (Peer::new(proxy.address), Peer::new(reference.address));
        let mut history = String::new();
        for _ in 0..BATCHES {
            let generate = dice.pick(generators);
            let batch = batch(&mut dice, generate);
            let (got, wanted) = (ours.run(&batch), theirs.run(&batch));
            history += &format!("{batch:#?}\n");
            assert!(
                got == wanted,
                "{history}seed {seed}\nmemquorum: {got:#?}\nmemcached: {wanted:#?}"
            );
            history += &format!("{wanted:?}\n");
        }
    }
}

#[test]
fn text_replies_are_those_of_one_memcached() {
    compare(&[text::command]);
}

#[test]
fn meta_replies_are_those_of_one_memcached() {
    compare(&[meta::command]);
}

#[test]
fn binary_replies_are_those_of_one_memcached() {
    compare(&[binary::command]);
}

#[test]
fn the_three_protocols_see_each_others_items_as_on_one_memcached() {
    compare(&[text::command, meta::command, binary::command]);
}
