//! The one round trip of a read: one replica gives the value, the rest of a majority confirm it.
//! If one of them stalls, the read is *hedged*: another is asked, and the first to agree count.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::audit::{Auditor, Hit};
use super::choice::{Candidate, Lead, candidates};
use crate::clock::Timestamp;
use crate::config::Reads;
use crate::consensus::copy::Copy;
use crate::consensus::ring::RingIndex;
use crate::consensus::tally::{Tally, Verdict};
use crate::consensus::transaction::Access;
use crate::consensus::view::{Role, View};
use crate::metrics::Event;
use crate::node::{Answer, Command, Found, Listener, Patience, Want};
use crate::pool::context::Context;
use crate::pool::peers::Peers;
use crate::pool::plain::is_outage;
use crate::pool::responder::Responder;
use crate::pool::update::driver;
use crate::protocol::{Key, Reply};
use crate::timing::{FLUSH_POLL, READ_SHARED_FOR};

/// Each holds a value from every replica, of a size that is not known beforehand.
const RESOLVES_AT_ONCE: usize = 32;
/// An answer's id is the read's place in the table. Above that is its replica's place in `asked`.
const PLACE_BITS: u32 = 32;
/// One read in so many may be hedged, so that hedges cannot feed an overload.
const READS_PER_HEDGE: u32 = 32;
/// The hedges that a worker starts with, and the most that it can save up for one stall.
const FIRST_HEDGES: u32 = 8;
const MOST_HEDGES: u32 = 256;
/// Many clients ask for a token with every read, and never use one. So reads prepare for a `cas`
/// only on a worker that has had one this lately.
const CAS_EXPECTED_FOR: Duration = Duration::from_secs(60);
/// A `cas` takes one round trip if the read before it has asked every replica. So many reads may do
/// that for each `cas`, and so many can be saved up.
const FULL_READS_PER_CAS: u32 = 4;
const MOST_FULL_READS: u32 = 256;

pub struct Reader {
    context: Rc<Context>,
    reads: RefCell<Slab<Read>>,
    resolves: Semaphore,
    auditor: Rc<Auditor>,
    /// In reads.
    hedge_credit: Cell<u32>,
    cas_expected_until: Cell<Timestamp>,
    full_reads: Cell<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ReadId(u32);

/// What the client will get of the item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFor {
    Value,
    /// Its token too, so a `cas` may follow.
    Token,
    /// Nothing. The sidecar acts on it, so it asks a majority whatever `reads` says.
    Sidecar,
}

struct Read {
    key: Key,
    /// `None` once it is answered.
    responder: Option<Responder>,
    /// Other requests that share it.
    joined: Vec<Responder>,
    /// The batch in which it goes out.
    batch: u64,
    started: Timestamp,
    peers: Rc<Peers>,
    asked: SmallVec<[RingIndex; 4]>,
    /// The answers that are still to come, and a resolve. It keeps its place until they are over.
    outstanding: usize,
    lead: Lead,
    is_for_client: bool,
    /// `None` once it is answered or being resolved.
    tally: Option<Tally>,
}

impl Reader {
    pub fn new(context: Rc<Context>) -> Rc<Self> {
        Rc::new(Self {
            auditor: Auditor::new(context.clone()),
            context,
            reads: RefCell::default(),
            resolves: Semaphore::new(RESOLVES_AT_ONCE),
            hedge_credit: Cell::new(FIRST_HEDGES * READS_PER_HEDGE),
            cas_expected_until: Cell::default(),
            full_reads: Cell::new(0),
        })
    }

    pub fn note_cas(&self, now: Timestamp) {
        self.cas_expected_until.set(now + CAS_EXPECTED_FOR);
        self.full_reads.update(|reads| (reads + FULL_READS_PER_CAS).min(MOST_FULL_READS));
    }

