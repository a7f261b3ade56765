//! Going through every key that the nodes hold.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::gate::Gate;
use crate::listing::{NO_ROOM, gather};
use crate::protocol::{Failure, Key};

const PAGE: usize = 1024;
const KEYS_AT_ONCE: usize = 64;

/// The keys are named as on the nodes, and include marks. The first failure ends the walk.
pub async fn for_each_stored_key(
    gate: &Gate,
    visit: impl AsyncFn(Key) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut keys = gather(&gate.engine.context).await?;
    loop {
        let page = keys.take(PAGE).map_err(|_| NO_ROOM)?;
        if page.is_empty() {
            return Ok(());
        }
        let page = stream::iter(page).map(Ok);
        page.try_for_each_concurrent(KEYS_AT_ONCE, |entry| visit(entry.key)).await?;
    }
}
