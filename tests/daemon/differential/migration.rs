//! The same comparison, with a sidecar on either side of a take-over.
//!
//! Other seeds can find one difference while forwarding. A key with a space in it can only be
//! asked for with `mg`, so a binary `get` of it uses up the right to refill an invalidated item.

use super::dice::Dice;
use super::peer::Command;
use super::{UNDISTURBED, binary, compare_with, meta, text};
use crate::rig::{Fleet, Memcached};

const PROTOCOLS: &[fn(&mut Dice) -> Command] = &[text::command, meta::command, binary::command];

#[test]
fn a_forwarding_sidecar_replies_as_one_memcached() {
    let old = Memcached::with_args("old", UNDISTURBED);
    let fleet = Fleet::<1>::start(&[old.address], "");
    compare_with(&fleet.sidecars[0], PROTOCOLS, "0..6");
}

#[test]
fn a_sidecar_that_has_taken_over_replies_as_one_memcached() {
    let old = Memcached::with_args("old", UNDISTURBED);
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    fleet.allow("does not list its keys");
    fleet.take_over("copying");
    compare_with(&fleet.sidecars[0], PROTOCOLS, "0..4");
}