    pub fn read(
        self: &Rc<Self>,
        key: Key,
        read_for: ReadFor,
        responder: Responder,
        now: Timestamp,
    ) -> ReadId {
        let peers = self.context.peers();
        peers.measure(now);
        self.hedge_credit.set((self.hedge_credit.get() + 1).min(MOST_HEDGES * READS_PER_HEDGE));
        let expects_cas = read_for == ReadFor::Token
            && now < self.cas_expected_until.get()
            && peers.view.settings.reads == Reads::Majority;
        let mut reads = self.reads.borrow_mut();
        let entry = reads.vacant_entry();
        let id = entry.key();
        let read = entry.insert(Read {
            key,
            responder: Some(responder),
            joined: Vec::new(),
            batch: self.context.batch(),
            started: now,
            peers: peers.clone(),
            asked: SmallVec::new(),
            outstanding: 0,
            lead: if expects_cas { Lead::Arbiter } else { Lead::Nearest },
            is_for_client: read_for != ReadFor::Sidecar,
            tally: None,
        });
        self.ask_quorum(id, read, read_for, &peers);
        if read.outstanding == 0 {
            self.resolve(id, read);
        }
        ReadId(id as u32)
    }

    /// Shares a read of the same key, if nothing of it has been sent: one that has could miss a
    /// write that was acknowledged since.
    #[inline]
    pub fn share(
        &self,
        id: ReadId,
        key: &Key,
        responder: Responder,
        now: Timestamp,
    ) -> Result<(), Responder> {
        match self.reads.borrow_mut().get_mut(id.0 as usize) {
            Some(read)
                if read.batch == self.context.batch()
                    && read.key == *key
                    && read.responder.is_some()
                    && now.distance(read.started) < READ_SHARED_FOR =>
            {
                read.joined.push(responder);
                Ok(())
            }
            _ => Err(responder),
        }
    }

    /// Asks none, unless enough replicas can be taken at their word.
    #[inline]
    fn ask_quorum(self: &Rc<Self>, id: usize, read: &mut Read, read_for: ReadFor, peers: &Peers) {
        let (view, key, now) = (&*peers.view, &read.key, read.started);
        if view.rings.len() > 1
            && (view.replicas(key).iter().any(|replica| replica.role != Role::Steady)
                || !view.has_quorum(key, |node| peers.open(node).is_some()))
        {
            return;
        }
        if self.context.is_view_outdated(now) || self.context.flushes_for(key).holds(now, now) {
            return;
        }
        let is_one_enough = view.settings.reads == Reads::One && read_for != ReadFor::Sidecar;
        let wanted = if is_one_enough { 1 } else { view.majority() };
        // A whole batch has one turn, so that its reads share as few writes as they can.
        let candidates = candidates(peers, key, read.lead, read.batch);
        if candidates.len() < wanted.max(view.quorum) {
            return;
        }
        let has_spare = candidates.get(wanted).is_some_and(|spare| !spare.lags());
        let patience = if has_spare { Patience::Hedge } else { Patience::Wait };
        let tally = read.tally.insert(Tally::new(wanted, view.layout().copies));
        let (mut want, rest, asked) = match read.lead {
            Lead::Nearest => (Want::FlagsAndValue, Want::Flags, wanted),
            Lead::Arbiter => (Want::Everything, Want::AllButValue, self.widen(&candidates, wanted)),
        };
        tally.await_hits(asked);
        for candidate in candidates.iter().take(asked) {
            self.ask(id, read, candidate, want, patience, now);
            want = rest;
        }
    }

    /// How many replicas a read that prepares for a `cas` asks. It does without those that are
    /// further.
    fn widen(&self, candidates: &[Candidate], wanted: usize) -> usize {
        let Some(left) = self.full_reads.get().checked_sub(1) else { return wanted };
        self.full_reads.set(left);
        let tier = |candidate: &Candidate| candidate.peer.distance.get().tier;
        let furthest = candidates.iter().take(wanted).map(tier).max();
        let is_near = |it: &&Candidate| !it.peer.is_avoided() && Some(tier(it)) <= furthest;
        wanted + candidates.iter().skip(wanted).take_while(is_near).count()
    }

    #[inline(always)]
    fn ask(
        self: &Rc<Self>,
        id: usize,
        read: &mut Read,
        &Candidate { place, peer, .. }: &Candidate,
        want: Want,
        patience: Patience,
        now: Timestamp,
    ) {
        let want = match want {
            _ if read.peers.fence_limit(place, &read.key) == 0 => want,
            Want::Flags => Want::FlagsAndCas,
            Want::AllButValue => want,
            _ => Want::Everything,
        };
        let id = read.next_answer(id, place);
        peer.flush_check.send_if_due(&peer.link, now);
        peer.link.send(Command::Get(&read.key, want), Some(self.clone()), id, patience);
    }

