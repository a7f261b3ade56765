//! Points in time, and the clocks that tell them.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

use crate::timing::HORIZON;

/// Nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);

    pub fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1_000_000_000))
    }

    pub fn as_secs(self) -> u64 {
        self.0 / 1_000_000_000
    }

    /// The time that has passed since `earlier`; zero if that is still to come.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The time between the two, whichever came first.
    #[inline]
    pub fn distance(self, other: Self) -> Duration {
        Duration::from_nanos(self.0.abs_diff(other.0))
    }
}

fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}

/// A host's wall clock, which can be wrong and can jump.
#[derive(Clone, Debug)]
pub enum Clock {
    System,
    Simulated(Arc<SteadyClock>),
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        match self {
            Self::System => {
                Timestamp::ZERO + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
            }
            Self::Simulated(clock) => clock.now(),
        }
    }

    /// What it shows at some instant just past. A thread can be held up between reading two clocks,
    /// so this is the quickest of a few tries.
    pub fn sample(&self) -> (Instant, Timestamp) {
        let read = || (Instant::now(), self.now(), Instant::now());
        let quickest = (0..2)
            .map(|_| read())
            .fold(read(), |best, next| if next.2 - next.0 < best.2 - best.0 { next } else { best });
        (quickest.0, quickest.1)
    }
}

/// Follows the monotonic clock, which a simulation can pause, and jumps only when it is set.
#[derive(Debug)]
pub struct SteadyClock {
    started: Instant,
    /// What it would have shown at `started`, as it is set now.
    start: AtomicU64,
}

impl SteadyClock {
    pub fn new(now: Timestamp) -> Self {
        Self { started: Instant::now(), start: AtomicU64::new(now.0) }
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.at(Instant::now())
    }

    #[inline]
    pub fn at(&self, instant: Instant) -> Timestamp {
        Timestamp(self.start.load(Ordering::Relaxed)) + (instant - self.started)
    }

    /// Makes `time` what it showed at that instant.
    pub fn set(&self, instant: Instant, time: Timestamp) {
        self.start.store((time - (instant - self.started)).0, Ordering::Relaxed);
    }
}

/// The time by which a sidecar dates its writes. It runs by itself, and the supervisor sets it to
/// the cluster's time.
#[derive(Debug)]
pub struct SidecarClock {
    pub host: Clock,
    own: SteadyClock,
    is_confirmed: AtomicBool,
}

impl SidecarClock {
    pub fn new(host: Clock) -> Self {
        let (instant, time) = host.sample();
        let own = SteadyClock { started: instant, start: AtomicU64::new(time.0) };
        Self { host, own, is_confirmed: false.into() }
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.own.now()
    }

    pub fn at(&self, instant: Instant) -> Timestamp {
        self.own.at(instant)
    }

    pub fn set(&self, instant: Instant, time: Timestamp, is_confirmed: bool) {
        self.own.set(instant, time);
        self.is_confirmed.store(is_confirmed, Ordering::Release);
    }

    /// Whether most of the clocks that the sidecar can read agree with it.
    #[inline]
    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed.load(Ordering::Acquire)
    }

    /// Any later date was made by a wrong clock. A sidecar whose own time is in doubt judges none.
    #[inline]
    pub fn horizon(&self, now: Timestamp) -> Timestamp {
        if self.is_confirmed() { now + HORIZON } else { Timestamp::MAX }
    }
}
