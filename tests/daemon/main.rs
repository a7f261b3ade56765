//! Tests of the real binary against real memcached processes, one module per topic.

mod clients;
mod differential;
pub mod rig;

mod admin;
mod cli;
mod discovery;
mod listeners;
mod monitoring;
mod signals;
mod startup;
mod tls;
