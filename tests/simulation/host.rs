//! One node: its items, its clock, and its shortage of memory.

use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::str::Split;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::BytesMut;
use memquorum::clock::{Clock, SteadyClock, Timestamp};
use memquorum::consensus::Copy;
use memquorum::embedded::{Connection, Node};
use memquorum::protocol::Key;
use rand::prelude::*;
use tokio::time::Instant;
use tracing::info;

use crate::random::Random;

const NODE_BYTES: usize = 64 << 20;
/// `memquorum mark flushes`
pub const FLUSH_MARK: &str = "bWVtcXVvcnVtIG1hcmsgZmx1c2hlcw==";
/// `memquorum mark ledger`
pub const LEDGER: &str = "bWVtcXVvcnVtIG1hcmsgbGVkZ2Vy";
/// `memquorum mark lease`
pub const LEASE: &str = "bWVtcXVvcnVtIG1hcmsgbGVhc2U=";

/// `memquorum mark index`, as far as base64 spells that the same in every such key.
const INDEX: &str = "bWVtcXVvcnVtIG1hcmsgaW5kZX";
/// `memquorum mark debtor`, likewise.
pub const DEBTOR: &str = "bWVtcXVvcnVtIG1hcmsgZGVidG9y";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Running,
    /// Takes up to this long to get to what it has received.
    Slow(Duration),
    /// Accepts connections and bytes, and runs them when it thaws.
    Frozen,
    Dead,
}

/// A key as a meta command spells it. A mark's is in base64.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spelled {
    pub key: String,
    pub is_mark: bool,
}

impl Spelled {
    pub fn is_of_index(&self) -> bool {
        self.key.starts_with(INDEX)
    }
}

pub struct Host {
    pub node: Node,
    pub condition: Condition,
    /// The share of writes for which it has no memory.
    pub refusals: f64,
    /// The keys for which it never has any.
    pub refused_keys: BTreeSet<String>,
    /// When each key was last written.
    written: BTreeMap<Spelled, Instant>,
    /// When each part of the key index was last read.
    read: BTreeMap<Spelled, Instant>,
    /// How often it has been asked for a client's key.
    pub reads: usize,
    /// The keys that it has evicted, or dropped when it refused a write, and when.
    pub dropped: Vec<(String, Instant)>,
    /// When it refused a write of a client's key.
    pub refused_at: Vec<Instant>,
    /// The keys on which a `set` has replaced a write with a later date, and when.
    pub crossed: Vec<(String, Instant)>,
    /// The floor in its flush mark, after each write of that.
    pub floors: Vec<(Timestamp, Instant)>,
}

impl Host {
    pub fn new(time: Timestamp, random: &mut Random) -> Self {
        Self {
            node: new_node(time, random),
            condition: Condition::Running,
            refusals: 0.0,
            refused_keys: BTreeSet::new(),
            written: BTreeMap::new(),
            read: BTreeMap::new(),
            reads: 0,
            dropped: Vec::new(),
            refused_at: Vec::new(),
            crossed: Vec::new(),
            floors: Vec::new(),
        }
    }

    /// Empties it, and starts its clock at this time.
    pub fn restart(&mut self, time: Timestamp, random: &mut Random) {
        let crawler = self.node.crawler;
        self.node = new_node(time, random);
        self.node.crawler = crawler;
        self.written.clear();
    }

    /// Runs the commands that have arrived whole.
    pub fn serve(&mut self, connection: &mut Connection, random: &mut Random) -> BytesMut {
        let mut replies = BytesMut::new();
        loop {
            let written = key_of(b"ms ", connection.unread());
            let read = key_of(b"mg ", connection.unread());
            let watched = watched_command(connection.unread());
            self.reads += usize::from(read.as_ref().is_some_and(|item| !item.is_mark));
            self.read.extend(read.filter(Spelled::is_of_index).map(|item| (item, Instant::now())));
            let plain_write = written.as_ref().filter(|_| !is_conditional(connection.unread()));
            let date_before = plain_write.and_then(|item| self.date_of(item));
            self.node.is_full = written.as_ref().is_some_and(|item| {
                self.refused_keys.contains(&item.key)
                    || self.refusals > 0.0 && random.random_bool(self.refusals)
            });
            let ran = connection.step(&mut self.node, &mut replies);
            if let Some((verb, key)) = watched.filter(|_| ran) {
                self.log_copy(verb, key);
            }
            match (ran, written) {
                (false, _) => return replies,
                (true, Some(spelled)) if self.node.is_full => {
                    info!("fault: a node refuses {}", spelled.key);
                    self.refused_at.extend((!spelled.is_mark).then(Instant::now));
                    self.dropped.push((spelled.key, Instant::now()));
                }
                (true, Some(spelled)) => {
                    if spelled.key == FLUSH_MARK {
                        self.note_floor();
                    }
                    if date_before.is_some() && self.date_of(&spelled) < date_before {
                        self.crossed.push((spelled.key.clone(), Instant::now()));
                    }
                    self.written.insert(spelled, Instant::now());
                }
                (true, None) => {}
            }
        }
    }

    /// That of a client's item, or of the promise on it.
    fn date_of(&mut self, item: &Spelled) -> Option<Timestamp> {
        let copy = (!item.is_mark).then(|| self.copy_of(&item.key))??;
        Some(copy.promised.time)
    }

