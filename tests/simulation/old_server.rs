//! An old server of a migration: a memcached from before the meta protocol had its writes, or a
//! proxy in front of several.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, BytesMut};
use memquorum::clock::{SteadyClock, Timestamp};
use memquorum::protocol::Ttl;

use crate::host::Condition;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Abilities {
    /// It has `mg`, and so can tell an item's TTL.
    pub tells_ttls: bool,
    pub lists_keys: bool,
    /// It keeps two replicas, and can answer for a server that is down as if that held nothing.
    pub is_proxy: bool,
}

impl Abilities {
    /// Otherwise the keys that change after a take-over are deleted from it.
    pub fn is_mirrored(self) -> bool {
        self.tells_ttls && !self.is_proxy
    }
}

#[derive(Clone)]
struct Item {
    value: String,
    flags: u32,
    cas: u64,
    /// In seconds of the server's clock.
    expires: Option<u64>,
}

pub struct OldServer {
    pub condition: Condition,
    /// Otherwise it stores each item with the token 0, as memcached does with `-C`.
    pub has_tokens: bool,
    /// Otherwise it refuses `gets`, `gats` and `cas`, as a replicating route of mcrouter does.
    pub routes_tokens: bool,
    /// The proxy has ejected the server that holds every key, and asks an empty one.
    pub is_ejecting: bool,
    /// The keys that were written by `cas`. Its token fits one of a proxy's replicas only.
    pub stale_on_replica: BTreeSet<String>,
    abilities: Abilities,
    clock: SteadyClock,
    items: BTreeMap<String, Item>,
    last_cas: u64,
    /// No item expires before this second.
    next_expiry: u64,
}

impl OldServer {
    pub fn new(abilities: Abilities, time: Timestamp) -> Self {
        let (clock, items) = (SteadyClock::new(time), BTreeMap::new());
        Self {
            condition: Condition::Running,
            has_tokens: true,
            routes_tokens: true,
            is_ejecting: false,
            stale_on_replica: BTreeSet::new(),
            abilities,
            clock,
            items,
            last_cas: 0,
            next_expiry: u64::MAX,
        }
    }

    pub fn value(&mut self, key: &str) -> Option<String> {
        self.drop_expired();
        self.items.get(key).map(|item| item.value.clone())
    }

    /// Runs the commands that have arrived whole.
    pub fn serve(&mut self, input: &mut BytesMut) -> BytesMut {
        let mut replies = BytesMut::new();
        loop {
            let text = str::from_utf8(input).unwrap();
            let Some((line, rest)) = text.split_once("\r\n") else { return replies };
            let words: Vec<&str> = line.split(' ').collect();
            let (data, length) = match words[0] {
                "set" | "add" | "replace" | "append" | "cas" => match rest.split_once("\r\n") {
                    Some((data, _)) => (data, line.len() + data.len() + 4),
                    None => return replies,
                },
                _ => ("", line.len() + 2),
            };
            self.drop_expired();
            replies.extend_from_slice(format!("{}\r\n", self.run(&words, data)).as_bytes());
            input.advance(length);
        }
    }

