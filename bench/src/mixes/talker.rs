//! One connection's requests, drawn from a shape and sent one at a time. Every reply is checked.

use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use rand_distr::weighted::WeightedIndex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};

use super::shape::{Kind, Shape, Verb};
use crate::closed_loop::{Connection, Exchange, Talk};

#[derive(Clone, Copy, Debug)]
enum Request {
    Get,
    Gets,
    Set,
    Add,
    Cas { token: u64 },
    Incr,
    AddCounter,
    Delete,
}

pub struct MixTalker {
    shape: &'static Shape,
    rng: SmallRng,
    verbs: WeightedIndex<u32>,
    ranks: Zipf<f64>,
    value: String,
    key: String,
    /// What the last reply calls for, on the same key.
    follow_up: Option<Request>,
}

impl MixTalker {
    pub fn new(shape: &'static Shape, seed: u64) -> Self {
        Self {
            shape,
            rng: SmallRng::seed_from_u64(seed),
            verbs: WeightedIndex::new(shape.weights.iter().map(|&(_, weight)| weight)).unwrap(),
            ranks: Zipf::new(shape.keys as f64, shape.zipf_alpha).unwrap(),
            value: shape.value(Kind::Value),
            key: String::new(),
            follow_up: None,
        }
    }

    /// Chooses the next request and its key.
    fn draw(&mut self) -> Request {
        let (verb, _) = self.shape.weights[self.rng.sample(&self.verbs)];
        let (request, kind) = match verb {
            Verb::Get => (Request::Get, Kind::Value),
            Verb::Set => (Request::Set, Kind::Value),
            Verb::Add => (Request::Add, Kind::Value),
            Verb::Cas => (Request::Gets, Kind::Value),
            Verb::Incr => (Request::Incr, Kind::Counter),
            Verb::Delete => (Request::Delete, self.draw_kind()),
        };
        self.key = self.shape.key(kind, self.rng.sample(self.ranks) as u64);
        request
    }

    /// Counters are deleted in proportion to their share of the writes.
    fn draw_kind(&mut self) -> Kind {
        let [incrs, sets] = [Verb::Incr, Verb::Set].map(|verb| self.shape.weight(verb));
        if self.rng.random_ratio(incrs, incrs + sets) { Kind::Counter } else { Kind::Value }
    }

    fn spell(&self, request: Request) -> String {
        let Self { shape: Shape { ttl, .. }, key, value, .. } = self;
        let len = value.len();
        match request {
            Request::Get => format!("get {key}\r\n"),
            Request::Gets => format!("gets {key}\r\n"),
            Request::Set => format!("set {key} 0 {ttl} {len}\r\n{value}\r\n"),
            Request::Add => format!("add {key} 0 {ttl} {len}\r\n{value}\r\n"),
            Request::Cas { token } => format!("cas {key} 0 {ttl} {len} {token}\r\n{value}\r\n"),
            Request::Incr => format!("incr {key} 1\r\n"),
            Request::AddCounter => format!("add {key} 0 {ttl} 1\r\n1\r\n"),
            Request::Delete => format!("delete {key}\r\n"),
        }
    }

    /// Returns the request that the reply calls for, if any.
    async fn read_reply(&self, request: Request, connection: &mut Connection) -> Option<Request> {
        let mut line = String::new();
        connection.read_line(&mut line).await.unwrap();
        let words: Vec<&str> = line.split_ascii_whitespace().collect();
        let is_ours = |key: &str, len: &str| key == self.key && len.parse() == Ok(self.value.len());
        match (request, &words[..]) {
            (Request::Get, ["VALUE", key, "0", len]) if is_ours(key, len) => {
                self.read_value(connection).await;
                None
            }
            (Request::Gets, ["VALUE", key, "0", len, token]) if is_ours(key, len) => {
                self.read_value(connection).await;
                Some(Request::Cas { token: token.parse().expect(&line) })
            }
            (Request::Incr, ["NOT_FOUND"]) => Some(Request::AddCounter),
            (Request::Incr, [number]) if number.parse::<u64>().is_ok() => None,
            (Request::Get | Request::Gets, ["END"])
            | (Request::Set, ["STORED"])
            | (Request::Add | Request::AddCounter, ["STORED" | "NOT_STORED"])
            | (Request::Cas { .. }, ["STORED" | "EXISTS" | "NOT_FOUND"])
            | (Request::Delete, ["DELETED" | "NOT_FOUND"]) => None,
            _ => panic!("{}: {request:?} of {} got {line:?}", self.shape.name, self.key),
        }
    }

    async fn read_value(&self, connection: &mut Connection) {
        const END: &[u8] = b"\r\nEND\r\n";
        let mut received = vec![0; self.value.len() + END.len()];
        connection.read_exact(&mut received).await.unwrap();
        let is_right = received.strip_suffix(END) == Some(self.value.as_bytes());
        assert!(is_right, "{} held {:?}", self.key, String::from_utf8_lossy(&received));
    }
}

impl Talk for MixTalker {
    async fn exchange(&mut self, connection: &mut Connection) -> Exchange {
        let request = self.follow_up.unwrap_or_else(|| self.draw());
        let text = self.spell(request);
        let sent = Instant::now();
        connection.write_all(text.as_bytes()).await.unwrap();
        self.follow_up = self.read_reply(request, connection).await;
        let is_read = matches!(request, Request::Get | Request::Gets);
        Exchange { keys: 1, writes: usize::from(!is_read), round_trip: sent.elapsed() }
    }
}
