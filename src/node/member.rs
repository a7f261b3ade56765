//! A node as a source lists it.

use super::Address;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    /// Decides the node's place on the ring, so every sidecar must use the same one.
    pub name: String,
    pub address: Address,
    pub zone: Option<String>,
    /// It votes, and stores only the headers of values.
    pub is_witness: bool,
}

impl From<Address> for Member {
    fn from(address: Address) -> Self {
        Self { name: address.to_string(), address, zone: None, is_witness: false }
    }
}
