//! Warnings that the cluster has too few nodes, or has them in too few zones.

use std::collections::BTreeSet;

use super::rings::FEWEST_SAFE_COPIES;
use super::roster::Roster;
use crate::consensus::ring::Ring;
use crate::consensus::view::{Placement, View};

/// `zones` has each member's zone, in the order of their names.
pub fn warnings(roster: &Roster, view: &View, zones: &[Option<&str>]) -> Vec<String> {
    let mut warnings = Vec::new();
    if view.settings.require_majority {
        warnings.extend(few_copies(
            view.layout().copies,
            roster.intended_copies(),
            view.settings.intended_copies,
        ));
    }
    warnings.extend(vital_zones(&view.own_ring().ring, zones).into_iter().map(|zone| {
        format!(
            "losing zone {zone} would leave some keys without a majority of their replicas; \
             spread the nodes evenly over three zones"
        )
    }));
    warnings
}

/// What is `intended` is what is `configured`, if the config says.
fn few_copies(copies: usize, intended: Option<usize>, configured: Option<usize>) -> Option<String> {
    match (copies, intended) {
        (0, _) => None,
        (_, Some(intended)) if copies * 2 <= intended => Some(format!(
            "the sources list {copies} nodes, which is no majority of the {intended} copies that \
             the cluster is meant to have; add nodes, or set replication.replicas = {copies}"
        )),
        (..FEWEST_SAFE_COPIES, _) if configured != Some(copies) => Some(format!(
            "the sources list only {copies} of the 3 nodes that it takes to survive a failure, so \
             requests fail if one is lost; add nodes, or see replication.require_majority"
        )),
        _ => None,
    }
}

/// Says which nodes keep a move from starting, if they are no longer listed.
pub fn stranded_keys(view: &View) -> Option<String> {
    if view.reaches_oldest_ring() {
        return None;
    }
    let Placement { ring, nodes, .. } = view.oldest_ring();
    let is_missing = |(name, node): &(&String, &Option<_>)| {
        !view.layout().nodes.contains_key(*name) && node.is_none_or(|id| view[id].route.is_none())
    };
    let missing = ring.layout().nodes.keys().zip(nodes).filter(is_missing);
    let names: Vec<String> = missing.map(|(name, _)| name.escape_debug().to_string()).collect();
    (!names.is_empty()).then(|| {
        format!(
            "keys cannot move, since too few of the nodes that held them answer; if these are \
             gone for good, name them to `memquorum forget`: {}",
            names.join(" ")
        )
    })
}

/// The zones that have several of some key's replicas, and at least half of them.
fn vital_zones<'a>(ring: &Ring, zones: &[Option<&'a str>]) -> BTreeSet<&'a str> {
    let mut vital = BTreeSet::new();
    for places in ring.replica_sets() {
        let of_replicas = || places.iter().filter_map(|place| *zones.get(usize::from(place.0))?);
        vital.extend(of_replicas().filter(|&zone| {
            let count = of_replicas().filter(|&other| other == zone).count();
            count > 1 && count * 2 >= places.len()
        }));
    }
    vital
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::ring::Layout;

    #[test]
    fn a_zone_is_vital_if_the_other_zones_have_no_majority_of_some_key() {
        // One letter for each node's zone, and a dash for none.
        for (nodes, copies, expected) in [
            ("abc", 3, ""),
            ("aab", 3, "a"),
            ("aaa", 3, "a"),
            ("aa-", 3, "a"),
            ("---", 3, ""),
            ("ab", 2, ""),
            ("aabc", 4, "a"),
            ("aabbc", 5, ""),
            ("aaaabc", 3, ""),
            ("aabb", 3, "ab"),
            ("aaab", 3, "a"),
            ("aab", 1, ""),
        ] {
            let zone = |place: usize| Some(&nodes[place..=place]).filter(|&zone| zone != "-");
            let zones: Vec<_> = (0..nodes.len()).map(zone).collect();
            let named =
                zones.iter().zip(0..).map(|(zone, n)| (n.to_string(), zone.map(Into::into)));
            let ring = Ring::new(Layout { copies, nodes: named.collect(), ..Layout::default() });
            assert_eq!(String::from_iter(vital_zones(&ring, &zones)), expected, "{nodes} {copies}");
        }
    }

    #[test]
    fn few_copies_are_named_unless_the_config_asks_for_just_so_many() {
        for (copies, intended, expected) in [
            (3, None, None),
            (3, Some(5), None),
            (2, Some(2), None),
            (1, Some(1), None),
            (2, None, Some("only 2")),
            (2, Some(3), Some("only 2")),
            (1, None, Some("only 1")),
            (1, Some(3), Some("no majority")),
            (2, Some(4), Some("no majority")),
        ] {
            let warning = few_copies(copies, intended, intended);
            assert_eq!(warning.is_some(), expected.is_some(), "{copies} of {intended:?}");
            assert!(warning.zip(expected).is_none_or(|(text, part)| text.contains(part)));
        }
    }
}
