//! Clusters for tests, made from a short description.

use std::sync::Arc;

use super::ring::{Layout, Ring};
use super::view::{NodeId, NodeView, Placement, Route, Trust, View};
use crate::node::{Endpoint, ProcessId, Server};

pub fn layout(nodes: usize) -> Layout {
    let names = (0..nodes).map(|i| (i.to_string(), None));
    Layout { copies: nodes.min(3), nodes: names.collect(), ..Layout::default() }
}

/// One letter a node: `u`p, `d`own, `e`mpty or `b`ehind.
pub fn view(states: &str) -> View {
    let node = |(place, state): (usize, char)| NodeView {
        route: (state != 'd').then(|| Route {
            endpoint: Endpoint { host: String::new(), socket: ([127, 0, 0, 1], 1).into() },
            generation: 1,
            server: Server { process: Some(ProcessId(1)), ..Server::default() },
        }),
        trust: Trust { is_filled: !"de".contains(state), is_behind: state == 'b' },
        ..NodeView::new(place.to_string())
    };
    let ring = Arc::new(Ring::new(layout(states.len())));
    View {
        nodes: states.chars().enumerate().map(node).collect(),
        rings: vec![Placement::new(ring, (0..states.len()).map(NodeId).map(Some).collect())],
        ..View::empty(Arc::default())
    }
}
