//! What clients see while nodes die, freeze and are cut off.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::replication::race;
use crate::rig::{Client, Member, Memcached, Proxy, Relay, data, wait_for};

/// A dead node is noticed soon.
pub const QUICK: &str = "replication.timeout = \"400ms\"\nhealth.interval = \"200ms\"\n";

/// For tests of serving from the last node.
pub const NO_MAJORITY: &str = "replication.require_majority = false\n";

pub fn sidecar(nodes: impl IntoIterator<Item = impl Into<Member>>, settings: &str) -> Proxy {
    let mut proxy = Proxy::start(nodes, &format!("{QUICK}{settings}"));
    proxy.allow("node is down");
    proxy
}

/// Has four clients repeat `step` while `faults` runs. That is given a way to wait for traffic.
pub fn under_traffic<T: Send>(
    proxies: &[Proxy],
    step: impl Fn(usize, usize, &mut [Client]) -> T + Sync,
    faults: impl FnOnce(&dyn Fn()),
) -> Vec<T> {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (stop, steps) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            race(proxies, 4, |me, first| {
                let mut clients = [first, proxies[(me + 1) % proxies.len()].client()];
                let rounds = (0..).take_while(|_| !stop.load(SeqCst));
                let results = rounds.map(|round| step(me, round, &mut clients));
                results.inspect(|_| _ = steps.fetch_add(1, SeqCst)).collect::<Vec<_>>()
            })
        });
        let stopping = Stop(&stop);
        faults(&|| {
            let goal = steps.load(SeqCst) + 100;
            wait_for("traffic", || steps.load(SeqCst) >= goal || traffic.is_finished());
        });
        drop(stopping);
        traffic.join().unwrap().into_iter().flatten().collect()
    })
}

/// Writes through one sidecar and reads back through another.
pub fn write_then_read(me: usize, round: usize, clients: &mut [Client]) {
    let key = format!("c{me}:{}", round % 20);
    let value = (!round.is_multiple_of(7)).then(|| round.to_string());
    clients[0].write_all(&[(key.clone(), value.clone())].into(), 0, 0);
    assert_eq!(clients[1].get(&key), value, "{key}");
}

fn kill_then_freeze_each(nodes: &mut [Memcached], proxies: &[Proxy], traffic: &dyn Fn()) {
    for frozen in [false, true] {
        for node in &mut *nodes {
            traffic();
            if frozen {
                node.freeze()
            } else {
                node.kill()
            }
            proxies.iter().for_each(|proxy| proxy.wait_for_state(&node.name, "down"));
            traffic();
            if frozen {
                node.thaw()
            } else {
                node.start()
            }
            proxies.iter().for_each(Proxy::settle);
        }
    }
}

#[test]
fn no_write_is_lost_and_no_read_is_stale_while_each_node_dies_and_freezes() {
    let mut nodes = Memcached::cluster(3);
    let proxies = [sidecar(&nodes, ""), sidecar(&nodes, "")];
    let rounds = under_traffic(&proxies, write_then_read, |traffic| {
        kill_then_freeze_each(&mut nodes, &proxies, traffic);
    });
    assert!(rounds.len() >= 1200);
}

fn count_through(proxies: &[Proxy], faults: impl FnOnce(&dyn Fn())) {
    proxies[0].client().set("n", "0");
    let replies = under_traffic(proxies, |_, _, clients| clients[0].ask("incr n 1"), faults);
    let (unknown, acknowledged): (Vec<_>, Vec<_>) =
        replies.iter().partition(|reply| reply.starts_with("SERVER_ERROR"));
    let numbers: BTreeSet<u64> = acknowledged.iter().map(|n| n.parse().unwrap()).collect();
    assert_eq!(numbers.len(), acknowledged.len(), "a number was given twice");
    let total: usize = proxies[0].client().get("n").unwrap().parse().unwrap();
    assert!((numbers.len()..=replies.len()).contains(&total), "{total} of {}", replies.len());
    assert!(unknown.len() <= 24, "more than one error a client for each fault: {unknown:?}");
}

#[test]
fn a_counter_stays_exact_while_each_node_dies_and_freezes() {
    let mut nodes = Memcached::cluster(3);
    let proxies = [sidecar(&nodes, ""), sidecar(&nodes, "")];
    count_through(&proxies, |traffic| kill_then_freeze_each(&mut nodes, &proxies, traffic));
}

#[test]
fn a_counter_stays_exact_while_sidecars_disagree_about_which_nodes_are_up() {
    let nodes = Memcached::cluster(3);
    let relays = Relay::to_each(&nodes);
    let proxies = [sidecar(&relays, ""), sidecar(&nodes, "")];
    count_through(&proxies, |traffic| {
        for relay in &relays {
            relay.cut();
            proxies[0].wait_for_state(&relay.name, "down");
            (0..5).for_each(|_| traffic());
            relay.heal();
            proxies.iter().for_each(Proxy::settle);
        }
    });
}

#[test]
fn a_token_works_once_through_another_sidecar_after_any_node_dies() {
    let mut nodes = Memcached::cluster(3);
    let proxies = [sidecar(&nodes, ""), sidecar(&nodes, "")];
    let [mut first, mut second] = proxies.each_ref().map(Proxy::client);
    for node in &mut nodes {
        first.set("k", "v");
        let (_, token) = first.gets("k").unwrap();
        node.kill();
        assert_eq!(
            [second.cas("k", "won", token), first.cas("k", "late", token)],
            ["STORED", "EXISTS"]
        );
        node.start();
        proxies.iter().for_each(Proxy::settle);
    }
}

