//! Closed-loop load in the text protocol. Every reply is checked.

use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};

use crate::closed_loop::{self, Connection, Exchange, Served, Talk};
use crate::rig::Client;

#[derive(Clone, Copy)]
pub struct Workload {
    pub connections: usize,
    /// Commands sent before any reply is read.
    pub depth: usize,
    pub value_len: usize,
    pub keys: usize,
    pub commands: Commands,
}

#[derive(Clone, Copy)]
pub enum Commands {
    GetAndSet {
        set_percent: u32,
        keys_per_get: usize,
    },
    Incr,
    /// Each of a connection's commands has a key of its own, so all of them succeed.
    Cas,
}

pub const MIXED: Workload = Workload {
    connections: 64,
    depth: 1,
    value_len: 100,
    keys: 50_000,
    commands: Commands::GetAndSet { set_percent: 10, keys_per_get: 1 },
};

impl Workload {
    fn value(&self) -> String {
        if matches!(self.commands, Commands::Incr) {
            "0".into()
        } else {
            "v".repeat(self.value_len)
        }
    }

    pub fn fill(&self, address: SocketAddr) {
        let mut client = Client::connect(address);
        for start in (0..self.keys).step_by(1000) {
            let keys = start..self.keys.min(start + 1000);
            client.write_all(
                &keys.map(|key| (format!("key:{key}"), Some(self.value()))).collect(),
                0,
                0,
            );
        }
    }

    pub fn run_for(self, address: SocketAddr, span: Duration) -> Served {
        self.run_while(address, move |elapsed| elapsed < span)
    }

    /// `going` is given the time since all connections were made.
    pub fn run_while(
        self,
        address: SocketAddr,
        going: impl Fn(Duration) -> bool + 'static,
    ) -> Served {
        closed_loop::run(address, (0..self.connections).map(|id| Talker::new(self, id)), going)
    }
}

struct Talker {
    workload: Workload,
    id: usize,
    rng: SmallRng,
    value: String,
    tokens: Vec<String>,
    request: Vec<u8>,
    expected: Vec<u8>,
    received: Vec<u8>,
    /// How many of the commands in `request` are writes.
    writes: usize,
}

impl Talker {
    fn new(workload: Workload, id: usize) -> Self {
        Self {
            workload,
            id,
            rng: SmallRng::seed_from_u64(id as u64),
            value: workload.value(),
            tokens: vec![String::new(); workload.depth],
            request: Vec::new(),
            expected: Vec::new(),
            received: Vec::new(),
            writes: 0,
        }
    }

    /// Adds a command to `request`, and returns the number of its keys.
    fn compose(&mut self, slot: usize) -> std::io::Result<usize> {
        let Self { workload, value, request, expected, .. } = self;
        let (first, len) = (self.rng.random_range(0..workload.keys), value.len());
        match workload.commands {
            Commands::Incr => write!(request, "incr key:{first} 1\r\n")?,
            Commands::Cas => {
                write!(
                    request,
                    "ms own:{}:{slot} {len} c {}\r\n{value}\r\n",
                    self.id, self.tokens[slot]
                )?;
            }
            Commands::GetAndSet { set_percent, .. } if self.rng.random_ratio(set_percent, 100) => {
                write!(request, "set key:{first} 0 0 {len}\r\n{value}\r\n")?;
                expected.extend(b"STORED\r\n");
            }
            Commands::GetAndSet { keys_per_get, .. } => {
                request.extend(b"get");
                for key in (first..first + keys_per_get).map(|key| key * 31 % workload.keys) {
                    write!(request, " key:{key}")?;
                    write!(expected, "VALUE key:{key} 0 {len}\r\n{value}\r\n")?;
                }
                request.extend(b"\r\n");
                expected.extend(b"END\r\n");
                return Ok(keys_per_get);
            }
        }
        self.writes += 1;
        Ok(1)
    }
}

impl Talk for Talker {
    async fn exchange(&mut self, connection: &mut Connection) -> Exchange {
        self.request.clear();
        self.expected.clear();
        self.writes = 0;
        let keys = (0..self.workload.depth).map(|slot| self.compose(slot).unwrap()).sum();
        let sent = Instant::now();
        connection.write_all(&self.request).await.unwrap();
        if let Commands::GetAndSet { .. } = self.workload.commands {
            self.received.resize(self.expected.len(), 0);
            let read = connection.read_exact(&mut self.received);
            assert!(read.await.is_ok() && self.received == self.expected, "an unexpected reply");
        } else {
            for token in &mut self.tokens {
                let mut line = String::new();
                connection.read_line(&mut line).await.unwrap();
                let number = line.trim_end().trim_start_matches("HD c");
                *token = format!("C{}", number.parse::<u64>().expect(&line));
            }
        }
        Exchange { keys, writes: self.writes, round_trip: sent.elapsed() }
    }
}
