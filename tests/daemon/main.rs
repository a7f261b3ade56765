//! Tests of the real binary against real memcached processes, one module per topic.

mod clients;
mod clocks;
mod diagnosis;
mod differential;
mod failures;
mod format_1;
mod format_2;
mod greedy_clients;
mod hot_keys;
mod listing;
mod majority;
mod memory_budget;
mod migration;
mod node_errors;
mod order;
mod origins;
mod recording;
mod recovery;
mod refills;
mod releases;
mod replacing;
mod replication;
pub mod rig;
mod round_trips;

mod admin;
mod auth;
mod cli;
mod dashboard;
mod discovery;
mod listeners;
mod monitoring;
mod signals;
mod startup;
mod tls;
