//! Sharing facts with other sidecars. The `exchange` reads each node's marks (`node_marks`), and
//! gives it those that it lacks. A `lease` leaves a background job to one sidecar.

pub(crate) mod exchange;
pub(crate) mod lease;
pub(crate) mod node_marks;
