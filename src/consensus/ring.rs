//! Which nodes hold a key. Every release must compute the same placement.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::config::Replicas;
use crate::node::Member;
use crate::protocol::Key;

const POINTS_PER_NODE: u64 = 160;

/// All that placement depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Layout {
    /// Copies of each key; at most the number of nodes.
    pub copies: usize,
    /// Each node's name and zone.
    pub nodes: BTreeMap<String, Option<String>>,
    /// They change no key's replicas. But a node that stops being one has to be given the values,
    /// once every sidecar writes them there, which is what a move to a new ring does.
    pub witnesses: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RingId(pub u64);

impl fmt::Display for RingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Layout {
    pub fn new(members: &[Member], replicas: Replicas) -> Self {
        let mut nodes: BTreeMap<_, _> =
            members.iter().map(|member| (member.name.clone(), member.zone.clone())).collect();
        let copies = match replicas {
            Replicas::All => nodes.len(),
            Replicas::Count(count) => count.min(nodes.len()),
        };
        // Zones place nothing when every node holds every key, so they make no new ring.
        if copies == nodes.len() {
            nodes.values_mut().for_each(|zone| *zone = None);
        }
        let witnesses = members.iter().filter(|member| member.is_witness);
        Self { copies, nodes, witnesses: witnesses.map(|member| member.name.clone()).collect() }
    }

    pub fn id(&self) -> RingId {
        let mut hasher = Xxh3::new();
        hasher.update(&(self.copies as u64).to_le_bytes());
        for (name, zone) in &self.nodes {
            for text in [name.as_str(), zone.as_deref().unwrap_or_default()] {
                hasher.update(&(text.len() as u64).to_le_bytes());
                hasher.update(text.as_bytes());
            }
        }
        for name in &self.witnesses {
            hasher.update(b"witness");
            hasher.update(name.as_bytes());
        }
        RingId(hasher.digest())
    }
}

/// A node's place in one [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RingIndex(pub u16);

/// A [`Layout`] made quick to look up. Nodes are numbered in the order of their names.
#[derive(Debug)]
pub struct Ring {
    layout: Layout,
    /// Ascending; empty when every node holds every key.
    points: Vec<u64>,
    /// For each point, the replicas of the keys up to it.
    replicas: Vec<RingIndex>,
}

impl PartialEq for Ring {
    fn eq(&self, other: &Self) -> bool {
        self.layout == other.layout
    }
}

impl Ring {
    pub fn new(layout: Layout) -> Self {
        if layout.copies >= layout.nodes.len() {
            let replicas = (0..=u16::MAX).take(layout.nodes.len()).map(RingIndex).collect();
            return Self { layout, points: Vec::new(), replicas };
        }
        let mut points: Vec<(u64, u16)> = (layout.nodes.keys().zip(0..=u16::MAX))
            .flat_map(|(name, node)| {
                (0..POINTS_PER_NODE).map(move |i| (xxh3_64(format!("{name}#{i}").as_bytes()), node))
            })
            .collect();
        points.sort_unstable();
        let zones = Zones::of(&layout);
        let replicas = (0..points.len())
            .flat_map(|start| {
                let (before, after) = points.split_at(start);
                zones.choose(after.iter().chain(before).map(|point| point.1), layout.copies)
            })
            .map(RingIndex)
            .collect();
        Self { layout, points: points.into_iter().map(|point| point.0).collect(), replicas }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn place_of(&self, name: &str) -> Option<RingIndex> {
        let place = self.layout.nodes.keys().position(|node| node == name)?;
        u16::try_from(place).ok().map(RingIndex)
    }

    /// Whether this ring gives the node some key that the one `before` did not.
    pub fn gives_more_to(&self, name: &str, before: &Self) -> bool {
        let holds = |ring: &Self| {
            let place = ring.place_of(name);
            move |replicas: &[RingIndex]| place.is_some_and(|place| replicas.contains(&place))
        };
        let (holds, held) = (holds(self), holds(before));
        let mut points = self.points.iter().chain(&before.points).chain(&[0]);
        points.any(|&hash| holds(self.replicas_at(hash)) && !held(before.replicas_at(hash)))
    }

    /// The replicas of every key. A set may come more than once.
    pub fn replica_sets(&self) -> impl Iterator<Item = &[RingIndex]> {
        self.replicas.chunks(self.layout.copies.max(1))
    }

    #[inline]
    pub fn replicas(&self, key: &Key) -> &[RingIndex] {
        self.replicas_at(key.digest())
    }

    #[inline]
    fn replicas_at(&self, hash: u64) -> &[RingIndex] {
        if self.points.is_empty() {
            return &self.replicas;
        }
        let next = self.points.partition_point(|&point| point < hash);
        let start = if next == self.points.len() { 0 } else { next * self.layout.copies };
        &self.replicas[start..start + self.layout.copies]
    }
}

struct Zones {
    /// Each node's zone, as the number of the first node in it. A node with none is its own.
    of_node: Vec<usize>,
    sizes: Vec<usize>,
}

impl Zones {
    fn of(layout: &Layout) -> Self {
        let mut first = BTreeMap::new();
        let of_node: Vec<usize> = (layout.nodes.values().enumerate())
            .map(|(node, zone)| zone.as_ref().map_or(node, |z| *first.entry(z).or_insert(node)))
            .collect();
        let mut sizes = vec![0; of_node.len()];
        of_node.iter().for_each(|&zone| sizes[zone] += 1);
        Self { of_node, sizes }
    }