    /// Asks the best replica that has not been asked, and tells whether there was one.
    #[cold]
    fn ask_another(self: &Rc<Self>, id: usize, read: &mut Read, want: Want) -> bool {
        // Under a newer view, the others may no longer be trusted.
        let peers = self.context.peers();
        if !Rc::ptr_eq(&peers, &read.peers) {
            return false;
        }
        let candidates = candidates(&peers, &read.key, Lead::Nearest, read.batch);
        // The read keeps its place until every answer has come, even after its client has gone on.
        let is_free = |Candidate { place, peer, .. }: &&Candidate| {
            !read.asked.contains(place)
                && !peer.link.is_backed_up()
                && (want == Want::Flags || !peer.is_witness.get())
        };
        let Some(next) = candidates.iter().find(is_free) else { return false };
        self.ask(id, read, next, want, Patience::Wait, self.context.now());
        true
    }

    /// The copy on which the replicas agree, if it can be taken as it is.
    #[inline(always)]
    fn agreed_copy(&self, read: &mut Read) -> Option<Copy> {
        let (fingerprint, stored) = read.tally.as_mut()?.take_item();
        let Read { key, started: now, peers, asked, .. } = read;
        // Equal flags say nothing of foreign values, so those are always compared in full.
        let copy = Copy::decode_own(fingerprint, stored)?;
        if !stands_as_it_is(&copy, key, &peers.view, &self.context, *now) {
            return None;
        }
        if asked.len() < peers.view.layout().copies {
            let asked = std::array::from_fn(|nth| *asked.get(nth).unwrap_or(&asked[0]));
            self.auditor.note(Hit { key: key.clone(), fingerprint, asked });
        }
        Some(copy)
    }

    #[cold]
    fn resolve(self: &Rc<Self>, id: usize, read: &mut Read) {
        (read.tally, read.outstanding) = (None, read.outstanding + 1);
        let (reader, key, arrived) = (self.clone(), read.key.clone(), read.started);
        let may_miss = read.is_for_client && read.peers.view.settings.is_plain_cache();
        tokio::task::spawn_local(async move {
            let is_unsound = || may_miss && !reader.context.peers().has_sound_copy(&key);
            let release = |reply| Self::reply(reader.reads.borrow_mut(), id, reply);
            if is_unsound() {
                return release(Reply::NotFound);
            }
            while reader.context.flushes_for(&key).holds(arrived, reader.context.now()) {
                sleep(FLUSH_POLL).await;
            }
            let _permit = reader.resolves.acquire().await;
            let reply = driver::resolve(&reader.context, &key).await;
            // It may have waited for the ledger, and learned from that what its node has missed.
            let is_miss = may_miss && is_outage(&reply) || is_unsound();
            release(if is_miss { Reply::NotFound } else { reply });
        });
    }

    /// Gives the clients their reply, and counts an answer or a resolve as over.
    #[inline(always)]
    fn reply(mut reads: RefMut<Slab<Read>>, id: usize, reply: Reply) {
        let read = &mut reads[id];
        read.tally = None;
        let (responder, joined) = (read.responder.take(), std::mem::take(&mut read.joined));
        Self::release(&mut reads, id);
        drop(reads);
        match responder {
            Some(responder) if joined.is_empty() => responder.complete(reply),
            first => {
                for responder in first.into_iter().chain(joined) {
                    responder.complete(reply.clone());
                }
            }
        }
    }

    #[inline(always)]
    fn release(reads: &mut Slab<Read>, id: usize) {
        reads[id].outstanding -= 1;
        if reads[id].outstanding == 0 {
            reads.remove(id);
        }
    }

    /// Takes one replica's answer. `None` if the read is settled, or being resolved.
    #[inline(always)]
    fn count(&self, read: &mut Read, place: RingIndex, answer: &mut Answer) -> Option<Verdict> {
        if read.lead == Lead::Arbiter {
            self.remember(read, place, answer);
        }
        let tally = read.tally.as_mut()?;
        Some(match answer {
            Answer::Done(found) if found.cas < read.peers.fence_limit(place, &read.key) => {
                Verdict::Differ
            }
            Answer::Done(found) => tally.count_hit(found),
            Answer::No => tally.count_miss(),
            Answer::Late => {
                self.context.meter.count(Event::HedgedRead);
                Verdict::Differ
            }
            Answer::Refused(_) | Answer::Stats(_) | Answer::Lost => Verdict::Differ,
        })
    }

