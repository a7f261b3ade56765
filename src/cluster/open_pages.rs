//! Which pages of this sidecar's journal on one node still name an unfinished write.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::clock::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageNumber(pub usize);

/// The limits on requests in progress also limit this.
#[derive(Debug, Default)]
pub struct OpenPages {
    /// By number. `None` for a page that is free.
    opened_at: Vec<Option<Timestamp>>,
    free: BinaryHeap<Reverse<PageNumber>>,
}

impl OpenPages {
    /// Takes the lowest free number. So the pages that matter have no gaps between them, and a
    /// reader can stop where they end.
    pub fn open(&mut self, now: Timestamp) -> PageNumber {
        let Reverse(number) = self.free.pop().unwrap_or_else(|| {
            self.opened_at.push(None);
            Reverse(PageNumber(self.opened_at.len() - 1))
        });
        self.opened_at[number.0] = Some(now);
        number
    }

    pub fn close(&mut self, number: PageNumber) {
        self.opened_at[number.0] = None;
        self.free.push(Reverse(number));
    }

    /// How many pages have ever been open at once. The node keeps them all.
    pub fn count(&self) -> usize {
        self.opened_at.len()
    }

    /// When the oldest open page was opened.
    pub fn oldest(&self) -> Option<Timestamp> {
        self.opened_at.iter().flatten().copied().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_page_is_used_next() {
        let mut pages = OpenPages::default();
        let numbers = [10, 11, 12].map(|time| pages.open(Timestamp(time)));
        pages.close(numbers[0]);
        pages.close(numbers[2]);
        assert_eq!(pages.oldest(), Some(Timestamp(11)));
        assert_eq!([13, 14, 15].map(|time| pages.open(Timestamp(time)).0), [0, 2, 3]);
        (0..4).for_each(|number| pages.close(PageNumber(number)));
        assert_eq!(pages.oldest(), None);
    }
}
