//! Several old servers, whose clients hash keys in a way that the sidecars do not know.

use super::racers::Racers;
use super::{DOWN, SHORT_TIMEOUT, STALE, UNCOPIED};
use crate::rig::{Data, Fleet, Memcached, data};

const KEYS: usize = 60;

/// Three old servers, of which the one numbered `n % 3` holds `key:n`.
fn start(settings: &str) -> (Vec<Memcached>, Fleet) {
    let old = Memcached::cluster(3);
    for (index, server) in old.iter().enumerate() {
        server.client().write_all(&share(&data(KEYS), index), 0, 0);
    }
    let fleet = Fleet::start(&Vec::from_iter(old.iter().map(|server| server.address)), settings);
    (old, fleet)
}

fn share(data: &Data, server: usize) -> Data {
    let is_held = |key: &str| key["key:".len()..].parse::<usize>().unwrap() % 3 == server;
    data.clone().into_iter().filter(|(key, _)| is_held(key)).collect()
}

fn holding(value: &str) -> Data {
    data(KEYS).into_keys().map(|key| (key, Some(value.to_owned()))).collect()
}

#[track_caller]
fn assert_each_is_where_it_was(old: &[Memcached], data: &Data) {
    for (index, server) in old.iter().enumerate() {
        server.client().assert_reads(&share(data, index));
        assert_eq!(server.client().count_held(data), KEYS / 3, "a key has a second copy");
    }
}

#[test]
fn a_key_is_used_where_it_is_found_before_and_after_a_take_over() {
    let (old, fleet) = start("");
    let [mut first, mut second] = fleet.clients();
    let mut change_all = |number: u32| {
        first.write_all(&holding(&number.to_string()), 0, 0);
        for key in data(KEYS).keys() {
            assert_eq!(second.store("add", key, "0", 0), "NOT_STORED");
            assert_eq!(second.ask(&format!("incr {key} 1")), (number + 1).to_string());
            let (value, token) = first.gets(key).unwrap();
            assert_eq!(second.cas(key, &(value + "0"), token), "STORED");
        }
    };
    fleet.sidecars[0].client().assert_reads(&data(KEYS));
    change_all(1);
    assert_each_is_where_it_was(&old, &holding("20"));

    fleet.take_over("complete");
    assert_eq!(fleet.nodes[0].client().count_held(&data(KEYS)), KEYS);
    change_all(3);
    assert_each_is_where_it_was(&old, &holding("40"));
}

#[test]
fn sidecars_that_race_for_a_new_key_make_one_copy_of_it() {
    let (old, fleet) = start("");
    Racers::through(fleet.clients()).finish(&mut fleet.sidecars[0].client());
    for key in ["counter", "guarded"] {
        assert_eq!(old.iter().filter_map(|server| server.client().get(key)).count(), 1, "{key}");
    }
}

#[test]
fn a_deleted_key_is_gone_from_every_server_that_had_a_copy() {
    let (old, fleet) = start("");
    let [mut client, _] = fleet.clients();
    for key in data(9).keys() {
        old.iter().for_each(|server| server.client().set(key, "logged in"));
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
        assert_eq!(client.get(key), None);
    }
    assert!(old.iter().all(|server| server.client().count_held(&data(9)) == 0));
}

#[test]
fn looking_for_an_invalidated_key_leaves_the_right_to_refill_it_to_the_client() {
    let (_old, fleet) = start("");
    let [mut first, mut second] = fleet.clients();
    assert_eq!(first.ask("md key:0 I"), "HD");
    assert_eq!(first.ask("mg key:0 N30"), "HD X W");
    assert_eq!(second.ask("mg key:0 N30"), "HD Z X");
}

#[test]
fn with_one_server_down_the_others_keys_are_served_and_only_it_becomes_stale() {
    let (mut old, mut fleet) = start(SHORT_TIMEOUT);
    [UNCOPIED, DOWN, STALE].iter().for_each(|warning| fleet.allow(warning));
    let [mut client, _] = fleet.clients();
    old[2].kill();
    client.assert_reads(&share(&data(KEYS), 0));
    client.set("key:1", "changed");
    // The key may be on that server, and must not be granted a second time.
    assert!(client.store("add", "key:2", "v", 0).starts_with("SERVER_ERROR"));
    assert_eq!(fleet.sidecars[0].get("/readyz").code, 200);

    assert!(fleet.refusal(&["take-over"]).contains(&format!("{} {DOWN}", old[2].address)));
    fleet.switch(&["take-over", "--force"]);
    assert_eq!(client.store("append", "key:1", " again", 0), "STORED");
    fleet.wait_for_state("complete");
    assert_eq!(
        [0, 1, 2].map(|index| fleet.old_server(index)["stale"] == true),
        [false, false, true]
    );
    // The server that is down may be a proxy, so changed keys are deleted and not mirrored.
    assert_eq!(old[1].client().get("key:1"), None);
    assert_eq!(client.get("key:1").unwrap(), "changed again");
    client.assert_reads(&share(&data(KEYS), 0));
}
