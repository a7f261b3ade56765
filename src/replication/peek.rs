//! What a `get` would find, learnt without repairing the key or counting as a use of it.

use super::copy::{Copy, Entry};
use super::engine::{NO_MAJORITY, NO_NODE};
use super::round::{Look, Round};
use super::{Engine, Outline};
use crate::node::{Answer, Command, Want};
use crate::protocol::{Failure, Key, Listed};

impl Engine {
    /// The item under `key`, for a list in which it is called `name`.
    pub async fn peek(
        &self,
        key: &Key,
        name: Key,
        outline: Outline,
    ) -> Result<Option<Listed>, Failure> {
        let copy = match outline {
            Outline::Missing => return Ok(None),
            Outline::Same { fingerprint, .. } => self.agreed_copy(key, fingerprint).await,
            Outline::Unsettled { .. } => None,
        };
        let copy = match copy {
            Some(copy) => Some(copy),
            None => self.winning_copy(key).await?,
        };
        let now = self.now();
        let live =
            copy.filter(|c| c.entry.is_live(now) && c.version.ballot.time >= self.floor(now));
        Ok(live.map(|Copy { entry: Entry { value, flags, token, expires, .. }, .. }| Listed {
            key: name,
            size: value.len(),
            flags,
            token,
            expires,
        }))
    }

    /// One replica is enough, as long as it still has the copy that all had.
    async fn agreed_copy(&self, key: &Key, fingerprint: u32) -> Option<Copy> {
        let peers = self.peers();
        let peer = peers.view.replicas(key).iter().find_map(|replica| peers.open(replica.node))?;
        self.check_flushes_if_due(peer, self.now());
        match peer.link.ask(Command::Get(key, Want::EverythingQuietly)).await {
            Answer::Done(found) => Copy::decode_own(fingerprint, found.value),
            _ => None,
        }
    }

    async fn winning_copy(&self, key: &Key) -> Result<Option<Copy>, Failure> {
        let round = Round::look(self, key, &Look { quiet: true, ..Look::default() }).await;
        if round.has_quorum() {
            Ok(round.survey.winner)
        } else {
            Err(if round.survey.seats.is_empty() { NO_NODE } else { NO_MAJORITY })
        }
    }
}