    /// The first `copies` nodes along `walk`, using no zone twice until each is used once, and
    /// so on.
    fn choose(&self, walk: impl Iterator<Item = u16> + Clone, copies: usize) -> Vec<u16> {
        let zone = |node: u16| self.of_node[usize::from(node)];
        let mut chosen: Vec<u16> = Vec::with_capacity(copies);
        for quota in 1..=copies {
            let goal = copies.min(self.sizes.iter().map(|&size| size.min(quota)).sum());
            for node in walk.clone() {
                if chosen.len() == goal {
                    break;
                }
                let neighbours = chosen.iter().filter(|&&other| zone(other) == zone(node)).count();
                if neighbours < quota && !chosen.contains(&node) {
                    chosen.push(node);
                }
            }
        }
        chosen
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn ring(nodes: usize, zones: usize, copies: usize) -> Ring {
        let zone = |i| (zones > 0).then(|| format!("z{}", i % zones));
        let nodes = (0..nodes).map(|i| (format!("n{i:02}"), zone(i))).collect();
        Ring::new(Layout { copies, nodes, ..Layout::default() })
    }

    fn keys(count: usize) -> impl Iterator<Item = Key> {
        (0..count).map(|i| Key::new(format!("key:{i}").as_bytes()).unwrap())
    }

    #[test]
    fn placement_is_the_same_in_every_release() {
        let placed = |ring: &Ring| {
            keys(4)
                .map(|k| Vec::from_iter(ring.replicas(&k).iter().map(|n| n.0)))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            format!("{:?}", placed(&ring(8, 0, 3))),
            "[[6, 4, 3], [3, 0, 6], [3, 7, 1], [6, 2, 0]]"
        );
        assert_eq!(
            format!("{:?}", placed(&ring(8, 3, 3))),
            "[[6, 4, 5], [3, 2, 7], [3, 7, 5], [6, 2, 7]]"
        );
        assert_eq!(ring(8, 3, 3).layout().id().to_string(), "1ac2a74559a3a47c");
    }

    #[test]
    fn copies_are_spread_over_zones_as_evenly_as_they_can_be() {
        for (zones, copies, most_in_one) in [(3, 3, 1), (4, 3, 1), (2, 3, 2), (2, 4, 2), (1, 3, 3)]
        {
            let ring = ring(12, zones, copies);
            for key in keys(500) {
                let replicas = ring.replicas(&key);
                assert_eq!(replicas.iter().collect::<BTreeSet<_>>().len(), copies);
                let in_zone =
                    |z| replicas.iter().filter(|&&n| usize::from(n.0) % zones == z).count();
                assert_eq!((0..zones).map(in_zone).max(), Some(most_in_one));
            }
        }
    }

    #[test]
    fn a_growth_gives_keys_to_the_new_node_and_a_shrink_to_the_others() {
        for (before, after, gaining) in [(3, 4, &[3][..]), (5, 6, &[5]), (4, 3, &[0, 1, 2])] {
            let (before, after) = (ring(before, 0, 3), ring(after, 0, 3));
            let gains = |node: &usize| after.gives_more_to(&format!("n{node:02}"), &before);
            assert_eq!(Vec::from_iter((0..6).filter(gains)), gaining);
        }
    }

    #[test]
    fn adding_a_node_moves_only_its_share_of_the_copies() {
        for nodes in [4, 9, 19] {
            let (before, after) = (ring(nodes, 0, 3), ring(nodes + 1, 0, 3));
            let mut moved = 0;
            for key in keys(20_000) {
                for node in after.replicas(&key) {
                    if !before.replicas(&key).contains(node) {
                        assert_eq!(usize::from(node.0), nodes);
                        moved += 1;
                    }
                }
            }
            let share = f64::from(moved) / 60_000.0 * (nodes + 1) as f64;
            assert!((0.85..1.15).contains(&share), "{nodes} nodes: {share} of a fair share");
        }
    }
}
