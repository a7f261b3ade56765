//! Benchmarks of the release binary against real memcached, on loopback. Run `scripts/bench`.
//!
//! A proxy has one thread and the first core; the nodes and the load share the second. Speeds vary
//! from run to run, so compare only the figures within one.

mod chart;
mod closed_loop;
mod distance;
mod index;
mod lineup;
mod load;
mod memory;
mod mixes;
mod one_copy;
mod open_loop;
mod peers;
mod refill;
#[path = "../../tests/daemon/rig/mod.rs"]
pub mod rig;
mod round_trips;
mod rounds;
mod scale;
mod soak;
mod speed;
mod subject;
mod tail;
mod work;

use std::process::ExitCode;

const BENCHMARKS: [(&str, fn()); 10] = [
    ("speed", speed::run),
    ("mixes", mixes::run),
    ("one-copy", one_copy::run),
    ("round-trips", round_trips::run),
    ("tail", tail::run),
    ("scale", scale::run),
    ("memory", memory::run),
    ("refill", refill::run),
    ("index", index::run),
    ("soak", soak::run),
];

fn main() -> ExitCode {
    let mut names: Vec<String> = std::env::args().skip(1).collect();
    if names.is_empty() {
        names.push("speed".into());
    }
    for name in names {
        let Some((_, run)) = BENCHMARKS.iter().find(|(known, _)| *known == name) else {
            eprintln!("no benchmark {name:?}; there are {:?}", BENCHMARKS.map(|(name, _)| name));
            return ExitCode::FAILURE;
        };
        run();
    }
    ExitCode::SUCCESS
}

/// A number from the environment.
fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}
