//! Giving the nodes a key that only an old server has.

use super::both_sides::BothSides;
use super::difference::earliest_expiry;
use super::old::{Dialect, Held, Search, is_placeholder};
use super::shared::Reading;
use crate::consensus::import::{Expiry, Import};
use crate::consensus::transaction::UNKNOWN;
use crate::consensus::update::Update;
use crate::metrics::Event;
use crate::pool::keys::key_on_nodes;
use crate::protocol::{Failure, Item, Reply};

/// What a key holds, once the nodes have had the chance to import it.
#[derive(Debug)]
pub enum Current {
    Item(Item),
    Absent,
    /// The old server's value has no room for a header on the nodes.
    TooLarge,
}

impl Current {
    pub fn item(&self) -> Option<&Item> {
        if let Self::Item(item) = self { Some(item) } else { None }
    }
}

impl BothSides<'_> {
    /// What the key holds, given both sides' answers. `None` if they have to be asked again.
    pub async fn bring_in(
        &self,
        search: &Search,
        on_nodes: Reply,
        reading: &Reading,
    ) -> Result<Option<Current>, Failure> {
        let held = search.chosen.as_ref().filter(|held| !is_placeholder(&held.item));
        match (on_nodes, held) {
            (Reply::Failed(failure), _) => Err(failure),
            (Reply::Item(item), _) => Ok(Some(Current::Item(item))),
            (_, Some(held)) if !reading.state.is_flushed => {
                let current = self.import(self.importing(held, reading)).await?;
                let is_new = matches!(current, Some(Current::Item(_)));
                self.gate.engine.context.meter.add(Event::ImportedKey, is_new.into());
                Ok(current)
            }
            _ => Ok(Some(Current::Absent)),
        }
    }

    /// `None` if the item has to be read again.
    pub async fn import(&self, import: Import) -> Result<Option<Current>, Failure> {
        let (key, update) = (key_on_nodes(self.key.clone()), Update::Import(import.into()));
        match self.gate.engine.apply(key, update).await {
            Reply::Item(item) => Ok(Some(Current::Item(item))),
            Reply::NotFound => Ok(Some(Current::Absent)),
            Reply::Failed(Failure::TooLarge) => Ok(Some(Current::TooLarge)),
            Reply::Failed(failure) if failure != UNKNOWN => Err(failure),
            _ => {
                self.pause().await;
                Ok(None)
            }
        }
    }

    fn importing(&self, Held { dialect, item, .. }: &Held, reading: &Reading) -> Import {
        let read_at = self.gate.engine.context.now() - reading.asked.elapsed();
        let expiry = match dialect {
            Dialect::Classic => Expiry::Assumed(read_at + self.old.settings.assumed_ttl),
            _ => earliest_expiry(item.ttl.map(u64::from), read_at),
        };
        Import { value: item.value.clone(), flags: item.flags, stale: item.stale, expiry, read_at }
    }
}
