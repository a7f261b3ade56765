//! Filling nodes and moving keys. A `sweep` goes through all the keys, and has the `key_checker`
//! repair them. The `index` has the names of the keys, for nodes that do not list them.

pub(crate) mod adopt;
pub(crate) mod index;
pub(crate) mod key_checker;
pub(crate) mod new_keys;
pub(crate) mod sweep;