#[test]
fn a_read_does_not_wait_out_the_timeout_for_a_slow_replica() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "replication.timeout = \"4s\"");
    let mut client = proxy.client();
    client.set("k", "v");
    nodes[0].freeze();
    assert!((0..50).all(|_| client.get("k").is_some()));
    // Had a read waited, the node would now be down.
    assert_eq!(proxy.states()["n0"], "up");
    nodes[0].thaw();
}

#[test]
fn a_sidecar_that_was_paused_does_not_blame_its_nodes() {
    let nodes = Memcached::cluster(3);
    let proxies = [Proxy::start(&nodes, QUICK)];
    under_traffic(&proxies, write_then_read, |traffic| {
        for _ in 0..2 {
            traffic();
            proxies[0].freeze();
            // The pause is the fault: it lasts three timeouts.
            thread::sleep(std::time::Duration::from_millis(1200));
            proxies[0].thaw();
        }
        traffic();
    });
    assert!(!proxies[0].log().contains("node is down"));
}

#[test]
fn an_old_value_stays_gone_when_a_write_expires_that_a_killed_sidecar_had_sent_to_a_majority() {
    let nodes = Memcached::cluster(3);
    let relay = Relay::to(&nodes[2]);
    let members = [Member::from(&nodes[0]), (&nodes[1]).into(), (&relay).into()];
    let mut killed = Proxy::start(members, "replication.timeout = \"30s\"");
    let mut client = killed.client();
    client.set("session", "logged in");
    let on_node = |node: &Memcached| node.client().ask("mg session t");
    relay.cut();
    client.send("set session 0 3 3\r\nout\r\n");
    wait_for("a majority to have the write", || {
        nodes[..2].iter().all(|node| on_node(node) != "HD t-1")
    });
    killed.kill();
    wait_for("it to expire there", || nodes[..2].iter().all(|node| on_node(node) == "EN"));
    assert_eq!(on_node(&nodes[2]), "HD t-1");

    let next = Proxy::start(&nodes, "");
    assert_eq!(next.client().store("replace", "session", "x", 0), "NOT_STORED");
    assert!(nodes.iter().all(|node| on_node(node) == "EN"));
}

#[test]
fn it_serves_down_to_the_last_node_only_if_no_majority_is_required() {
    let mut nodes = Memcached::cluster(3);
    let proxies = [sidecar(&nodes, NO_MAJORITY), sidecar(&nodes, "")];
    let [mut lenient, mut strict] = proxies.each_ref().map(Proxy::client);
    let refuses_all = |client: &mut Client| {
        let commands = ["get n", "set n 0 0 1\r\n9", "incr n 1", "delete n", "flush_all"];
        commands.iter().all(|command| client.ask(command).starts_with("SERVER_ERROR"))
    };
    let mut kill = |node: usize| {
        nodes[node].kill();
        proxies.iter().for_each(|proxy| proxy.wait_for_state(&nodes[node].name, "down"));
    };
    lenient.set("n", "0");
    kill(0);
    assert_eq!([lenient.ask("incr n 1"), strict.ask("incr n 1")], ["1", "2"]);
    kill(1);
    assert!(refuses_all(&mut strict));
    assert_eq!(lenient.ask("incr n 1"), "3");
    assert_eq!(proxies.each_ref().map(|proxy| proxy.get("/readyz").code), [200, 503]);
    kill(2);
    assert!(refuses_all(&mut lenient));
}

#[test]
fn it_starts_with_nodes_down_and_takes_them_in_when_they_come() {
    let (mut nodes, data) = (Memcached::cluster(3), data(100));
    nodes.iter_mut().for_each(Memcached::kill);
    let mut proxy = Proxy::start_unsettled(&nodes, QUICK);
    proxy.allow("node is down");
    assert!(proxy.client().ask("get k").starts_with("SERVER_ERROR"));
    nodes[1].start();
    wait_for("n1 to answer", || proxy.states()["n1"] != "down");
    assert!(proxy.client().ask("get k").starts_with("SERVER_ERROR"));
    nodes[2].start();
    ["n1", "n2"].iter().for_each(|node| proxy.wait_for_state(node, "up"));
    proxy.client().write_all(&data, 0, 0);
    nodes[0].start();
    proxy.settle();
    assert!(nodes.iter().all(|node| node.client().count_held(&data) == data.len()));
}

#[test]
fn a_read_asks_a_majority_or_one_node_and_takes_the_value_from_its_own_zone() {
    let nodes = Memcached::cluster(3);
    let zoned = || nodes.iter().map(|node| Member::from(node).in_zone(&node.name));
    let value = "x".repeat(10_000);
    for (reads, asked) in [("majority", 200), ("one", 100)] {
        let proxy =
            Proxy::start(zoned(), &format!("zone = \"n1\"\nreplication.reads = \"{reads}\""));
        let mut client = proxy.client();
        client.set("k", &value);
        let stats = |name| nodes.iter().map(|node| node.client().stat(name)).collect::<Vec<_>>();
        let before = (stats("get_hits"), stats("bytes_written"));
        assert!((0..100).all(|_| client.get("k").is_some()));
        let hits = stats("get_hits").iter().sum::<u64>() - before.0.iter().sum::<u64>();
        assert!((asked..asked + 90).contains(&hits), "{hits} hits, marks included");
        let sent = stats("bytes_written")
            .into_iter()
            .zip(before.1)
            .map(|(now, then)| (now - then) / 100_000);
        assert_eq!(sent.collect::<Vec<_>>(), [0, 10, 0]);
    }
}
