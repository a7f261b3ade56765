//! `migrate take-over` and `migrate back` never leave two sides in charge.

use super::racers::Racers;
use super::{DOWN, UNCOPIED, from_unlisted_server};
use crate::rig::{Client, Fleet, Memcached, wait_for};

#[test]
fn counters_and_locks_are_exact_through_every_switch() {
    let old = Memcached::new("old");
    let fleet: Fleet = Fleet::start(&[old.address], "");
    let racers = Racers::through(fleet.clients().into_iter().chain(fleet.clients()));
    racers.pass();
    fleet.take_over("complete");
    racers.pass();
    fleet.go_back();
    racers.pass();
    fleet.take_over("complete");
    let total = racers.finish(&mut fleet.sidecars[0].client());
    assert_eq!(old.client().get("counter"), Some(total.to_string()));
}

#[test]
fn going_back_is_warm_and_a_second_take_over_starts_clean() {
    let (old, fleet) = from_unlisted_server::<2>("");
    let ([mut first, mut second], mut direct) = (fleet.clients(), old.client());
    let keys = ["kept", "changed", "deleted", "revived"];
    let read = |client: &mut Client| keys.map(|key| client.get(key).unwrap_or_default());
    direct.set("revived", "0");
    fleet.take_over("copying");
    keys[..3].iter().for_each(|key| first.set(key, "1"));
    assert_eq!(first.ask("delete revived"), "DELETED");

    fleet.go_back();
    assert_eq!(read(&mut direct), ["1", "1", "1", ""]);
    direct.set("changed", "2");
    direct.set("revived", "2");
    assert_eq!(direct.ask("delete deleted"), "DELETED");
    assert_eq!(read(&mut second), ["1", "2", "", "2"]);

    fleet.take_over("copying");
    assert_eq!(read(&mut second), ["1", "2", "", "2"]);
    assert_eq!(read(&mut direct), ["1", "2", "", "2"]);
}

#[test]
fn a_token_from_before_a_switch_never_matches_even_where_the_old_server_repeats_it() {
    let (mut old, mut fleet) = from_unlisted_server::<2>("");
    [DOWN, UNCOPIED].iter().for_each(|warning| fleet.allow(warning));
    let [mut first, mut second] = fleet.clients();
    let mut tokens = Vec::new();
    let mut assert_only_the_newest_matches = || {
        for &token in &tokens {
            assert_eq!(second.cas("k", "wrong", token), "EXISTS");
            assert_eq!(second.ask(&format!("md k C{token}")), "EX");
        }
        assert_eq!(second.cas("k", "right", first.gets("k").unwrap().1), "STORED");
        tokens.push(first.gets("k").unwrap().1);
    };
    let write_until_the_token_is = |client: &mut Client, token| {
        while client.gets("k").is_none_or(|(_, now)| now < token) {
            client.set("k", "v");
        }
    };
    write_until_the_token_is(&mut old.client(), 100);
    assert_only_the_newest_matches();
    let first_token = old.client().gets("k").unwrap().1;
    fleet.take_over("copying");
    assert_only_the_newest_matches();

    // It counts its tokens from 1 again.
    old.start();
    fleet.go_back();
    wait_for("the sidecars' own write", || old.client().get("memquorum:forwarding").is_some());
    write_until_the_token_is(&mut old.client(), first_token);
    assert_eq!(old.client().gets("k").unwrap().1, first_token);
    assert_only_the_newest_matches();
    fleet.take_over("copying");
    assert_only_the_newest_matches();
}

#[test]
fn a_sidecar_that_was_frozen_through_a_switch_serves_from_the_new_side() {
    let (old, fleet) = from_unlisted_server::<2>("");
    let ([mut awake, mut late], frozen) = (fleet.clients(), &fleet.sidecars[1]);
    late.set("counter", "10");

    frozen.freeze();
    late.send("incr counter 1\r\n");
    fleet.switch(&["take-over"]);
    assert_eq!(awake.ask("incr counter 1"), "11");
    frozen.thaw();
    assert_eq!(late.line(), "12");
    assert_eq!(awake.ask("incr counter 1"), "13");

    frozen.freeze();
    late.send("incr counter 1\r\n");
    fleet.switch(&["back"]);
    assert_eq!(old.client().ask("incr counter 1"), "14");
    frozen.thaw();
    assert_eq!(late.line(), "15");
    assert_eq!(old.client().get("counter").unwrap(), "15");
}
