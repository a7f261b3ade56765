//! Measuring subjects under load, over several rounds.

use std::time::Duration;

use crate::closed_loop::Served;
use crate::load::Workload;
use crate::rig::Memcached;
use crate::setting;
use crate::subject::Subject;
use crate::work::Work;

/// The fewest node commands with three copies: a majority for a read, and all for a write.
const FEWEST_FOR_READ: usize = 2;
const FEWEST_FOR_WRITE: usize = 3;

#[derive(Clone, Copy)]
pub struct Case<'a> {
    pub subject: Subject,
    /// The nodes whose work is counted.
    pub nodes: &'a [Memcached],
}

/// Medians over the rounds.
#[derive(Clone, Copy)]
pub struct Figures {
    pub keys_per_second: f64,
    pub keys_per_cpu_second: f64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    pub peak_mib: f64,
    pub node_micros_per_key: f64,
    pub node_commands_per_key: f64,
    pub node_commands_to_fewest: f64,
}

struct Round {
    served: Served,
    work: Work,
}

/// Each subject has its own workload, and no node's work is counted.
pub fn measure(loads: &[(Subject, Workload)]) -> Vec<Figures> {
    let span = round_span(2);
    let cases: Vec<Case> = loads.iter().map(|&(subject, _)| Case { subject, nodes: &[] }).collect();
    take_turns(&cases, span, |case, _| loads[case].1.run_for(cases[case].subject.address, span))
}

pub fn round_span(default_seconds: u64) -> Duration {
    Duration::from_secs(setting("ROUND_SECONDS", default_seconds))
}

/// The cases take turns, so that a slow spell of the machine falls on all of them. `load` is given
/// the numbers of the case and of the round, and runs for `span`.
pub fn take_turns(
    cases: &[Case],
    span: Duration,
    load: impl Fn(usize, u64) -> Served,
) -> Vec<Figures> {
    let mut rounds: Vec<Vec<Round>> = cases.iter().map(|_| Vec::new()).collect();
    for round in 0..setting("ROUNDS", 3) {
        for (number, Case { subject, nodes }) in cases.iter().enumerate() {
            let before = Work::so_far(subject.pid, nodes);
            let served = load(number, round);
            let work = Work::so_far(subject.pid, nodes).since(before);
            rounds[number].push(Round { served, work });
        }
    }
    cases.iter().zip(rounds).map(|(case, rounds)| figures(case.subject, &rounds, span)).collect()
}

fn figures(subject: Subject, rounds: &[Round], span: Duration) -> Figures {
    let median = |figure: &dyn Fn(&Served, &Work) -> f64| {
        let mut all: Vec<f64> = rounds.iter().map(|one| figure(&one.served, &one.work)).collect();
        all.sort_by(f64::total_cmp);
        all[all.len() / 2]
    };
    let micros = |percent| median(&|served, _| served.percentile(percent).as_secs_f64() * 1e6);
    let per_key =
        |total: fn(&Work) -> f64| median(&|served, work| total(work) / served.keys as f64);
    Figures {
        keys_per_second: median(&|served, _| served.keys as f64 / span.as_secs_f64()),
        keys_per_cpu_second: median(&|served, work| served.keys as f64 / work.cpu_seconds),
        p50_micros: micros(50),
        p99_micros: micros(99),
        peak_mib: subject.mib("VmHWM"),
        node_micros_per_key: per_key(|work| work.node_cpu_seconds * 1e6),
        node_commands_per_key: per_key(|work| work.node_commands as f64),
        node_commands_to_fewest: median(&|served, work| {
            work.node_commands as f64 / fewest_commands(served) as f64
        }),
    }
}

fn fewest_commands(served: &Served) -> usize {
    (served.keys - served.writes) * FEWEST_FOR_READ + served.writes * FEWEST_FOR_WRITE
}
