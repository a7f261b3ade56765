//! Fewer and fuller turns of a worker's event loop, while its nodes are too busy to keep up.
//!
//! A worker that wakes for every packet spends most of its time in the kernel, and sends the nodes
//! many small packets, which cost them as much. While commands queue at the nodes anyway, it waits a
//! part of that time between turns, as a network card delays its interrupts. With nodes that answer
//! at once it never waits, however far away they are.

use std::cell::{Cell, OnceCell};
use std::time::{Duration, Instant};

use crate::server::Worker;

/// A turn lasts this part of the time for which a command queues at a node. The sleep adds to that
/// time, so with all of it the turns would grow without end.
const PERCENT_OF_QUEUEING: u32 = 66;
const LONGEST_TURN: Duration = Duration::from_millis(1);
/// The kernel adds about this much to any sleep.
const TIMER_SLACK: Duration = Duration::from_micros(50);

thread_local! {
    static WORKER: OnceCell<Worker> = const { OnceCell::new() };
    static TURN_BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Paces the calling thread by this worker's nodes.
pub fn pace_by(worker: &Worker) {
    WORKER.with(|own| drop(own.set(worker.clone())));
}

/// For when the thread's runtime has nothing left to do, before it waits for its sockets.
pub fn end_turn() {
    let queueing = WORKER.with(|worker| worker.get().map(Worker::queueing)).unwrap_or_default();
    if queueing.is_zero() {
        return;
    }
    let spent = TURN_BEGAN.get().map_or(Duration::MAX, |began| began.elapsed());
    if let Some(pause) = pause(queueing, spent) {
        std::thread::sleep(pause);
    }
    TURN_BEGAN.set(Some(Instant::now()));
}

/// How long to sleep, after `spent` of the turn.
fn pause(queueing: Duration, spent: Duration) -> Option<Duration> {
    let turn = LONGEST_TURN.min(queueing * PERCENT_OF_QUEUEING / 100);
    turn.checked_sub(spent)?.checked_sub(TIMER_SLACK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_lasts_a_part_of_the_queueing_and_one_that_took_as_long_has_no_pause() {
        for (queueing, spent, expected) in
            [(70, 0, None), (400, 30, Some(184)), (400, 250, None), (50_000, 100, Some(850))]
        {
            let micros = Duration::from_micros;
            assert_eq!(pause(micros(queueing), micros(spent)), expected.map(micros));
        }
    }
}
