//! Faults that overlap: of several nodes, of whole zones, of sidecars, and during resizes.

use std::time::Duration;

use rand::prelude::*;
use tokio::time::sleep;
use tracing::info;

use crate::faults::{Director, Fault};
use crate::host::Condition;
use crate::network::Cut;
use crate::plan::NODES;
use crate::random::span;

impl Director {
    /// At most one node loses its data, so every write survives on some replica.
    pub async fn overlapping_faults(&mut self) {
        self.disturb().await;
        // Short lists can shrink the cluster to one node, which must then not be the mortal one.
        let lists_the_living = self.random.random_ratio(1, 4);
        let mortal = (!lists_the_living).then(|| self.draw_member());
        for _ in 0..self.random.random_range(3..=8) {
            self.edge().await;
            match self.random.random_range(0..14) {
                0 | 1 => self.split_into_zones(lists_the_living).await,
                2 | 3 => self.stall_every_node().await,
                4 => self.slow_every_node(),
                5 | 6 => self.resize().await,
                7 => self.upset_sidecars().await,
                8 => self.heal_everything(),
                _ => self.change_one_node(mortal),
            }
            self.pass(2, 6000).await;
            self.maybe_flush(0.1).await;
        }
        self.heal_everything();
    }

    fn change_one_node(&mut self, mortal: Option<usize>) {
        let node = self.draw_member();
        let fault = self.draw_fault();
        self.fleet.network.lock().heal_node(node);
        let is_fatal = matches!(fault, Fault::Kill | Fault::PowerLoss);
        if self.random.random_ratio(1, 3) || is_fatal && Some(node) != mortal {
            info!("fault over for n{node}");
        } else {
            info!("fault: {fault:?} of n{node}");
            self.inject(node, fault);
        }
    }

    /// Sidecars and nodes fall into two zones, and no packet passes between those. A source may
    /// then list only the nodes that it can see.
    async fn split_into_zones(&mut self, lists_the_living: bool) {
        self.heal_everything();
        let node_zones: [bool; NODES] = self.random.random();
        let mut lists = Vec::new();
        for process in self.fleet.all() {
            let zone: bool = self.random.random();
            let cut: Vec<usize> = (0..NODES).filter(|&node| node_zones[node] != zone).collect();
            info!("fault: s{} is cut from {cut:?}", process.number);
            self.fleet.note_stop(process.number);
            for &node in &cut {
                self.fleet.network.lock().cut(process.number, node, Cut::Both);
            }
            let mut living = self.fleet.members.borrow().clone();
            living.retain(|node| !cut.contains(node));
            lists.push((process.number, living));
        }
        for (sidecar, living) in lists {
            if lists_the_living && !living.is_empty() {
                self.pass(1, 3000).await;
                info!("fault: s{sidecar} is told of {living:?} only");
                self.fleet.tell_of(&self.fleet.all()[sidecar].sidecar, &living);
            }
        }
    }

    /// Each link stalls once and loses nothing, a little after the one before.
    async fn stall_every_node(&mut self) {
        let length = span(&mut self.random, 50, 1500);
        let apart = span(&mut self.random, 1, 400);
        let only = self.random.random::<bool>().then(|| self.draw_sidecar());
        info!("fault: each node stalls for {length:?}, {apart:?} apart, for {only:?}");
        let mut members = self.fleet.all_members();
        members.shuffle(&mut self.random);
        let mut edges: Vec<(Duration, usize, Edge)> = Vec::new();
        for (node, turn) in members.into_iter().zip(0..) {
            edges.push((apart * turn, node, Edge::Begin));
            edges.push((apart * turn + length, node, Edge::End));
        }
        edges.sort();
        let mut elapsed = Duration::ZERO;
        for (at, node, edge) in edges {
            sleep(at - std::mem::replace(&mut elapsed, at)).await;
            self.edge().await;
            let mut network = self.fleet.network.lock();
            match (edge, only) {
                (Edge::Begin, Some(sidecar)) => network.cut(sidecar, node, Cut::Both),
                (Edge::Begin, None) => network.set_condition(node, Condition::Frozen),
                (Edge::End, _) => network.heal_node(node),
            }
        }
    }

    fn slow_every_node(&mut self) {
        let delay = span(&mut self.random, 50, 400);
        info!("fault: every node is {delay:?} away");
        for sidecar in 0..self.plan.sidecars {
            for node in 0..NODES {
                self.fleet.network.lock().delay(sidecar, node, delay);
            }
        }
    }

    fn heal_everything(&mut self) {
        info!("fault over");
        for node in 0..self.plan.hosts() {
            self.fleet.network.lock().heal_node(node);
        }
        for process in self.fleet.all() {
            self.fleet.tell(&process.sidecar);
        }
    }

    fn draw_sidecar(&mut self) -> usize {
        let sidecar = self.random.random_range(0..self.plan.sidecars);
        self.fleet.note_stop(sidecar);
        sidecar
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Edge {
    Begin,
    End,
}
