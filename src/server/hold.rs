//! Whether replies wait for the next one, so that they leave in one write.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use super::order::Access;
use super::pipeline::Slot;
use crate::clock::Timestamp;
use crate::hot::Pace;

/// Updates of one kind that came together end together as a rule, but one may lose race after race.
const WAIT_FOR_UPDATE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Hold {
    /// When the request of the last reply came, and its kind.
    last: Option<(Timestamp, Access)>,
    /// Runs while replies wait for an update.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Hold {
    #[inline]
    pub fn note_reply(&mut self, slot: &Slot) {
        self.last = Some((slot.received, slot.access));
    }

    /// `next` is the first request that has no reply yet, if there are replies that could wait.
    #[inline]
    pub fn waits_for(&mut self, next: Option<&Slot>, cx: &mut Context<'_>) -> bool {
        let waits = match next.zip(self.last) {
            Some((next, (received, _))) if next.received != received => false,
            Some((next, _)) if next.pace == Pace::Prompt => true,
            Some((next, (_, access))) if next.is_update() && next.access == access => {
                let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(WAIT_FOR_UPDATE)));
                timer.as_mut().poll(cx).is_pending()
            }
            _ => false,
        };
        if !waits {
            self.timer = None;
        }
        waits
    }
}
