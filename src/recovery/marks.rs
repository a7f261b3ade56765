//! Reading the marks on the nodes, and giving each node the facts that it lacks.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::flush::merge_flush_mark;
use super::probe::stats;
use super::report::Contents;
use super::{Ledger, Supervisor};
use crate::clock::Timestamp;
use crate::cluster::Flushes;
use crate::node::{Answer, Asked, Command, Condition, Found, Link, Options, Want, Write};
use crate::protocol::Ttl;
use crate::replication::Mark;
use crate::timing::LEDGER_POLL;

/// Every fact is written to every node, so a few of them tell all.
const NODES_PER_POLL: usize = 5;
/// Appended lines may take this much more room than their facts need.
const LEDGER_SLACK: usize = 4096;
const MAX_REWRITES: usize = 4;

/// What a node says of its own completeness.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filled {
    /// When the data that it was filled from began.
    pub origin: Timestamp,
    /// Zero, unless it could not be given the keys from before this time.
    pub whole_since: Timestamp,
    /// When it began to stand for its name, or zero after a flush. Another node may have done so
    /// since.
    pub at: Timestamp,
}

impl Filled {
    pub fn write(self, link: &Link) -> Asked {
        let body = format!("{} {} {}", self.origin.0, self.whole_since.0, self.at.0).into();
        link.ask(Command::Set(
            &Mark::Filled.key(),
            Write::mark(Condition::Always, Ttl::FOREVER, &body),
        ))
    }

    fn decode(stored: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(stored).ok()?.split(' ');
        let mut time = || words.next()?.parse().ok().map(Timestamp);
        Some(Self { origin: time()?, whole_since: time()?, at: time()? })
    }
}

/// One node's marks, as they were last read.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    pub filled: Option<Filled>,
    pub flushes: Flushes,
    pub read_at: Timestamp,
    pub ledger: Rc<Ledger>,
    ledger_cas: Option<u64>,
    ledger_len: usize,
}

/// Fetches the ledger only if it has changed since the `last` reading.
pub async fn read_marks(link: &Link, last: Option<Marks>, now: Timestamp) -> Option<Marks> {
    let get = |mark: Mark, want| link.ask(Command::Get(&mark.key(), want));
    let mut marks = Marks { read_at: now, ..last.unwrap_or_default() };
    let cas = found(get(Mark::Ledger, Want::Cas).await)?.map(|ledger| ledger.cas);
    let changed = cas.is_none() || cas != marks.ledger_cas;
    let ledger = changed.then(|| get(Mark::Ledger, Want::Everything));
    let (flushes, filled) =
        (get(Mark::Flushes, Want::FlagsAndValue), get(Mark::Filled, Want::FlagsAndValue));
    if let Some(ledger) = ledger {
        let stored = found(ledger.await)?;
        marks.ledger_cas = stored.as_ref().map(|stored| stored.cas);
        let text = stored.map(|stored| stored.value).unwrap_or_default();
        (marks.ledger, marks.ledger_len) = (Rc::new(Ledger::decode(&text)), text.len());
    }
    marks.flushes = found(flushes.await)?.map(|f| Flushes::decode(&f.value)).unwrap_or_default();
    marks.filled = found(filled.await)?.and_then(|filled| Filled::decode(&filled.value));
    Some(marks)
}

/// The item or its absence; `None` if the node did not say.
pub fn found(answer: Answer) -> Option<Option<Found>> {
    match answer {
        Answer::Done(found) => Some(Some(found)),
        Answer::No => Some(None),
        _ => None,
    }
}

impl Supervisor {
    pub(super) async fn exchange_marks(&self) {
        loop {
            let interval = self.roster.borrow().settings.health_interval.min(LEDGER_POLL);
            let urgent = timeout(interval, self.board.read_marks.notified()).await.is_ok();
            self.poll(urgent).await;
            self.renew_debts();
            self.announce_moves();
            self.gossip().await;
        }
    }

    /// Reads the marks of `all` nodes, or of a few and of those that are due a probe or are
    /// being filled.
    pub(super) async fn poll(&self, all: bool) {
        let (started, view) = (self.board.clock.now(), self.board.view());
        let polls: Vec<_> = {
            let roster = self.roster.borrow();
            let contacts: Vec<_> = roster.contacts().collect();
            let first = self.engine.context.random::<u32>() as usize % contacts.len().max(1);
            let is_filling = |generation| {
                let mut filling = view.nodes.iter().filter(|node| node.trust.whole_since.is_none());
                filling.any(|node| node.route.as_ref().is_some_and(|r| r.generation == generation))
            };
            let polls = contacts.iter().enumerate().filter_map(|(index, contact)| {
                let generation = contact.route.generation;
                let probe = all || contact.probed_at.elapsed() >= roster.settings.health_interval;
                let drawn = (index + first) % contacts.len() < NODES_PER_POLL;
                let (link, marks) = (contact.link.0.clone(), contact.marks.clone());
                (probe || drawn || is_filling(generation))
                    .then(|| self.poll_node(generation, link, marks, probe))
            });
            polls.collect()
        };
        let answered = join_all(polls).await.iter().any(Option::is_some);
        self.update(|_| ());
        if answered {
            self.board.set_marks_read_at(started);
        }
    }