    /// Also counts an answer as over.
    #[inline(always)]
    fn act_on(self: &Rc<Self>, verdict: Verdict, mut reads: RefMut<Slab<Read>>, id: usize) {
        let read = &mut reads[id];
        match verdict {
            Verdict::Open if read.outstanding > 1 => {}
            // The replicas that have been asked so far may have evicted the key.
            Verdict::Open if self.ask_another(id, read, Want::Flags) => {}
            Verdict::Miss => return Self::reply(reads, id, Reply::NotFound),
            Verdict::Hit if let Some(copy) = self.agreed_copy(read) => {
                let (key, now) = (&read.key, read.started);
                let is_flushed =
                    copy.version.ballot.time < self.context.flushes_for(key).floor(now);
                if is_flushed || !copy.entry.is_live(now) {
                    return Self::reply(reads, id, Reply::NotFound);
                }
                self.context.note_key(key, Access::Read, now);
                return Self::reply(reads, id, Reply::Item(copy.entry.into_item(now)));
            }
            Verdict::Open | Verdict::Differ | Verdict::Hit => self.resolve(id, read),
        }
        Self::release(&mut reads, id);
    }

    /// Keeps what a `cas` will need for its fast round.
    fn remember(&self, Read { key, peers, started, .. }: &Read, place: RingIndex, answer: &Answer) {
        if let Answer::Done(item @ Found { cas: 1.., .. }) = answer
            && let Some(peer) = peers.trusted(place).filter(|peer| !peer.is_witness.get())
        {
            self.context.recent.borrow_mut().note_read(key, peer.route.generation, item, *started);
        }
    }
}

/// Whether a copy on which the replicas agree needs no closer look at them.
#[inline(always)]
pub(super) fn stands_as_it_is(
    copy: &Copy,
    key: &Key,
    view: &View,
    context: &Context,
    now: Timestamp,
) -> bool {
    !copy.is_header_only
        && !copy.is_provisional()
        && !copy.entry.has_just_expired(now)
        && !copy.is_misdated(context.horizon(now))
        && !view.predates_move(key, copy.version.ballot.time)
        && context.flushes_for(key).under_way_until(now).is_none()
}

impl Read {
    /// Counts on an answer from one more replica, and returns that answer's id.
    #[inline]
    fn next_answer(&mut self, id: usize, place: RingIndex) -> u64 {
        let nth = self.asked.len() as u64;
        self.asked.push(place);
        self.outstanding += 1;
        id as u64 | nth << PLACE_BITS
    }
}

impl Listener for Reader {
    fn answered(self: Rc<Self>, id: u64, mut answer: Answer) {
        let (id, nth) = (id as u32 as usize, (id >> PLACE_BITS) as usize);
        let mut reads = self.reads.borrow_mut();
        let Some(read) = reads.get_mut(id) else { return };
        match self.count(read, read.asked[nth], &mut answer) {
            Some(verdict) => self.act_on(verdict, reads, id),
            None => Self::release(&mut reads, id),
        }
    }

    fn stalled(self: Rc<Self>, id: u64) {
        let (id, mut reads) = (id as u32 as usize, self.reads.borrow_mut());
        let Some(read) = reads.get_mut(id) else { return };
        if let Some(Verdict::Hit) = read.tally.as_mut().map(|tally| tally.await_hits(0)) {
            // It is released once more than it has answers.
            read.outstanding += 1;
            return self.act_on(Verdict::Hit, reads, id);
        }
        if let Some(tally) = &read.tally
            && let Some(credit) = self.hedge_credit.get().checked_sub(READS_PER_HEDGE)
        {
            let want = if tally.has_value() { Want::Flags } else { Want::FlagsAndValue };
            if self.ask_another(id, read, want) {
                self.hedge_credit.set(credit);
                self.context.meter.count(Event::HedgedRead);
            }
        }
    }
}
