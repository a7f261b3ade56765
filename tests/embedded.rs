//! The embedded node, held against a real memcached.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;

use bytes::BytesMut;
use memquorum::clock::{Clock, SteadyClock, Timestamp};
use memquorum::embedded::{Connection, Crawler, Node, Nodes};
use memquorum::node::Dialer;
use rand::prelude::*;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::advance;

struct Memcached {
    process: Child,
    socket: BufReader<UnixStream>,
    _folder: TempDir,
}

impl Memcached {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("socket");
        let mut command = Command::new(std::env::var_os("MEMCACHED").unwrap_or("memcached".into()));
        let process = command.args(["-u", "root", "-t", "1", "-s"]).arg(&path).spawn();
        let process = process.expect("memcached must be installed");
        let socket = (0..1000).find_map(|_| {
            std::thread::sleep(Duration::from_millis(10));
            UnixStream::connect(&path).ok()
        });
        Self { process, socket: BufReader::new(socket.unwrap()), _folder: folder }
    }

    fn ask(&mut self, command: &[u8]) -> String {
        self.socket.get_mut().write_all(command).unwrap();
        let mut reply = String::new();
        self.socket.read_line(&mut reply).unwrap();
        if let Some(rest) = reply.strip_prefix("VA ") {
            let size: u64 = rest.split_whitespace().next().unwrap().parse().unwrap();
            self.socket.by_ref().take(size + 2).read_to_string(&mut reply).unwrap();
        }
        while reply.starts_with("key=") && !reply.ends_with("END\r\n") {
            assert_ne!(self.socket.read_line(&mut reply).unwrap(), 0);
        }
        reply
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

struct Embedded(Node, Connection);

impl Embedded {
    fn new(clock: Clock, phase: Duration) -> Self {
        Self(Node::new(64 << 20, clock, phase), Connection::default())
    }

    fn ask_in_pieces(&mut self, command: &[u8], piece: usize) -> String {
        let mut reply = BytesMut::new();
        for bytes in command.chunks(piece) {
            self.1.receive(bytes);
            while self.1.step(&mut self.0, &mut reply) {}
        }
        String::from_utf8(reply.to_vec()).unwrap()
    }

    fn ask(&mut self, command: &[u8]) -> String {
        self.ask_in_pieces(command, 4096)
    }
}

fn set(key: &str, size: usize, flags: &str) -> Vec<u8> {
    format!("ms {key} {size} {flags}\r\n{}\r\n", "x".repeat(size)).into_bytes()
}

#[test]
fn random_commands_get_the_replies_of_memcached() {
    let (mut real, mut ours) = (Memcached::start(), Embedded::new(Clock::System, Duration::ZERO));
    let mut rng = StdRng::seed_from_u64(1);
    let mut last_cas = 0;
    for _ in 0..5000 {
        let (key, b) =
            *[("a", ""), ("b", ""), ("YQ==", "b"), ("YSBi", "b")].choose(&mut rng).unwrap();
        let cas = format!("C{}", last_cas.max(3) - rng.random_range(0..3));
        let cas = if rng.random_bool(0.4) { &cas } else { "" };
        let command = match rng.random_range(0..40) {
            0 => b"flush_all\r\n".to_vec(),
            1 => [&b"mn\r\n"[..], b"mg\r\n", b"nonsense\r\n"].choose(&mut rng).unwrap().to_vec(),
            2..7 => format!("md {key} {b} {cas}\r\n").into_bytes(),
            7..22 => {
                let mut flags = ["v", "f", "c", "s", "u"];
                flags.shuffle(&mut rng);
                let flags = flags[..rng.random_range(0..=5)].join(" ");
                format!("mg {key} {b} {flags}\r\n").into_bytes()
            }
            _ => {
                let mode = ["", "MS", "ME", "MA"].choose(&mut rng).unwrap();
                let ttl = ["", "T0", "T1000", "T-1", "T2592001"].choose(&mut rng).unwrap();
                let flags = format!("{b} {mode} {ttl} {cas} c F{}", rng.random::<u32>());
                set(key, rng.random_range(0..20), &flags)
            }
        };
        let expected = real.ask(&command);
        let reply = ours.ask_in_pieces(&command, rng.random_range(1..40));
        assert_eq!(reply, expected, "{}", command.escape_ascii());
        if let (true, Some(cas)) = (command.starts_with(b"ms"), reply.strip_prefix("HD c")) {
            last_cas = cas.trim_end().parse().unwrap();
        }
    }
}

#[test]
fn the_item_size_limit_is_that_of_memcached() {
    let (mut real, mut ours) = (Memcached::start(), Embedded::new(Clock::System, Duration::ZERO));
    let mut refused = 0;
    for flags in ["F0", "F1", "MA"] {
        for size in (1 << 20) - 66..(1 << 20) - 58 {
            for command in [set("k", 1, ""), set("k", size, flags), b"mg k s\r\n".to_vec()] {
                let reply = ours.ask(&command);
                assert_eq!(reply, real.ask(&command), "{size} {flags}");
                refused += usize::from(reply.starts_with("SERVER_ERROR"));
            }
        }
    }
    assert_eq!(refused, 7);
}

#[test]
fn a_dump_names_the_keys_as_memcached_does() {
    let (mut real, mut ours) = (Memcached::start(), Embedded::new(Clock::System, Duration::ZERO));
    for command in [set("k%/é~-_.*", 1, ""), set("plain", 1, ""), set("expired", 1, "T-1")] {
        assert_eq!(ours.ask(&command), real.ask(&command));
    }
    let dump = b"lru_crawler metadump hash\r\n";
    let names = |reply: String| {
        let start = |line: &str| line.split(' ').take(2).collect::<Vec<_>>().join(" ");
        let mut names: Vec<_> = reply.split_inclusive('\n').map(start).collect();
        names.sort();
        names
    };
    let expected = (0..500).find_map(|_| {
        std::thread::sleep(Duration::from_millis(10));
        Some(real.ask(dump)).filter(|reply| !reply.starts_with("BUSY"))
    });
    assert_eq!(names(ours.ask(dump)), names(expected.unwrap()));
    ours.0.crawler = Crawler::Busy;
    assert!(ours.ask(dump).starts_with("BUSY "));
    ours.0.crawler = Crawler::Off;
    assert_eq!(ours.ask(dump), "CLIENT_ERROR lru crawler disabled\r\n");
}

#[tokio::test(start_paused = true)]
async fn items_expire_on_the_tick_of_the_node() {
    let clock = Clock::Simulated(SteadyClock::new(Timestamp::from_secs(1 << 30)).into());
    let mut node = Embedded::new(clock, Duration::from_millis(300));
    node.ask(&set("k", 1, "T2"));
    for (wait, reply) in [(299, "HD t2"), (1, "HD t1"), (999, "HD t1"), (1, "EN")] {
        advance(Duration::from_millis(wait)).await;
        assert_eq!(node.ask(b"mg k t\r\n").trim_end(), reply);
    }
}

#[test]
fn an_endless_line_is_refused_and_the_stream_stays_in_step() {
    let mut node = Embedded::new(Clock::System, Duration::ZERO);
    assert_eq!(node.ask(&[b'x'; 100_000]), "");
    assert_eq!(node.ask(b"\r\nmn\r\n"), "CLIENT_ERROR line too long\r\nMN\r\n");
}

#[tokio::test]
async fn connections_share_a_node_and_carry_more_than_they_buffer() {
    let nodes = Nodes::new(2, 4 << 20);
    let connect = async |index: usize| {
        let endpoints = nodes.resolve(&nodes.members()[index].address).await.unwrap();
        nodes.connect(&endpoints[0]).await.unwrap()
    };
    connect(0).await.write_all(&set("k", 500_000, "")).await.unwrap();

    let (mut reader, mut writer) = tokio::io::split(connect(0).await);
    let expected = format!("VA 500000\r\n{}\r\n", "x".repeat(500_000)).repeat(10);
    let mut replies = vec![0; expected.len()];
    let write = async {
        for _ in 0..5 {
            writer.write_all(b"mg k v\r\nmg k v\r\n").await.unwrap();
        }
    };
    tokio::join!(write, reader.read_exact(&mut replies)).1.unwrap();
    assert!(replies == expected.as_bytes());

    let mut other = connect(1).await;
    other.write_all(b"mg k v\r\n").await.unwrap();
    assert_eq!(other.read_u32().await.unwrap().to_be_bytes(), *b"EN\r\n");
}
