//! memquorum and the subjects that it is compared with, each on nodes of its own: twemproxy, one
//! memcached with no proxy and, where `MCPROXY` names a memcached that was built with it,
//! memcached's own proxy.

use std::env;

use crate::peers::Peer;
use crate::rig::{Memcached, Proxy};
use crate::rounds::{Case, Figures};
use crate::subject::{Subject, memquorum, nodes};

pub const MEMCACHED_PROXY: &str = "memcached's proxy";
pub const NO_PROXY: &str = "no proxy";
pub const COST_HEADINGS: &str = "proxy CPU µs | nodes' CPU µs | node commands | to fewest";

pub struct Lineup {
    // The proxies come first, so that they are stopped before their nodes.
    _sidecar: Proxy,
    _peers: Vec<Peer>,
    /// memquorum is the first.
    pub entries: Vec<Entry>,
}

pub struct Entry {
    pub name: &'static str,
    pub subject: Subject,
    nodes: Vec<Memcached>,
}

impl Lineup {
    pub fn start() -> Self {
        let three = nodes(3);
        let (sidecar, subject) = memquorum(&three, "");
        let mut entries = vec![Entry { name: "memquorum", subject, nodes: three }];
        let mut peers = Vec::new();
        let mut add_peer = |name, start: &dyn Fn(&[Memcached]) -> Peer| {
            let three = nodes(3);
            let peer = start(&three);
            entries.push(Entry { name, subject: peer.subject, nodes: three });
            peers.push(peer);
        };
        add_peer("twemproxy", &|nodes| Peer::twemproxy(nodes));
        if let Ok(program) = env::var("MCPROXY") {
            add_peer(MEMCACHED_PROXY, &|nodes| Peer::memcached_proxy(&program, nodes));
        }
        let one = nodes(1);
        let subject = Subject::on_first_core(one[0].pid(), one[0].address);
        entries.push(Entry { name: NO_PROXY, subject, nodes: one });
        Self { _sidecar: sidecar, _peers: peers, entries }
    }
}

impl Entry {
    pub fn case(&self) -> Case<'_> {
        Case { subject: self.subject, nodes: &self.nodes }
    }

    /// What a key costs, as a table's cells under `COST_HEADINGS`.
    pub fn cost_cells(&self, figures: &Figures) -> String {
        let proxy_micros = match self.name {
            NO_PROXY => "-".into(),
            _ => format!("{:.2}", 1e6 / figures.keys_per_cpu_second),
        };
        format!(
            "{proxy_micros} | {:.2} | {:.2} | {:.2}",
            figures.node_micros_per_key,
            figures.node_commands_per_key,
            figures.node_commands_to_fewest,
        )
    }
}