    fn run(&mut self, words: &[&str], data: &str) -> String {
        let Abilities { tells_ttls, lists_keys, is_proxy } = self.abilities;
        let now = self.now();
        match *words {
            ["gets" | "gats" | "cas", ..] if !self.routes_tokens => "SERVER_ERROR no route".into(),
            ["get" | "gets", _] if self.is_ejecting => "END".into(),
            ["mg", ..] if self.is_ejecting && tells_ttls => "EN".into(),
            ["delete", _] if self.is_ejecting => "NOT_FOUND".into(),
            ["get", key] => self.get(key, false),
            ["gets", key] => self.get(key, true),
            ["gats", ttl, key] if tells_ttls => {
                self.touch(key, ttl);
                self.get(key, true)
            }
            ["mg", key, "v", ..] if tells_ttls => match self.items.get(key) {
                Some(Item { value, flags, cas, expires }) => {
                    let ttl = expires.map_or(-1, |expires| (expires - now) as i64);
                    format!("VA {} f{flags} c{cas} t{ttl}\r\n{value}", value.len())
                }
                None => "EN".into(),
            },
            ["touch", key, ttl] => self.touch(key, ttl).into(),
            ["delete", key] => self.items.remove(key).map_or("NOT_FOUND", |_| "DELETED").into(),
            [verb @ ("incr" | "decr"), key, delta] => self.count(verb, key, delta.parse().unwrap()),
            [verb, key, flags, ttl, _, ref cas @ ..] => {
                let (flags, expires) = (flags.parse().unwrap(), self.expiry(ttl));
                let cas = cas.first().map_or(0, |cas| cas.parse().unwrap());
                self.store(verb, key, Item { value: data.into(), flags, cas, expires }).into()
            }
            ["flush_all"] => {
                self.items.clear();
                "OK".into()
            }
            ["mn"] if tells_ttls => "MN".into(),
            ["version"] => "VERSION 1.6.9".into(),
            ["stats"] if is_proxy => format!("STAT time {now}\r\nEND"),
            ["stats"] => {
                let count = self.items.len();
                format!("STAT time {now}\r\nSTAT libevent 2\r\nSTAT curr_items {count}\r\nEND")
            }
            ["lru_crawler", "metadump", _] if lists_keys => {
                let line = |(key, item): (&String, &Item)| {
                    format!("key={key} exp={}\n", item.expires.map_or(-1, i128::from))
                };
                self.items.iter().map(line).collect::<String>() + "END"
            }
            _ => "ERROR".into(),
        }
    }

    fn get(&self, key: &str, with_token: bool) -> String {
        let Some(Item { value, flags, cas, .. }) = self.items.get(key) else { return "END".into() };
        let cas = if with_token { format!(" {cas}") } else { String::new() };
        format!("VALUE {key} {flags} {}{cas}\r\n{value}\r\nEND", value.len())
    }

    fn touch(&mut self, key: &str, ttl: &str) -> &'static str {
        let expires = self.expiry(ttl);
        let Some(item) = self.items.get_mut(key) else { return "NOT_FOUND" };
        item.expires = expires;
        self.note_expiry(expires);
        "TOUCHED"
    }

    fn count(&mut self, verb: &str, key: &str, delta: u64) -> String {
        let Some(item) = self.items.get(key).cloned() else { return "NOT_FOUND".into() };
        let Ok(number) = item.value.parse::<u64>() else {
            return "CLIENT_ERROR cannot increment or decrement non-numeric value".into();
        };
        let number = if verb == "incr" { number + delta } else { number.saturating_sub(delta) };
        self.put(key, Item { value: number.to_string(), ..item });
        number.to_string()
    }

    fn store(&mut self, verb: &str, key: &str, new: Item) -> &'static str {
        let item = match (verb, self.items.get(key).cloned()) {
            ("add", Some(_)) | ("replace" | "append", None) => return "NOT_STORED",
            ("cas", None) => return "NOT_FOUND",
            ("cas", Some(old)) if old.cas != new.cas => return "EXISTS",
            ("append", Some(old)) => Item { value: old.value + &new.value, ..old },
            _ => new,
        };
        self.put(key, item);
        if verb == "cas" && self.abilities.is_proxy {
            self.stale_on_replica.insert(key.into());
        }
        "STORED"
    }

    fn put(&mut self, key: &str, item: Item) {
        self.last_cas += 1;
        let cas = if self.has_tokens { self.last_cas } else { 0 };
        self.note_expiry(item.expires);
        self.items.insert(key.into(), Item { cas, ..item });
    }

    fn now(&self) -> u64 {
        self.clock.now().as_secs()
    }

    fn expiry(&self, ttl: &str) -> Option<u64> {
        let now = Timestamp::from_secs(self.now());
        Ttl(ttl.parse().unwrap()).deadline(now).map(Timestamp::as_secs)
    }

    fn note_expiry(&mut self, expires: Option<u64>) {
        self.next_expiry = self.next_expiry.min(expires.unwrap_or(u64::MAX));
    }

    fn drop_expired(&mut self) {
        let now = self.now();
        if now >= self.next_expiry {
            self.items.retain(|_, item| item.expires.is_none_or(|expires| expires > now));
            let expiries = self.items.values().filter_map(|item| item.expires);
            self.next_expiry = expiries.min().unwrap_or(u64::MAX);
        }
    }
}
