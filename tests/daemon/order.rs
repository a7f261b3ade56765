//! The order in which one connection's commands on different keys take effect.

use std::io::Write;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::rig::{Client, Interceptor, Memcached, Proxy, wait_for};

/// Two nodes with one copy of each key, and a key on each. The first key's node is slow, so a
/// command on the second that does not wait for it gets there first.
struct Race {
    proxy: Proxy,
    keys: [String; 2],
    /// Which of the keys each command was on, in the order in which the nodes got them.
    arrivals: Arc<Mutex<Vec<usize>>>,
    _nodes: Vec<Memcached>,
}

impl Race {
    fn new() -> Self {
        let nodes = Memcached::cluster(2);
        let paths = Interceptor::to_each(&nodes);
        let proxy = Proxy::start(&paths, "replication.replicas = 1\nreplication.timeout = '10s'");
        let mut candidates = (0..).map(|i| format!("key{i}"));
        let keys = [0, 1].map(|node| {
            let lands_here = |key: &String| {
                proxy.client().set(key, "0");
                nodes[node].client().get(key).is_some()
            };
            candidates.find(lands_here).unwrap()
        });
        let arrivals = Arc::<Mutex<Vec<usize>>>::default();
        for (index, path) in paths.iter().enumerate() {
            let (key, arrivals) = (keys[index].clone(), Arc::clone(&arrivals));
            path.set_rule(move |line| {
                if line.split(' ').nth(1) == Some(&key) {
                    thread::sleep(Duration::from_millis(if index == 0 { 30 } else { 0 }));
                    arrivals.lock().unwrap().push(index);
                }
                None
            });
        }
        Self { proxy, keys, arrivals, _nodes: nodes }
    }

    /// Sends two commands in one packet, in which `K` stands for the key.
    fn send(&self, client: &mut Client, commands: [&str; 2]) -> Vec<usize> {
        self.keys.iter().for_each(|key| self.proxy.client().set(key, "0"));
        self.arrivals.lock().unwrap().clear();
        let [first, second] = [0, 1].map(|i| commands[i].replace('K', &self.keys[i]));
        client.send(format!("{first}\r\n{second}\r\nmn\r\n"));
        while client.line() != "MN" {}
        let mut arrivals = self.arrivals.lock().unwrap().clone();
        arrivals.dedup();
        arrivals
    }
}

const SET: &str = "set K 0 0 1\r\n1";
const UPDATES: [&str; 5] =
    ["add K 0 0 1\r\n1", "incr K 1", "delete K noreply", "gat 60 K", "mg K N30"];

#[test]
fn no_update_passes_an_earlier_command_or_is_passed_by_a_later_one() {
    let race = Race::new();
    for (index, update) in UPDATES.into_iter().enumerate() {
        for other in ["get K", SET, UPDATES[(index + 1) % UPDATES.len()]] {
            for commands in [[update, other], [other, update]] {
                assert_eq!(race.send(&mut race.proxy.client(), commands), [0, 1], "{commands:?}");
            }
        }
    }
}

#[test]
fn a_write_to_a_lock_that_the_connection_took_waits_for_the_write_that_it_guards() {
    let race = Race::new();
    let mut client = race.proxy.client();
    for write in [SET, "delete K"] {
        race.proxy.client().set(&race.keys[1], "0");
        assert_eq!(client.ask(&format!("incr {} 1", race.keys[1])), "1");
        assert_eq!(race.send(&mut client, [write, write]), [0, 1], "{write}");
    }
}

#[test]
fn plain_commands_and_a_run_of_one_update_do_not_wait_for_each_other() {
    let nodes = Memcached::cluster(1);
    let path = Interceptor::to(&nodes[0]);
    let proxy = Proxy::start([&path], "");
    let (seen, lines) = std::sync::mpsc::channel();
    path.set_rule(move |line| seen.send(line.to_owned()).ok().and(None));
    let mut client = proxy.client();
    // Too large to be recalled, so each delete takes two commands.
    let item = format!("0 0 2000\r\n{}\r\n", "v".repeat(2000));
    client.send(format!("set a {item}set b {item}delete a\r\ndelete b\r\nmn\r\n"));
    while client.line() != "MN" {}
    let starts = lines.try_iter().filter_map(|line| line.get(..5).map(str::to_owned));
    let starts: Vec<String> = starts.filter(|start| start.ends_with(' ')).collect();
    assert_eq!(starts, ["ms a ", "ms b ", "mg a ", "mg b ", "ms a ", "ms b "]);
}

#[test]
fn an_unlock_takes_effect_though_its_client_has_left_without_reading() {
    let race = Race::new();
    let [slow, lock] = &race.keys;
    let mut client = TcpStream::connect(race.proxy.address).unwrap();
    let work = format!("incr {slow} 1\r\ntouch {slow} 0\r\nget {slow}\r\n").repeat(3);
    client.write_all(format!("{work}delete {lock}\r\n").as_bytes()).unwrap();
    drop(client);
    wait_for("the unlock", || race.proxy.client().get(lock).is_none());
}
