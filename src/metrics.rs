//! Counts of what was served. Each worker writes its own, so counting takes no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::status::Latencies;

/// Upper bounds of the latency buckets; a last bucket holds all that was slower.
pub const LATENCY_BOUNDS: [Duration; 12] = {
    let micros: [u64; 12] =
        [100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000];
    let mut bounds = [Duration::ZERO; 12];
    let mut i = 0;
    while i < micros.len() {
        bounds[i] = Duration::from_micros(micros[i]);
        i += 1;
    }
    bounds
};

#[inline]
fn bucket_of(took: Duration) -> usize {
    LATENCY_BOUNDS.iter().take_while(|&&bound| took > bound).count()
}

/// Latencies that any thread may add to.
#[derive(Debug, Default)]
pub struct Histogram {
    counts: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    nanos: AtomicU64,
}

impl Histogram {
    #[inline]
    pub fn note(&self, took: Duration) {
        self.counts[bucket_of(took)].fetch_add(1, Relaxed);
        self.nanos.fetch_add(took.as_nanos() as u64, Relaxed);
    }

    pub fn latencies(&self) -> Latencies {
        Latencies {
            bounds_seconds: LATENCY_BOUNDS.iter().map(Duration::as_secs_f64).collect(),
            counts: self.counts.iter().map(|count| count.load(Relaxed)).collect(),
            sum_seconds: Duration::from_nanos(self.nanos.load(Relaxed)).as_secs_f64(),
        }
    }
}

/// Declares a fieldless enum with `ALL` and a snake-case `name` for each variant.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type { $($variant),* }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    };
}

named! {
    /// What a request did, whichever protocol it came in. A `get` counts once per key.
    Command {
        Get = "get",
        Touch = "touch",
        Set = "set",
        Add = "add",
        Replace = "replace",
        Append = "append",
        Prepend = "prepend",
        Cas = "cas",
        Incr = "incr",
        Decr = "decr",
        Delete = "delete",
        Flush = "flush_all",
    }
}

named! {
    /// How a request ended. A store that succeeds is a hit; one whose condition fails is refused.
    Outcome {
        Hit = "hit",
        Miss = "miss",
        Refused = "refused",
        Error = "error",
    }
}

named! {
    Event {
        ConnectionOpened = "connections_opened",
        ConnectionClosed = "connections_closed",
        ConnectionRejected = "connections_rejected",
        HandshakeFailed = "tls_handshakes_failed",
        LoginAccepted = "logins_accepted",
        LoginRefused = "logins_refused",
        BytesRead = "read_bytes",
        BytesWritten = "written_bytes",
        BadRequest = "bad_requests",
        SlowRequest = "slow_requests",
        ValueTooLarge = "values_too_large",
        ValueWithoutRoom = "values_without_room",
        MemoryWait = "client_memory_waits",
        MemoryStall = "client_memory_stalls",
        CoalescedRead = "coalesced_reads",
        CombinedUpdate = "combined_updates",
        ReservedUpdate = "reserved_updates",
        EarlyWrite = "early_writes",
        HedgedRead = "hedged_reads",
        NearCacheHit = "near_cache_hits",
        NearCacheMiss = "near_cache_misses",
        NearCacheEviction = "near_cache_evictions",
        LoadFound = "loads_found",
        LoadNotFound = "loads_not_found",
        LoadFailed = "loads_failed",
        LoadShed = "loads_shed",
        ForwardedRequest = "migration_forwarded_requests",
        ImportedKey = "migration_imported_keys",
        MirroredWrite = "migration_mirrored_writes",
    }
}

/// Written by one thread, read by any.
#[derive(Debug, Default)]
struct Counter(AtomicU64);

impl Counter {
    #[inline]
    fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

#[derive(Debug, Default)]
struct CommandCounters {
    outcomes: [Counter; Outcome::ALL.len()],
    latency: [Counter; LATENCY_BOUNDS.len() + 1],
    nanos: Counter,
}

/// One worker's counters.
#[derive(Debug, Default)]
pub struct Meter {
    commands: [CommandCounters; Command::ALL.len()],
    events: [Counter; Event::ALL.len()],
}

impl Meter {
    #[inline]
    pub fn served(&self, command: Command, outcome: Outcome, took: Duration) {
        let counters = &self.commands[command as usize];
        counters.outcomes[outcome as usize].add(1);
        counters.latency[bucket_of(took)].add(1);
        counters.nanos.add(took.as_nanos() as u64);
    }

    #[inline]
    pub fn count(&self, event: Event) {
        self.add(event, 1);
    }

    #[inline]
    pub fn add(&self, event: Event, amount: usize) {
        self.events[event as usize].add(amount as u64);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CommandTotals {
    outcomes: [u64; Outcome::ALL.len()],
    /// Requests in each bucket of `LATENCY_BOUNDS`; not cumulative.
    pub latency: [u64; LATENCY_BOUNDS.len() + 1],
    pub time: Duration,
}

impl CommandTotals {
    pub fn ended(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize]
    }

    pub fn requests(&self) -> u64 {
        self.outcomes.iter().sum()
    }
}

/// The sum of every worker's counters.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    commands: [CommandTotals; Command::ALL.len()],
    events: [u64; Event::ALL.len()],
}

impl Totals {
    pub fn of<'a>(meters: impl IntoIterator<Item = &'a Meter>) -> Self {
        fn accumulate(totals: &mut [u64], counters: &[Counter]) {
            totals.iter_mut().zip(counters).for_each(|(sum, c)| *sum += c.0.load(Relaxed));
        }
        let mut totals = Self::default();
        for meter in meters {
            accumulate(&mut totals.events, &meter.events);
            for (sum, counters) in totals.commands.iter_mut().zip(&meter.commands) {
                accumulate(&mut sum.outcomes, &counters.outcomes);
                accumulate(&mut sum.latency, &counters.latency);
                sum.time += Duration::from_nanos(counters.nanos.0.load(Relaxed));
            }
        }
        totals
    }

    pub fn command(&self, command: Command) -> &CommandTotals {
        &self.commands[command as usize]
    }

    pub fn event(&self, event: Event) -> u64 {
        self.events[event as usize]
    }

    /// The requests that may have changed a key.
    pub fn writes(&self) -> u64 {
        let writes = Command::ALL.iter().filter(|&&command| command != Command::Get);
        writes.map(|&command| self.command(command).requests()).sum()
    }

    pub fn open_connections(&self) -> u64 {
        self.event(Event::ConnectionOpened).saturating_sub(self.event(Event::ConnectionClosed))
    }
}
