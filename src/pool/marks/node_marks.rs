//! Reading and writing the marks on one node.

use std::rc::Rc;

use bytes::Bytes;
use tokio::time::Instant;

use crate::clock::Timestamp;
use crate::consensus::filled::FilledMark;
use crate::consensus::flushes::Flushes;
use crate::consensus::ledger::Ledger;
use crate::node::{Answer, Asked, Command, Condition, Found, Link, Want, Write};
use crate::pool::keys::Mark;
use crate::pool::membership::contents::Contents;
use crate::protocol::Ttl;

/// Appended lines may take this much more room than their facts need.
const LEDGER_SLACK: usize = 4096;
const MAX_REWRITES: usize = 4;

/// How many of the marks of one kind to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    All,
    /// A few, drawn at random.
    Sample,
}

/// Whether a write of the ledger is known to be on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Confirmed,
    Unconfirmed,
}

/// The node said neither that it has the item nor that it lacks it.
#[derive(Clone, Copy, Debug)]
pub struct Unanswered;

/// One node's marks, as they were last read.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    pub filled: Option<FilledMark>,
    /// `None` also when that mark is only known from its receipt.
    pub filled_cas: Option<u64>,
    pub flushes: Flushes,
    pub read_at: Option<Instant>,
    pub ledger: Rc<Ledger>,
    pub ledger_cas: Option<u64>,
    ledger_len: usize,
}

impl Marks {
    /// Whether both readings found the same stored ledger.
    pub fn has_same_ledger(&self, other: &Self) -> bool {
        self.ledger_cas == other.ledger_cas
    }
}

/// Fetches the ledger only if it has changed since the `last` reading.
pub async fn read_marks(link: &Link, last: Option<Marks>) -> Result<Marks, Unanswered> {
    let get = |mark: Mark, want| link.ask(Command::Get(&mark.key(), want));
    let mut marks = Marks { read_at: Some(Instant::now()), ..last.unwrap_or_default() };
    let ledger = get(Mark::Ledger, Want::FlagsAndCas);
    let get_others = || (get(Mark::Flushes, Want::Everything), get(Mark::Filled, Want::Everything));
    let (mut flushes, mut filled) = get_others();
    let cas = found(ledger.await)?.map(|ledger| ledger.cas);
    if cas.is_none() || cas != marks.ledger_cas {
        let ledger = get(Mark::Ledger, Want::Everything);
        // They must be at least as new as the ledger.
        (flushes, filled) = get_others();
        let stored = found(ledger.await)?;
        marks.ledger_cas = stored.as_ref().map(|stored| stored.cas);
        let text = stored.map(|stored| stored.value).unwrap_or_default();
        (marks.ledger, marks.ledger_len) = (Rc::new(Ledger::decode(&text)), text.len());
    }
    let flushes = found(flushes.await)?.unwrap_or_default();
    marks.flushes = Flushes::decode(&flushes.value);
    let filled = found(filled.await)?;
    marks.filled_cas = filled.as_ref().map(|filled| filled.cas);
    marks.filled =
        filled.and_then(|filled| FilledMark::read(str::from_utf8(&filled.value).ok()?.split(' ')));
    Ok(marks)
}

pub fn write_filled(link: &Link, mark: FilledMark, condition: Condition) -> Asked {
    let body = Bytes::from(mark.to_string());
    link.ask(Command::Set(&Mark::Filled.key(), Write::mark(condition, Ttl::FOREVER, &body)))
}

/// The node's [`Contents::flushes`] now.
pub async fn count_flushes(link: &Link) -> Result<Option<u64>, Unanswered> {
    let (general, settings) = (link.ask(Command::Stats), link.ask(Command::Settings));
    match (general.await, settings.await) {
        (Answer::Stats(general), Answer::Stats(settings)) => {
            Ok(Contents::new(&general, &settings).flushes)
        }
        _ => Err(Unanswered),
    }
}

/// The item that a read found, if there is one.
pub fn found(answer: Answer) -> Result<Option<Found>, Unanswered> {
    match answer {
        Answer::Done(found) => Ok(Some(found)),
        Answer::No => Ok(None),
        _ => Err(Unanswered),
    }
}

/// Appends what the node lacks of `ledger`, which any number of sidecars can do at once, or
/// replaces a ledger with the `whole` of ours if it has grown long or has dates past the `horizon`.
pub async fn write_ledger(
    link: &Link,
    marks: &Marks,
    ledger: &Ledger,
    whole: &Bytes,
    horizon: Timestamp,
) -> Delivery {
    let write = async |condition, body: &Bytes| {
        let write = Write::mark(condition, Ttl::FOREVER, body);
        matches!(link.ask(Command::Set(&Mark::Ledger.key(), write)).await, Answer::Done(_))
    };
    let is_long = marks.ledger_len > 2 * whole.len() + LEDGER_SLACK;
    if (is_long || marks.ledger.latest_date() > horizon)
        && write(Condition::as_seen(marks.ledger_cas), whole).await
    {
        return Delivery::Confirmed;
    }
    let news = Bytes::from(ledger.beyond(&marks.ledger).encode());
    if news.is_empty() || write(Condition::Append, &news).await {
        return Delivery::Confirmed;
    }
    // The node has no ledger, or has moved it to disk, where extstore cannot append to it.
    for _ in 0..MAX_REWRITES {
        let stored = link.ask(Command::Get(&Mark::Ledger.key(), Want::Everything)).await;
        let Ok(stored) = found(stored) else { return Delivery::Unconfirmed };
        let held = stored.as_ref().map_or(&[][..], |stored| &stored.value);
        let news = ledger.beyond(&Ledger::decode(held)).encode();
        let body = Bytes::from([held, news.as_bytes()].concat());
        let as_seen = Condition::as_seen(stored.map(|stored| stored.cas));
        if write(as_seen, &body).await || write(Condition::Append, whole).await {
            return Delivery::Confirmed;
        }
    }
    Delivery::Unconfirmed
}
