//! The same comparison, with a sidecar on either side of a take-over.

use super::dice::Dice;
use super::peer::{Command, Wire};
use super::{UNDISTURBED, binary, compare_with, meta, text};
use crate::rig::{Fleet, Memcached};

const PROTOCOLS: &[fn(&mut Dice) -> Command] = &[text::command, meta::command, binary::command];

/// Leaves out a documented difference. A key with a space in it can only be looked up with `mg`,
/// which uses up the right to refill an invalidated item. So no such key is invalidated.
fn forwarded_meta(dice: &mut Dice) -> Command {
    let invalidates = |command: &Command| matches!(&command.wire, Wire::Text(text) if text.split_whitespace().any(|flag| flag == "I"));
    let mut commands = std::iter::repeat_with(|| meta::command(dice));
    commands.find(|command| !(command.key.contains(' ') && invalidates(command))).unwrap()
}

#[test]
fn a_forwarding_sidecar_replies_as_one_memcached() {
    let old = Memcached::with_args("old", UNDISTURBED);
    let fleet = Fleet::<1>::start(&[old.address], "");
    compare_with(&fleet.sidecars[0], &[text::command, forwarded_meta, binary::command], "0..6");
}

#[test]
fn a_sidecar_that_has_taken_over_replies_as_one_memcached() {
    let old = Memcached::with_args("old", UNDISTURBED);
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    fleet.allow("does not list its keys");
    fleet.take_over("copying");
    compare_with(&fleet.sidecars[0], PROTOCOLS, "0..4");
}
