//! Whether a client that holds memory has stopped sending or reading.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Sleep, sleep};

pub const STALL: Duration = Duration::from_secs(2);
/// In that time a client has to move one part in this many of what it holds, so that a byte now
/// and then does not keep a megabyte.
const PARTS: usize = 8;

#[derive(Default)]
pub struct StallWatch {
    /// Runs while the connection waits for its client.
    timer: Option<Pin<Box<Sleep>>>,
    /// The bytes that were sent or received since it started.
    moved: usize,
}

impl StallWatch {
    #[inline]
    pub fn note_moved(&mut self, bytes: usize) {
        self.moved = self.moved.saturating_add(bytes);
    }

    /// True once for each [`STALL`] in which the client has moved too little. `held` is 0 while it
    /// is not the client that the connection waits for.
    #[inline]
    pub fn has_stalled(&mut self, held: usize, cx: &mut Context<'_>) -> bool {
        if held == 0 {
            self.timer = None;
            return false;
        }
        let mut has_stalled = false;
        while self.timer.as_mut().is_none_or(|timer| timer.as_mut().poll(cx).is_ready()) {
            has_stalled |= self.timer.is_some() && self.moved < held.div_ceil(PARTS);
            self.timer = Some(Box::pin(sleep(STALL)));
            self.moved = 0;
        }
        has_stalled
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trickle_is_a_stall_and_waiting_for_others_is_not() {
        let cx = &mut Context::from_waker(Waker::noop());
        for (moved, held_meanwhile, expected) in
            [(0, 8000, true), (999, 8000, true), (1000, 8000, false), (0, 0, false)]
        {
            let mut watch = StallWatch::default();
            assert!(!watch.has_stalled(8000, cx));
            watch.note_moved(moved);
            assert!(!watch.has_stalled(held_meanwhile, cx));
            sleep(2 * STALL).await;
            assert_eq!(watch.has_stalled(8000, cx), expected, "{moved} bytes");
        }
    }
}
