//! Tests of the real binary against real memcached processes, one module per topic.

pub mod rig;
