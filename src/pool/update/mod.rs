//! Updates and repairs. Each key's updates wait in a `queue`. The `driver` runs them as a
//! transaction, and turns its `requests` into commands. `recent` lets them skip a round trip.

pub(crate) mod driver;
pub(crate) mod queue;
pub(crate) mod recent;
pub(crate) mod requests;
pub(crate) mod shared_repairs;