    fn copy_of(&mut self, key: &str) -> Option<Copy> {
        let is_full = self.node.is_full;
        let reply = self.ask(&format!("mg {key} f v u"));
        self.node.is_full = is_full;
        let (line, value) = reply.split_at(reply.iter().position(|&byte| byte == b'\n')? + 1);
        let flags = str::from_utf8(line).ok()?.trim_end().split_once(" f")?.1.parse().ok()?;
        Copy::decode_own(flags, value.strip_suffix(b"\r\n")?.to_vec().into())
    }

    /// A transaction's log lines name the key by the same hash.
    fn log_copy(&mut self, verb: &str, key: &str) {
        let hash = Key::new(key.as_bytes()).unwrap().digest();
        let held = self.copy_of(key).map_or("nothing".into(), |copy| copy.to_string());
        info!("{verb} {key} ({hash:016x}) leaves {held}");
    }

    fn note_floor(&mut self) {
        let reply = self.ask(&format!("mg {FLUSH_MARK} b v u"));
        let reply = String::from_utf8_lossy(&reply);
        let floor = reply.split_whitespace().skip(2).map(|date| date.parse().unwrap()).max();
        self.floors.extend(floor.map(|floor| (Timestamp(floor), Instant::now())));
    }

    /// The keys that have not been written for this long.
    pub fn older_than(&self, age: Duration) -> Vec<Spelled> {
        self.written.iter().filter(|(_, at)| at.elapsed() >= age).map(|w| w.0.clone()).collect()
    }

    pub fn is_unused_for(&self, item: &Spelled, span: Duration) -> bool {
        [&self.written, &self.read]
            .iter()
            .filter_map(|uses| uses.get(item))
            .all(|at| at.elapsed() >= span)
    }

    pub fn holds(&mut self, item: &Spelled) -> bool {
        self.ask(&format!("mg {} b u", item.key)).starts_with(b"HD")
    }

    pub fn evict(&mut self, spelled: &Spelled) {
        let flag = if spelled.is_mark { " b" } else { "" };
        self.written.remove(spelled);
        if self.ask(&format!("md {}{flag}", spelled.key)).starts_with(b"HD") {
            self.dropped.push((spelled.key.clone(), Instant::now()));
        }
    }

    /// Evicts every mark whose name starts like this.
    pub fn evict_marks(&mut self, prefix: &str) {
        let marks = self.written.keys().filter(|item| item.key.starts_with(prefix));
        Vec::from_iter(marks.cloned()).iter().for_each(|mark| self.evict(mark));
    }

    /// Takes every debt out of its ledger.
    pub fn erase_debts(&mut self) {
        let reply = self.ask(&format!("mg {LEDGER} b v u"));
        let lines =
            str::from_utf8(&reply).unwrap().split("\r\n").nth(1).unwrap_or_default().lines();
        let rest: String =
            lines.filter(|line| !line.starts_with("debt ")).flat_map(|line| [line, "\n"]).collect();
        self.ask(&format!("ms {LEDGER} {} b MR\r\n{rest}", rest.len()));
    }

    /// How many marks it holds.
    pub fn count_marks(&mut self) -> usize {
        let marks = Vec::from_iter(self.written.keys().filter(|item| item.is_mark).cloned());
        marks.iter().filter(|mark| self.holds(mark)).count()
    }

    /// The command that stores this key's item again, as it is now.
    pub fn save(&mut self, key: &str) -> Vec<u8> {
        let reply = self.ask(&format!("mg {key} v f"));
        let (line, item) = reply.split_at(reply.iter().position(|&byte| byte == b'\r').unwrap());
        let size_and_flags = str::from_utf8(&line[b"VA ".len()..]).unwrap().replace('f', "F");
        [format!("ms {key} {size_and_flags}").as_bytes(), item].concat()
    }

    pub fn ask(&mut self, command: &str) -> BytesMut {
        self.run(format!("{command}\r\n").as_bytes())
    }

    pub fn run(&mut self, command: &[u8]) -> BytesMut {
        let (mut connection, mut reply) = (Connection::default(), BytesMut::new());
        connection.receive(command);
        self.node.is_full = false;
        assert!(connection.step(&mut self.node, &mut reply));
        reply
    }
}

fn new_node(time: Timestamp, random: &mut Random) -> Node {
    let phase = Duration::from_micros(random.random_range(0..1_000_000));
    let mut node = Node::new(NODE_BYTES, Clock::Simulated(SteadyClock::new(time).into()), phase);
    node.pid = random.random();
    node
}

/// Those of the first command, after its verb.
fn words_of<'a>(verb: &[u8], commands: &'a [u8]) -> Option<Split<'a, char>> {
    let line = commands.strip_prefix(verb)?.split(|&byte| byte == b'\r').next()?;
    Some(str::from_utf8(line).ok()?.split(' '))
}

/// The verb and the key of the first command, if that is about the key that `KEY` names.
fn watched_command(commands: &[u8]) -> Option<(&'static str, &'static str)> {
    static WATCHED: LazyLock<Option<String>> = LazyLock::new(|| env::var("KEY").ok());
    let key = WATCHED.as_deref()?;
    let is_verb = |verb: &&str| {
        key_of(format!("{verb} ").as_bytes(), commands).is_some_and(|item| item.key == key)
    };
    Some((["mg", "ms", "md"].into_iter().find(is_verb)?, key))
}

fn is_conditional(commands: &[u8]) -> bool {
    let mut flags = words_of(b"ms ", commands).into_iter().flatten().skip(1);
    flags.any(|flag| flag.starts_with(['C', 'M']))
}

fn key_of(verb: &[u8], commands: &[u8]) -> Option<Spelled> {
    let mut words = words_of(verb, commands)?;
    Some(Spelled { key: words.next()?.into(), is_mark: words.any(|flag| flag == "b") })
}
