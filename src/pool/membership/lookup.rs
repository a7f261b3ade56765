//! What DNS has said of one node's name, and when to ask again.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use crate::node::Endpoint;

/// A node that is down may have moved, so its name is looked up this often.
const WHILE_DOWN: Duration = Duration::from_millis(500);
const MAX_ENDPOINTS: usize = 4;

/// What one lookup has come to.
pub enum LookupResult {
    /// At least one address.
    Found(Vec<Endpoint>),
    Failed(String),
    /// It is still running.
    Slow(String),
}

#[derive(Debug, Default)]
pub struct Lookup {
    /// The last good answer.
    endpoints: Vec<Endpoint>,
    error: Option<String>,
    started_at: Option<Instant>,
    running: bool,
}

impl Lookup {
    /// When the next lookup is to start; `None` while one is running.
    pub fn due(&self, is_down: bool, interval: Duration, now: Instant) -> Option<Instant> {
        // A little early, so that a move has been followed by the end of the interval.
        let usual = interval - interval / 10;
        let pause = if is_down { usual.min(WHILE_DOWN) } else { usual };
        (!self.running).then(|| self.started_at.map_or(now, |at| at + pause))
    }

    pub fn start(&mut self, now: Instant) {
        (self.started_at, self.running) = (Some(now), true);
    }

    pub fn record(&mut self, result: LookupResult) {
        self.running = matches!(result, LookupResult::Slow(_));
        match result {
            LookupResult::Found(mut endpoints) => {
                // DNS shuffles a name's addresses, and all sidecars should pick the same one.
                let preferred = endpoints.first().map(|first| first.socket.is_ipv4());
                endpoints.sort_by_key(|e| (Some(e.socket.is_ipv4()) != preferred, e.socket));
                (self.endpoints, self.error) = (endpoints, None);
            }
            LookupResult::Failed(why) | LookupResult::Slow(why) => self.error = Some(why),
        }
    }

    /// Why the last lookup gave no address.
    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub fn has_address(&self) -> bool {
        !self.endpoints.is_empty()
    }

    /// Whether the first lookup has yet to end, or to be called slow.
    pub fn is_awaited(&self) -> bool {
        !self.has_address() && self.error.is_none()
    }

    /// Whether nothing says that the name has left this address.
    pub fn leads_to(&self, socket: SocketAddr) -> bool {
        !self.has_address() || self.endpoints.iter().any(|endpoint| endpoint.socket == socket)
    }

    /// The addresses to try in turn, starting with the one that other sidecars use.
    pub fn endpoints(&self, claimed: Option<SocketAddr>) -> Vec<Endpoint> {
        let mut endpoints = self.endpoints.clone();
        endpoints.sort_by_key(|endpoint| Some(endpoint.socket) != claimed);
        endpoints.truncate(MAX_ENDPOINTS);
        endpoints
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(sockets: &[&str]) -> LookupResult {
        let endpoint =
            |socket: &&str| Endpoint { host: "a".into(), socket: socket.parse().unwrap() };
        LookupResult::Found(sockets.iter().map(endpoint).collect())
    }

    #[test]
    fn the_last_good_addresses_outlast_a_failure_and_come_in_one_order() {
        let mut lookup = Lookup::default();
        lookup.record(found(&["10.0.0.2:1", "[::1]:1", "10.0.0.1:1"]));
        lookup.record(LookupResult::Failed("no".into()));
        let order = |claimed: &str| -> Vec<String> {
            lookup.endpoints(claimed.parse().ok()).iter().map(|e| e.socket.to_string()).collect()
        };
        assert_eq!(order(""), ["10.0.0.1:1", "10.0.0.2:1", "[::1]:1"]);
        assert_eq!(order("10.0.0.2:1"), ["10.0.0.2:1", "10.0.0.1:1", "[::1]:1"]);
    }

    #[test]
    fn a_name_has_one_lookup_at_a_time_and_more_of_them_while_its_node_is_down() {
        let (mut lookup, now, interval) = (Lookup::default(), Instant::now(), WHILE_DOWN * 20);
        assert_eq!(lookup.due(false, interval, now), Some(now));
        lookup.start(now);
        lookup.record(LookupResult::Slow("slow".into()));
        assert_eq!(lookup.due(true, interval, now), None);
        lookup.record(found(&["10.0.0.1:1"]));
        assert_eq!(lookup.due(true, interval, now), Some(now + WHILE_DOWN));
        assert_eq!(lookup.due(false, interval, now), Some(now + WHILE_DOWN * 18));
    }
}
