//! One look at a key's replicas, and the conditional writes that rest on it.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::copy::{Copy, Entry, bare_ttl, ttl_of};
use super::fate::Trace;
use super::survey::{Fix, Seat, Survey};
use super::version::{Ballot, Version};
use super::{Engine, Mark, Peer, Peers};
use crate::cluster::{Replica, Role};
use crate::node::{Answer, Asked, Command, Condition, Found, Patience, Want, Write};
use crate::protocol::{Failure, Key, Ttl};
use crate::timing::{DEPOSED_MARK_TTL, READ_VALIDITY};

#[derive(Clone, Debug, Default)]
pub struct Look {
    /// Do without a slow replica if a majority can be had.
    pub hedged: bool,
    /// How long a client has been waiting, if one is.
    pub waited: Option<Duration>,
    /// Do not count as a use of the item.
    pub quiet: bool,
    /// Read the flush mark afresh.
    pub recheck_flushes: bool,
    /// Nodes that have refused the item, by name, and why. They count as unreachable.
    pub refusals: Vec<(String, Failure)>,
}

pub struct Round<'a> {
    engine: &'a Engine,
    key: &'a Key,
    pub peers: Rc<Peers>,
    pub survey: Survey,
    /// Replicas that could not be reached.
    pub absent: Vec<usize>,
    /// Replicas that were too slow to wait for.
    pub skipped: usize,
    /// A replica's connection was replaced before it answered, and it can be asked again.
    pub interrupted: bool,
    pub refusals: Vec<(String, Failure)>,
}

/// A conditional write that is on its way to a seat.
struct Put {
    seat: usize,
    copy: Option<Copy>,
    ttl: Ttl,
    answer: Asked,
}

impl<'a> Round<'a> {
    pub async fn look(engine: &'a Engine, key: &'a Key, look: &Look) -> Self {
        let (peers, now) = (engine.peers(), engine.now());
        let view = &peers.view;
        let replicas = view.replicas(key);
        let open = |replica: &Replica| {
            let refused = |peer: &Peer| look.refusals.iter().any(|(n, _)| *n == peer.node.name);
            peers.open(replica.node).filter(|peer| !refused(peer))
        };
        let prompt = replicas.iter().filter(|replica| {
            view.nodes[replica.node].trust.is_full()
                && open(replica).is_some_and(|peer| !peer.link.is_lagging())
        });
        let can_spare = prompt.count() >= view.majority();
        let hedged =
            look.hedged && can_spare && replicas.iter().all(|replica| replica.role == Role::Steady);
        // An update takes several round trips, so a node that answers each just in time could
        // hold it for many timeouts. Such a node counts as unreachable for as long as it lags.
        let shuns = |peer: &Peer| {
            let Some(waited) = look.waited else { return false };
            let overdue = peer.shunned.get() || waited >= view.settings.timeout;
            peer.shunned.set(overdue && can_spare && peer.link.is_lagging());
            peer.shunned.get()
        };
        let patience = if hedged { Patience::Hedge } else { Patience::Wait };
        let want = if look.quiet { Want::EverythingQuietly } else { Want::Everything };

        let (mut asked, mut absent, mut skipped) = (Vec::new(), Vec::new(), 0);
        for replica in replicas.iter().copied() {
            match open(&replica) {
                None => absent.push(replica.node),
                Some(peer) if hedged && peer.link.is_lagging() => skipped += 1,
                Some(peer) if shuns(peer) => absent.push(replica.node),
                Some(peer) => {
                    if look.recheck_flushes {
                        engine.check_flushes(peer, now);
                    }
                    engine.check_flushes_if_due(peer, now);
                    asked.push((replica, peer.link.ask_with(Command::Get(key, want), patience)));
                }
            }
        }
        let (mut seats, mut refusals) = (Vec::with_capacity(asked.len()), Vec::new());
        let mut interrupted = false;
        for (replica, answer) in asked {
            let seat = |found| Seat::new(replica, view.nodes[replica.node].trust, found, now);
            match answer.await {
                Answer::Done(found) => seats.push(seat(Some(found))),
                Answer::No => seats.push(seat(None)),
                Answer::Late => skipped += 1,
                Answer::Refused(failure) => {
                    refusals.push((view.nodes[replica.node].node.name.clone(), failure));
                    absent.push(replica.node);
                }
                Answer::Lost | Answer::Stats(_) => {
                    interrupted |= peers.open(replica.node).is_some();
                    absent.push(replica.node);
                }
            }
        }
        // A ballot dated after a delayed flush shows that its time has come on some clock.
        let latest = seats.iter().map(|seat| seat.promised().time).fold(now, Ord::max);
        let survey = Survey::new(seats, engine.floor(latest), now);
        Self { engine, key, peers, survey, absent, skipped, interrupted, refusals }
    }

