//! Keeping each node's address current, and all sidecars on the same machines.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};
use tracing::info;

use super::lookup::Outcome;
use super::marks::{Marks, tell};
use super::roster::Roster;
use super::supervisor::wait_for;
use super::watched::Contact;
use super::{Ledger, Supervisor};
use crate::node::{Address, Endpoint};
use crate::timing::CLAIM_RENEWAL;

/// A lookup that takes longer is reported as failing, and still awaited.
const SLOW_LOOKUP: Duration = Duration::from_secs(2);

impl Supervisor {
    /// Each lookup is a task of its own, and a node has one at a time. So a resolver that hangs
    /// holds up no other node, and its threads do not pile up.
    pub(super) async fn look_up_names(self: &Rc<Self>) {
        loop {
            let next = self.start_due_lookups(&mut self.roster.borrow_mut());
            wait_for(&self.lookups_changed, next).await;
        }
    }

    /// Returns when the next lookup is due.
    fn start_due_lookups(self: &Rc<Self>, roster: &mut Roster) -> Option<Instant> {
        let (now, interval) = (Instant::now(), roster.settings.discovery_interval);
        let later = roster.nodes.values_mut().filter_map(|watched| {
            let due = watched.lookup.due(watched.contact.is_err(), interval, now)?;
            if due > now {
                return Some(due);
            }
            watched.lookup.start(now);
            let (name, address) = (watched.member.name.clone(), watched.member.address.clone());
            let this = self.clone();
            spawn_local(async move { this.look_up(&name, &address).await });
            None
        });
        later.min()
    }

    async fn look_up(&self, name: &str, address: &Address) {
        let host = &address.host;
        let outcome = |answer: io::Result<Vec<Endpoint>>| match answer {
            Ok(endpoints) if endpoints.is_empty() => {
                Outcome::Failed(format!("{host} has no address"))
            }
            Ok(endpoints) => Outcome::Found(endpoints),
            Err(error) => Outcome::Failed(format!("cannot resolve {host}: {error}")),
        };
        let mut lookup = pin!(self.board.dialer.resolve(address));
        let answer = match timeout(SLOW_LOOKUP, &mut lookup).await {
            Ok(answer) => answer,
            Err(_) => {
                let why = format!("{host} did not resolve within {SLOW_LOOKUP:?}");
                self.record_lookup(name, address, Outcome::Slow(why));
                lookup.await
            }
        };
        self.record_lookup(name, address, outcome(answer));
    }

    fn record_lookup(&self, node: &str, address: &Address, outcome: Outcome) {
        let is_news = {
            let roster = &mut *self.roster.borrow_mut();
            let watched = roster.nodes.get_mut(node).filter(|w| w.member.address == *address);
            let Some(watched) = watched else { return };
            let was_failing = watched.lookup.error().is_some();
            watched.lookup.record(outcome);
            match (watched.lookup.error(), watched.lookup.has_address()) {
                (Some(why), false) => watched.contact = Err(Some(why.into())),
                (Some(why), true) if !was_failing => info!(node, "{why}; its last address stays"),
                (None, _) if was_failing => info!(node, "its name resolves again"),
                _ => {}
            }
            let is_failing = watched.lookup.error().is_some();
            let has_moved = !watched.moved
                && watched.last_socket().is_some_and(|socket| !watched.lookup.leads_to(socket));
            if has_moved {
                info!(node, "its name has moved to another address");
                roster.follow_move(node, self.board.clock.now());
            }
            has_moved || is_failing || was_failing
        };
        if is_news {
            self.update(|_| ());
        }
        self.wake_watchers();
    }

    /// Keeps this sidecar's claims fresh for as long as the machines that they replaced still
    /// answer, and leaves them there too, for sidecars that reach no other.
    pub(super) fn announce_moves(&self) {
        let Roster { nodes, ledger, .. } = &mut *self.roster.borrow_mut();
        for (name, watched) in nodes {
            watched.former.take_if(|former| former.is_over());
            let machine = watched.contact.as_ref().ok().and_then(Contact::machine);
            let (Some(former), Some(machine)) = (&mut watched.former, machine) else { continue };
            let Some(last) = ledger.claim(name).filter(|c| c.machine.process == machine.process)
            else {
                continue;
            };
            if former.told_at.is_some_and(|at| at.elapsed() < CLAIM_RENEWAL) {
                continue;
            }
            former.told_at = Some(Instant::now());
            let (claim, mut note) = (last.renewed(), Ledger::default());
            ledger.stake(name, claim);
            note.stake(name, claim);
            let link = former.link.0.clone();
            spawn_local(async move {
                tell(&link, &Marks::default(), &note, &Bytes::from(note.encode())).await
            });
        }
    }
}
