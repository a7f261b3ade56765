//! The mark in which sidecars leave their time for each other.

use crate::clock::Timestamp;

/// The true time is no earlier when it is read, unless its writer's time was ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    pub time: Timestamp,
    pub source: Source,
}

/// Where its writer has its time from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Its host's clock, which the nodes confirm.
    Host,
    /// The nodes, other sidecars, or its host's clock as it was before a jump.
    Derived,
}

impl Beacon {
    pub fn encode(self) -> String {
        format!("{} {}", self.time.0, if self.source == Source::Host { "host" } else { "derived" })
    }

    pub fn decode(mark: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(mark).ok()?.split(' ');
        let time = Timestamp(words.next()?.parse().ok()?);
        let source = if words.next()? == "host" { Source::Host } else { Source::Derived };
        Some(Self { time, source })
    }
}