    /// Spares the updates that are queued behind this one the nodes that kept it waiting.
    pub fn shun_lagging(&self) {
        let peers = (0..self.survey.seats.len()).filter_map(|seat| self.peer(seat));
        peers.for_each(|peer| peer.shunned.set(peer.link.is_lagging()));
    }

    /// Whether enough replicas have answered for a client to be.
    pub fn has_quorum(&self) -> bool {
        let seats = &self.survey.seats;
        self.peers.view.has_quorum(self.key, |node| seats.iter().any(|s| s.replica.node == node))
    }

    pub fn hold(&self) -> Duration {
        self.peers.view.hold(!self.absent.is_empty())
    }

    fn peer(&self, seat: usize) -> Option<&Rc<Peer>> {
        self.peers.open(self.survey.seats[seat].replica.node)
    }

    fn is_current(&self) -> bool {
        self.engine.now().since(self.survey.now) < READ_VALIDITY
    }

    /// Writes `entry` as the winner's successor, on the arbiter alone; one is chosen if there is
    /// none. Returns what was written, or may have been.
    pub async fn advance(&mut self, entry: Entry) -> Option<Trace> {
        // A read that missed the winner meanwhile would be followed by hits on its successor.
        if !entry.is_gone(self.survey.now) {
            self.spread(&self.survey.slipping(), false).await.then_some(())?;
        }
        let arbiter = match self.survey.arbiter() {
            Some(seat) => seat,
            None => self.claim().await?,
        };
        let ballot = self.survey.top();
        self.gather_promises(ballot).await?;

        let base = self.survey.winner.as_ref();
        let [newest, second, third, _] = base.map_or([0; 4], |base| base.tags);
        let copy = Copy {
            version: Version { ballot, count: self.survey.newest().count.saturating_add(1) },
            promised: ballot,
            arbiter: true,
            fanout: 0,
            tags: [self.engine.random(), newest, second, third],
            entry,
        };
        let put = self.put(arbiter, copy.clone())?;
        let taken = self.finish(put).await;
        if taken == Some(true) {
            self.survey.winner = Some(copy.clone());
        }
        (taken != Some(false)).then(|| Trace::of(&copy, taken.is_some()))
    }

    /// Makes the first replica the arbiter of a new ballot. Sidecars that see the same replicas
    /// race for the same one, so only one of them gets further.
    async fn claim(&mut self) -> Option<usize> {
        let ballot = self.survey.next_ballot(self.engine.random());
        let put = self.put(0, Copy { arbiter: true, ..self.promising(0, ballot) })?;
        self.finish(put).await?.then_some(0)
    }

    /// Shuts out earlier arbiters. Each promise is conditional, so the winner stays the winner.
    async fn gather_promises(&mut self, ballot: Ballot) -> Option<()> {
        let (mut puts, nothing) = (Vec::new(), Bytes::new());
        for (index, seat) in self.survey.seats.iter().enumerate() {
            let earlier = seat.promised();
            if earlier == ballot {
                continue;
            }
            if earlier.time == ballot.time {
                let mark = Write::mark(Condition::Always, DEPOSED_MARK_TTL.into(), &nothing);
                let command = Command::Set(&Mark::Deposed(earlier).key(), mark);
                self.peer(index)?.link.send(command, None, 0, Patience::Wait);
            }
            puts.push(self.put(index, self.promising(index, ballot))?);
        }
        self.finish_all(puts).await.then_some(())
    }

    fn promising(&self, seat: usize, promised: Ballot) -> Copy {
        match &self.survey.seats[seat].copy {
            Some(copy) => Copy { promised, arbiter: false, ..copy.clone() },
            None => Copy::placeholder(promised, self.survey.now),
        }
    }

    /// Whether any replica says that this ballot's arbiter was just replaced.
    pub async fn was_deposed(&self, ballot: Ballot) -> bool {
        let key = Mark::Deposed(ballot).key();
        let peers = (0..self.survey.seats.len()).filter_map(|seat| self.peer(seat));
        let asked: Vec<Asked> =
            peers.map(|p| p.link.ask(Command::Get(&key, Want::Flags))).collect();
        let answers = futures_util::future::join_all(asked).await;
        answers.iter().any(|answer| matches!(answer, Answer::Done(_)))
            || !answers.contains(&Answer::No)
    }

