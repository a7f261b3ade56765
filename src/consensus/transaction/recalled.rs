//! What a worker remembers of a key from one update to the next.

use smallvec::SmallVec;

use crate::consensus::copy::Copy;
use crate::consensus::view::NodeView;
use crate::protocol::Key;

/// What a key's replicas held when this worker last saw them. They are named by the generations of
/// their routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Recalled {
    pub arbiter: u64,
    /// The replicas that were seen to hold it, each with its CAS value there.
    pub holders: SmallVec<[(u64, u64); 3]>,
    /// The arbiter's.
    pub copy: Copy,
    /// This worker wrote it, and has offered no successor of it yet.
    pub is_own: bool,
}

impl Recalled {
    pub fn cas_on(&self, node: &NodeView, key: &Key) -> Option<u64> {
        let &(_, cas) = self.holders.iter().find(|(route, _)| Some(*route) == node.generation())?;
        (cas >= node.fence.limit(key)).then_some(cas)
    }
}
