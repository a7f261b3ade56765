//! The tables that each pool has its own of. Those at the top of the file are the default pool's.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::settings::{Reads, Replicas, Settings, Writes};
use super::source::{Source, SourceTable};
use super::values::{MINUTE, Time, list, pool_name, prefixes, username};
use crate::node::Member;
use crate::node::auth::Auth;
use crate::node::tls::Tls;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct PoolTable {
    #[serde(deserialize_with = "pool_name")]
    pub name: String,
    #[serde(default, deserialize_with = "prefixes")]
    pub prefixes: Vec<String>,
    #[serde(default)]
    pub replication: Replication,
    pub tls: Option<NodeTls>,
    pub auth: Option<NodeAuth>,
    #[serde(default, rename = "source", deserialize_with = "list")]
    pub sources: Vec<SourceTable>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Replication {
    pub replicas: Replicas,
    pub reads: Reads,
    pub writes: Writes,
    /// The operator's choice, if there is one.
    pub require_majority: Option<bool>,
    #[serde(with = "Time::<1, MINUTE>")]
    pub timeout: Duration,
}

impl Default for Replication {
    fn default() -> Self {
        let Settings { replicas, reads, writes, timeout, .. } = Settings::default();
        Self { replicas, reads, writes, require_majority: None, timeout }
    }
}

impl Replication {
    /// One copy has no majority to protect, so that is a plain cache unless the operator objects.
    pub fn requires_majority(&self) -> bool {
        self.require_majority.unwrap_or(self.replicas != Replicas::Count(1))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct NodeTls {
    pub enabled: bool,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl Default for NodeTls {
    fn default() -> Self {
        Self { enabled: true, ca_file: None, cert_file: None, key_file: None }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct NodeAuth {
    #[serde(deserialize_with = "username")]
    pub username: String,
    pub password_file: PathBuf,
}

/// All that it takes to run one pool.
#[derive(Clone, Debug, PartialEq)]
pub struct PoolConfig {
    /// Of real nodes. With none, the embedded nodes run.
    pub sources: Vec<Source>,
    pub tls: Option<Tls>,
    pub auth: Option<Auth>,
    pub settings: Settings,
}

impl PoolConfig {
    pub fn static_members(&self) -> impl Iterator<Item = &Member> {
        self.sources.iter().flat_map(Source::static_members)
    }
}
