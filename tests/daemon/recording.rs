//! What an earlier release left on its nodes: a file for each node, and one of answers, with a JSON
//! object on each line.
//!
//! Keys are percent-encoded. Nothing here uses the product's code, so a change to that cannot
//! change what the files mean.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::rig::Client;

/// memcached takes a larger TTL for a Unix time.
const LONGEST_RELATIVE_TTL: u64 = 30 * 24 * 60 * 60;

/// The form in which a stored token is given out today, as docs/format.md has it.
pub fn short_token(stored: u64) -> u64 {
    let (hash, counter) = (xxh3_64(&stored.to_le_bytes()) >> 32, (1 << 20) - 1);
    match stored {
        ..=0xffff_ffff => stored,
        _ if stored % 2 == 1 => hash & !counter | stored >> 1 & counter,
        _ => hash,
    }
}

/// What a node holds under one key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Item {
    pub key: String,
    flags: u32,
    /// As memcached takes it: 0 for ever, the seconds left, or a Unix time.
    ttl: u64,
    /// Zero if it was not recorded.
    #[serde(default)]
    pub cas: u64,
    /// In hexadecimal: the header, or all of an item that is not text.
    header: String,
    pub body: String,
}

/// What a sidecar answers to a read of one key.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub key: String,
    pub value: String,
    pub flags: u32,
    pub token: u64,
}

/// Named by its folder.
pub struct Recording(pub &'static str);

impl Recording {
    fn path(&self, name: &str) -> String {
        format!("{}/tests/daemon/{}/{name}.jsonl", env!("CARGO_MANIFEST_DIR"), self.0)
    }

    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Vec<T> {
        let text = fs::read_to_string(self.path(name)).unwrap();
        assert!(!text.is_empty(), "{name} is empty");
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn save(&self, name: &str, entries: &[impl Serialize]) {
        let lines = entries.iter().map(|entry| serde_json::to_string(entry).unwrap() + "\n");
        fs::write(self.path(name), lines.collect::<String>()).unwrap();
    }
}

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A key as a meta command takes it with the flag `b`.
pub fn meta_key(key: &str) -> String {
    BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(key)))
}

/// The value, the client's flags, and the number that one more flag of `mg` asks for.
fn meta_get(client: &mut Client, key: &str, flag: char) -> Option<(Vec<u8>, u32, i128)> {
    let reply = client.ask(&format!("mg {} b v f {flag}", meta_key(key)));
    match reply.split(' ').collect::<Vec<_>>()[..] {
        ["EN"] => None,
        ["VA", size, flags, number] => {
            let value = client.bytes(size.parse().unwrap());
            assert_eq!(client.line(), "");
            Some((value, flags[1..].parse().unwrap(), number[1..].parse().unwrap()))
        }
        _ => panic!("{key}: {reply}"),
    }
}

impl Answer {
    pub fn ask(sidecar: &mut Client, key: &str) -> Option<Self> {
        let (value, flags, token) = meta_get(sidecar, key, 'c')?;
        let (value, token) = (String::from_utf8(value).unwrap(), token.try_into().unwrap());
        Some(Self { key: key.to_owned(), value, flags, token })
    }
}

impl Item {
    /// All that a node holds, by key.
    pub fn dump(node: &mut Client) -> Vec<Self> {
        node.send("lru_crawler metadump hash\r\n");
        let lines = std::iter::repeat_with(|| node.any_line()).take_while(|line| line != "END");
        let key = |line: String| Some(line.strip_prefix("key=")?.split(' ').next()?.to_owned());
        let mut keys = Vec::from_iter(lines.filter_map(key));
        keys.sort();
        keys.into_iter().filter_map(|key| Self::fetch(node, key)).collect()
    }

    fn fetch(node: &mut Client, key: String) -> Option<Self> {
        let (bytes, flags, seconds_left) = meta_get(node, &key, 't')?;
        let ttl = match u64::try_from(seconds_left) {
            Err(_) => 0,
            Ok(left @ ..=LONGEST_RELATIVE_TTL) => left.max(1),
            Ok(left) => (unix_time() + left).min(i32::MAX as u64),
        };
        let cas = meta_get(node, &key, 'c')?.2.try_into().unwrap();
        let is_text = str::from_utf8(&bytes[header_length(&bytes)..]).is_ok();
        let (header, body) =
            bytes.split_at(if is_text { header_length(&bytes) } else { bytes.len() });
        let header = header.iter().map(|byte| format!("{byte:02x}")).collect();
        Some(Self { key, flags, ttl, cas, header, body: String::from_utf8(body.to_vec()).unwrap() })
    }

    /// Items that are stored in the order of their CAS values get those again, or slightly higher.
    pub fn store(&self, node: &mut Client) {
        let Self { key, flags, ttl, cas, header, body } = self;
        let mut next_cas =
            || node.ask("ms padding 0 c T-1\r\n")["HD c".len()..].parse::<u64>().unwrap() + 1;
        while next_cas() < *cas {}
        let byte = |at: usize| u8::from_str_radix(&header[at..at + 2], 16).unwrap();
        let bytes = Vec::from_iter((0..header.len()).step_by(2).map(byte).chain(body.bytes()));
        node.send(format!("ms {} {} b F{flags} T{ttl}\r\n", meta_key(key), bytes.len()));
        node.send(bytes);
        assert_eq!(node.ask(""), "HD", "{key}");
    }
}

/// Only says where to split an item, so that its text is readable in the file.
fn header_length(bytes: &[u8]) -> usize {
    let [0xa1, bits, ..] = bytes else { return 0 };
    let (is_updated, is_promised) = (bits & 0x40 != 0, bits & 0x80 != 0);
    27 + 36 * usize::from(is_updated) + 16 * usize::from(is_promised)
}
