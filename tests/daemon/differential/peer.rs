//! One side of the comparison, which turns its replies into a form that both sides share.
//!
//! A CAS token becomes its rank among those seen so far for its key, so tokens must change
//! exactly when memcached's do. A TTL is rounded, since the clocks tick apart.

use std::collections::HashMap;
use std::net::SocketAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::rig::Client;

/// Every TTL in use is a multiple of this.
pub const TTL_STEP: i64 = 3600;
const NOOP: u8 = 0x0a;

#[derive(Clone, Copy, Debug)]
pub enum Cas {
    /// The token that was seen this many tokens ago for the command's key.
    Seen(usize),
    Is(u64),
}

pub struct Command {
    pub key: String,
    pub cas: Cas,
    pub wire: Wire,
}

#[derive(Debug)]
pub enum Wire {
    /// With `{cas}` for the token, and `{opaque}` in every meta command that can return one.
    Text(String),
    Binary {
        opcode: u8,
        extras: Vec<u8>,
        value: String,
    },
}

impl Wire {
    pub fn is_retrieval(&self) -> bool {
        self.is_one_of(&["g", "mg"], &[0x00, 0x09, 0x0c, 0x0d, 0x1c, 0x1d, 0x1e, 0x23, 0x24])
    }

    pub fn is_arithmetic(&self) -> bool {
        self.is_one_of(&["incr", "decr", "ma"], &[0x05, 0x06, 0x15, 0x16])
    }

    fn is_one_of(&self, starts: &[&str], opcodes: &[u8]) -> bool {
        match self {
            Self::Text(text) => starts.iter().any(|start| text.starts_with(start)),
            Self::Binary { opcode, .. } => opcodes.contains(opcode),
        }
    }
}

impl std::fmt::Debug for Command {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { key, cas, wire } = self;
        write!(f, "{:.20} {cas:?} {:.400}", format!("{key:?}"), format!("{wire:x?}"))
    }
}

pub struct Peer {
    text: Client,
    binary: Client,
    tokens: HashMap<String, Vec<u64>>,
}

impl Peer {
    pub fn new(address: SocketAddr) -> Self {
        let [text, binary] = [address; 2].map(Client::connect);
        Self { text, binary, tokens: HashMap::new() }
    }

    /// Sends commands of one protocol in one write, and reads all their replies.
    pub fn run(&mut self, batch: &[Command]) -> Vec<String> {
        let mut bytes = Vec::new();
        for (index, Command { key, cas, wire }) in batch.iter().enumerate() {
            let token = self.token(key, *cas);
            bytes.extend(match wire {
                Wire::Text(text) => text
                    .replace("{cas}", &token.to_string())
                    .replace("{opaque}", &index.to_string())
                    .into_bytes(),
                Wire::Binary { opcode, extras, value } => {
                    packet(*opcode, index as u32, token, [extras, key.as_bytes(), value.as_bytes()])
                }
            });
        }
        if matches!(batch[0].wire, Wire::Text(_)) {
            self.text.send([&bytes[..], b"mn\r\n"].concat());
            std::iter::from_fn(|| self.text_reply(batch)).collect()
        } else {
            self.binary.send([bytes, packet(NOOP, 0, 0, [b""; 3])].concat());
            std::iter::from_fn(|| self.binary_reply(batch)).collect()
        }
    }

    fn token(&self, key: &str, cas: Cas) -> u64 {
        match cas {
            Cas::Seen(ago) => {
                *self.tokens.get(key).and_then(|seen| seen.iter().rev().nth(ago)).unwrap_or(&1)
            }
            Cas::Is(token) => token,
        }
    }

    fn rank(&mut self, key: &str, token: u64) -> String {
        if token == 0 {
            return "none".to_owned();
        }
        let seen = self.tokens.entry(key.to_owned()).or_default();
        if !seen.contains(&token) {
            seen.push(token);
        }
        format!("#{}", seen.iter().position(|&known| known == token).unwrap())
    }

    fn text_reply(&mut self, batch: &[Command]) -> Option<String> {
        let mut words: Vec<String> = self.text.line().split(' ').map(str::to_owned).collect();
        let length = match &*words[0] {
            "MN" => return None,
            "VALUE" => {
                if let [_, key, _, _, token] = &mut words[..] {
                    *token = self.rank(key, token.parse().unwrap());
                }
                Some(words[3].parse::<usize>().unwrap())
            }
            "VA" | "HD" | "NS" | "EX" | "NF" => {
                self.meta_flags(&mut words, batch);
                (words[0] == "VA").then(|| words[1].parse().unwrap())
            }
            _ => None,
        };
        let value = length.map(|length| self.text.bytes(length + 2)).unwrap_or_default();
        Some(format!("{} {}", words.join(" "), value.escape_ascii()))
    }

    fn meta_flags(&mut self, words: &mut Vec<String>, batch: &[Command]) {
        let index = words.iter().find_map(|word| word.strip_prefix('O')?.parse::<usize>().ok());
        // memcached spells a key as it was spelled when stored; we do as it was when asked for.
        let base64 = words.iter().position(|word| word == "b").map(|at| words.remove(at));
        for word in words {
            match word.split_at(1) {
                ("c", token) => {
                    *word = self.rank(&batch[index.unwrap()].key, token.parse().unwrap())
                }
                ("t", ttl) if ttl != "-1" => {
                    *word =
                        format!("t~{}", (ttl.parse::<i64>().unwrap() + TTL_STEP / 2) / TTL_STEP);
                }
                ("k", key) if base64.is_some() => {
                    *word =
                        format!("k{}", String::from_utf8(STANDARD.decode(key).unwrap()).unwrap());
                }
                _ => {}
            }
        }
    }

    fn binary_reply(&mut self, batch: &[Command]) -> Option<String> {
        let header = self.binary.bytes(24);
        let field = |from, to| header[from..to].iter().fold(0, |n, &byte| n << 8 | u64::from(byte));
        let body = self.binary.bytes(field(8, 12) as usize);
        (header[1] != NOOP).then(|| {
            let token = self.rank(&batch[field(12, 16) as usize].key, field(16, 24));
            format!("{:02x?} {token} {}", &header[..16], body.escape_ascii())
        })
    }
}

fn packet(opcode: u8, opaque: u32, token: u64, body: [&[u8]; 3]) -> Vec<u8> {
    let ([extras, key, _], body) = (body, body.concat());
    let mut packet = vec![0x80, opcode];
    packet.extend((key.len() as u16).to_be_bytes());
    packet.extend([extras.len() as u8, 0, 0, 0]);
    packet.extend((body.len() as u32).to_be_bytes());
    packet.extend(opaque.to_be_bytes());
    packet.extend(token.to_be_bytes());
    packet.extend(body);
    packet
}
