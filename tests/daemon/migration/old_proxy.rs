//! twemproxy as the one old address. It tells no TTLs, lists no keys and takes no `flush_all`.

use std::thread;

use super::racers::Racers;
use super::{STALE, UNLISTED, assert_item};
use crate::rig::{Fleet, Memcached, Twemproxy, data};

fn start() -> (Vec<Memcached>, Twemproxy, Fleet) {
    let servers = Memcached::cluster(2);
    let old = Twemproxy::in_front_of(&servers);
    let mut fleet = Fleet::start(&[old.address], "migration.assumed_ttl = '1h'");
    fleet.allow(UNLISTED);
    (servers, old, fleet)
}

#[test]
fn counters_and_locks_are_exact_beside_its_other_clients_and_through_both_switches() {
    let (_servers, old, fleet) = start();
    let beside_a_host = fleet.clients().into_iter().chain([old.client()]);
    Racers::through(beside_a_host).finish(&mut old.client());
    ["counter", "guarded"].iter().for_each(|key| old.client().set(key, "0"));

    let racers = Racers::through(fleet.clients());
    racers.pass();
    fleet.take_over("copying");
    racers.pass();
    fleet.go_back();
    racers.finish(&mut old.client());
}

#[test]
fn a_counter_that_clients_race_on_stays_exact_behind_it_and_keeps_its_ttl() {
    let (servers, old, fleet) = start();
    assert_eq!(old.client().store("set", "hits", "100", 900), "STORED");
    fleet.take_over("copying");
    thread::scope(|scope| {
        for mut client in (0..4).flat_map(|_| fleet.clients()) {
            scope.spawn(move || {
                for _ in 0..100 {
                    let reply = client.ask("incr hits 1");
                    assert!(reply.parse::<u64>().is_ok(), "{reply}");
                }
            });
        }
    });
    let holder = servers.iter().find(|server| server.client().get("hits").is_some()).unwrap();
    assert_item(&mut holder.client(), "hits", "900", 0, 900);
}

#[test]
fn newer_commands_are_put_in_classic_ones_or_refused() {
    let (_servers, old, fleet) = start();
    let [mut client, _] = fleet.clients();
    assert_eq!(client.ask("ms k 2 F7 T5000\r\n10"), "HD");
    assert_eq!((client.ask("ma k v"), client.line()), ("VA 2".into(), "11".into()));
    assert_eq!(client.ask("mg k f s"), "HD f7 s2");
    assert_eq!(client.fetch("gat 9000 k absent").unwrap()["k"].data, b"11");
    assert_eq!((client.ask("ma new N60 J5 v"), client.line()), ("VA 1".into(), "5".into()));
    assert_eq!(client.ask("md k I"), "SERVER_ERROR the old server has no command for this request");
    assert!(client.ask("flush_all").starts_with("SERVER_ERROR"));

    let token = old.client().gets("k").unwrap().1;
    assert_eq!(client.ask(&format!("md k C{}", token + 1)), "EX");
    assert_eq!(client.ask(&format!("md k C{token}")), "HD");
    assert_eq!(old.client().get("k"), None);
}

#[test]
fn its_keys_are_copied_as_they_are_used_and_last_no_longer_than_behind_it() {
    let ((servers, old, mut fleet), data) = (start(), data(40));
    old.client().write_all(&data, 7, 900);
    assert_eq!(old.client().store("set", "hits", "1", 900), "STORED");
    fleet.take_over("copying");
    fleet.sidecars[0].expect_warning("each is copied only when it is used, with a TTL of 1h");
    assert_eq!(fleet.nodes[0].client().count_held(&data), 0);

    let [mut first, mut second] = fleet.clients();
    first.assert_reads(&data);
    assert_eq!(fleet.nodes[0].client().count_held(&data), data.len());
    assert_item(&mut second, "key:0", "value 0", 7, 3601);
    // A rate limit's window must still end when it would have.
    assert_eq!(first.ask("incr hits 1"), "2");
    let holder = servers.iter().find(|server| server.client().get("hits").is_some()).unwrap();
    assert_item(&mut holder.client(), "hits", "2", 0, 900);
    assert_eq!(old.client().ask("touch hits 2592001"), "TOUCHED");
    assert_eq!(second.get("hits"), None);

    assert_eq!(first.ask("flush_all"), "OK");
    assert_eq!(second.count_held(&data), 0);
    fleet.allow(STALE);
    assert_eq!(fleet.old_server(0)["stale"], true);
    let printed = fleet.switch(&["back", "--force"]);
    assert!(printed.contains(&format!("warning: could not empty {}", old.address)), "{printed}");
}
