//! Moving from old servers onto the nodes, and back.

mod command;
mod copying;
mod early_releases;
mod ending;
mod forwarding;
mod lost_mark;
mod old_proxy;
mod php_sessions;
mod racers;
mod reporting;
mod secured;
mod several_servers;
mod stale;
mod switching;

use crate::rig::{Client, Fleet, Memcached};

const UNLISTED: &str = "does not list its keys";
const UNCOPIED: &str = "cannot copy the keys of";
const DOWN: &str = "does not answer";
const STALE: &str = "has missed a change, so it is stale and is not read again";
/// An old server is given up after two and a half of these.
const SHORT_TIMEOUT: &str = "replication.timeout = '400ms'";

/// An old server that lists no keys, so that each stays uncopied until a test uses it.
fn from_unlisted_server<const SIDECARS: usize>(settings: &str) -> (Memcached, Fleet<SIDECARS>) {
    let old = Memcached::with_args("old", &["-X"]);
    let mut fleet = Fleet::start(&[old.address], settings);
    fleet.allow(UNLISTED);
    (old, fleet)
}

/// Checks an item's value, flags and TTL. The TTL may have run down meanwhile, but not up.
#[track_caller]
fn assert_item(client: &mut Client, key: &str, value: &str, flags: u32, ttl: i64) {
    let item = client.fetch(&format!("get {key}")).unwrap().remove(key).expect(key);
    assert_eq!((&*String::from_utf8_lossy(&item.data), item.flags), (value, flags), "{key}");
    let (left, allowed) =
        (client.ttl(key).unwrap(), if ttl == 0 { -1..=-1 } else { ttl - 300..=ttl });
    assert!(allowed.contains(&left), "{key} has a TTL of {left}, not {ttl}");
}