    /// Carries out `fixes`, and tells whether all went through.
    pub async fn spread(&mut self, fixes: &[(usize, Fix)], repairing: bool) -> bool {
        let mut puts = Vec::with_capacity(fixes.len());
        for &(seat, fix) in fixes {
            let put = match fix {
                Fix::Write => self.put_winner(seat),
                Fix::Remove => self.remove(seat),
                Fix::Prolong => {
                    self.survey.seats[seat].copy.clone().and_then(|c| self.put(seat, c))
                }
            };
            if let Some(peer) = self.peer(seat).filter(|_| repairing) {
                peer.node.count_repair();
            }
            puts.extend(put);
        }
        (puts.len() == fixes.len()) & self.finish_all(puts).await
    }

    fn put_winner(&self, seat: usize) -> Option<Put> {
        let winner = self.survey.winner.as_ref()?;
        let holders = self.survey.seats.iter().filter(|seat| seat.version() == winner.version);
        let bare = holders.filter_map(|seat| seat.found.as_ref()).find(|found| {
            winner.is_foreign() && Copy::decode_own(found.flags, found.value.clone()).is_none()
        });
        // A foreign value is passed on as it is.
        let Some(bare) = bare else { return self.put(seat, winner.relayed()) };
        let ttl = bare_ttl(bare, self.survey.now);
        self.send(seat, winner.clone(), bare.flags, ttl, &[], &bare.value)
    }

    fn put(&self, seat: usize, copy: Copy) -> Option<Put> {
        let (now, held) = (self.survey.now, &self.survey.seats[seat]);
        let mut ttl = copy.entry.node_ttl(now, self.hold(), !self.absent.is_empty());
        // A copy that is rewritten in place may be covering a write that another sidecar's
        // replica missed.
        let kept_for = held.found.as_ref().and_then(|found| found.ttl);
        if let Some(left) =
            kept_for.filter(|_| ttl != Ttl::FOREVER && held.version() == copy.version)
        {
            ttl.0 = ttl.0.max(ttl_of(left.into(), now).0);
        }
        let (header, body) = (copy.header(), copy.entry.value.clone());
        let fingerprint = copy.version.fingerprint();
        self.send(seat, copy, fingerprint, ttl, header.as_bytes(), &body)
    }

    fn send(
        &self,
        seat: usize,
        copy: Copy,
        flags: u32,
        ttl: Ttl,
        header: &[u8],
        body: &Bytes,
    ) -> Option<Put> {
        let peer = self.peer(seat).filter(|_| self.is_current())?;
        let condition = Condition::as_seen(self.survey.seats[seat].found.as_ref().map(|f| f.cas));
        let write = Write { condition, flags, ttl, header, body };
        Some(Put {
            seat,
            copy: Some(copy),
            ttl,
            answer: peer.link.ask(Command::Set(self.key, write)),
        })
    }

    fn remove(&self, seat: usize) -> Option<Put> {
        let command = Command::Delete(self.key, Some(self.survey.seats[seat].found.as_ref()?.cas));
        Some(Put {
            seat,
            copy: None,
            ttl: Ttl::FOREVER,
            answer: self.peer(seat)?.link.ask(command),
        })
    }

    /// Whether the node took the write, or `None` if that cannot be known.
    async fn finish(&mut self, put: Put) -> Option<bool> {
        let seat = &mut self.survey.seats[put.seat];
        let node = &self.peers.view.nodes[seat.replica.node].node;
        match put.answer.await {
            Answer::Done(Found { cas, .. }) => {
                let ttl = u32::try_from(put.ttl.0).ok().filter(|&ttl| ttl != 0);
                seat.found = put.copy.is_some().then(|| Found { cas, ttl, ..Found::default() });
                seat.copy = put.copy;
                return Some(true);
            }
            Answer::No => node.count_conflict(),
            Answer::Refused(failure) => self.refusals.push((node.name.clone(), failure)),
            _ => return None,
        }
        Some(false)
    }

    async fn finish_all(&mut self, puts: Vec<Put>) -> bool {
        let mut all = true;
        for put in puts {
            all &= self.finish(put).await == Some(true);
        }
        all
    }
}
