//! A view, together with what the threads share about each of its nodes.

use std::ops::Deref;
use std::sync::Arc;

use super::node::Node;
use crate::consensus::view::{NodeId, View};

#[derive(Debug, PartialEq)]
pub struct LiveView {
    view: View,
    /// In the order of the view's nodes.
    nodes: Vec<Arc<Node>>,
}

impl LiveView {
    pub fn new(view: View, nodes: Vec<Arc<Node>>) -> Self {
        debug_assert_eq!(view.nodes.len(), nodes.len());
        Self { view, nodes }
    }

    #[inline]
    pub fn node(&self, id: NodeId) -> &Arc<Node> {
        &self.nodes[id.0]
    }

    /// The place of a node that may have come from another view.
    pub fn id_of(&self, node: &Node) -> Option<NodeId> {
        self.nodes.iter().position(|own| **own == *node).map(NodeId)
    }
}

impl Deref for LiveView {
    type Target = View;

    #[inline]
    fn deref(&self) -> &View {
        &self.view
    }
}