    async fn poll_node(
        &self,
        generation: u64,
        link: Rc<Link>,
        last: Marks,
        probe: bool,
    ) -> Option<()> {
        let flushes_before = self.roster.borrow_mut().contact_mut(generation)?.contents.flushes;
        let mut probed = None;
        if probe {
            let (probed_at, latency) = (Instant::now(), self.ping(&link).await?);
            let (general, settings) = (link.ask(Command::Stats), link.ask(Command::Settings));
            probed = stats(general.await).zip(stats(settings.await)).map(|(general, settings)| {
                (probed_at, latency, Contents::new(&general), Options::new(&settings))
            });
        }
        let (known, was_filled) = (last.ledger.clone(), last.filled);
        let mut marks = read_marks(&link, Some(last), self.board.clock.now()).await?;
        // A link never outlives its node's process. With no flush, the mark was only evicted.
        if let (Some(filled), None) = (was_filled, marks.filled) {
            let flushes = Contents::new(&*stats(link.ask(Command::Stats).await)?).flushes;
            if flushes.is_some() && flushes == flushes_before {
                filled.write(&link).await;
                marks.filled = was_filled;
            }
        }
        let mut roster = self.roster.borrow_mut();
        if !Rc::ptr_eq(&known, &marks.ledger) {
            roster.ledger.merge(&marks.ledger);
        }
        roster.flushes = roster.flushes.merge(marks.flushes);
        let contact = roster.contact_mut(generation)?;
        contact.marks = marks;
        if let Some(probed) = probed {
            (contact.probed_at, contact.latency, contact.contents, contact.options) = probed;
        }
        Some(())
    }

    /// Gives each node what it lacked when it was last read. Returns whether any has it all now.
    pub(super) async fn gossip(&self) -> bool {
        let writes: Vec<_> = {
            let roster = self.roster.borrow();
            let (ledger, flushes) = (Rc::new(roster.ledger.clone()), roster.flushes);
            let whole = Bytes::from(ledger.encode());
            let writes = roster.contacts().map(|contact| {
                let (link, marks) = (contact.link.0.clone(), contact.marks.clone());
                let (generation, ledger, whole) =
                    (contact.route.generation, ledger.clone(), whole.clone());
                async move {
                    let told = tell(&link, &marks, &ledger, &whole).await;
                    if marks.flushes.merge(flushes) != marks.flushes {
                        merge_flush_mark(&link, flushes).await;
                    }
                    if told
                        && let Some(contact) = self.roster.borrow_mut().contact_mut(generation)
                        && contact.marks.ledger_cas == marks.ledger_cas
                    {
                        // Saves telling it twice. The next reading shows what it really holds.
                        Rc::make_mut(&mut contact.marks.ledger).merge(&ledger);
                    }
                    told
                }
            });
            writes.collect()
        };
        join_all(writes).await.contains(&true)
    }
}

/// Appends what the node lacks of `ledger`, which any number of sidecars can do at once, or
/// replaces a ledger that has grown long with the `whole` of ours.
pub async fn tell(link: &Link, marks: &Marks, ledger: &Ledger, whole: &Bytes) -> bool {
    let write = async |condition, body: &Bytes| {
        let write = Write::mark(condition, Ttl::FOREVER, body);
        matches!(link.ask(Command::Set(&Mark::Ledger.key(), write)).await, Answer::Done(_))
    };
    if marks.ledger_len > 2 * whole.len() + LEDGER_SLACK
        && write(Condition::as_seen(marks.ledger_cas), whole).await
    {
        return true;
    }
    let news = Bytes::from(ledger.beyond(&marks.ledger).encode());
    if news.is_empty() || write(Condition::Append, &news).await {
        return true;
    }
    // The node has no ledger, or has moved it to disk, where extstore cannot append to it.
    for _ in 0..MAX_REWRITES {
        let stored = link.ask(Command::Get(&Mark::Ledger.key(), Want::Everything)).await;
        let Some(stored) = found(stored) else { return false };
        let held = stored.as_ref().map_or(&[][..], |stored| &stored.value);
        let news = ledger.beyond(&Ledger::decode(held)).encode();
        let body = Bytes::from([held, news.as_bytes()].concat());
        let as_seen = Condition::as_seen(stored.map(|stored| stored.cas));
        if write(as_seen, &body).await || write(Condition::Append, whole).await {
            return true;
        }
    }
    false
}
