//! The checks of keys that depend on each other, or name other files.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::fault::{Fault, Place};
use super::file::{Clients, Config};
use super::pool::{NodeTls, PoolConfig, PoolTable};
use super::settings::Migration;
use crate::node::tls::{certificates, private_key};
use crate::node::{Address, auth};
use crate::users::Users;

const MAX_POOLS: usize = 64;
const NO_SOURCE: &str = "the file names no source of nodes; add a [[source]] table, or give \
    --node. For a trial with nodes inside this process, add a [[source]] with kind = \"embedded\"";
const NO_NODES_TO_MIGRATE_TO: &str = "there are no nodes to move to, and embedded ones are not \
    shared between sidecars; give a [[source]] of real nodes, or --node";
const TWO_COPIES: &str = "each key would have two copies, which cannot both survive a failure and \
    stay right. Choose one: add a third node, which can be a small one with witness = true (the \
    flag is --witness), or raise replicas; or set require_majority = true (always right, but \
    stops when either node is down); or set it to false (survives a node's death, but can give \
    wrong answers; the flag is --require-majority)";

/// What no flag can mend. Returns the pools.
pub fn check(config: &Config) -> Result<Vec<PoolConfig>, Fault> {
    let top = Place::default();
    let example = "\"127.0.0.1:11211\" or \"unix:/run/memquorum.sock\"";
    at_least_one(&top.key("listen"), &config.listen, &format!("address, such as {example}"))?;
    if let Some((place, listen)) = repeated(top.key("listen").items(&config.listen), |it| *it) {
        return Err(place.fault(format!("{listen} is listed twice")));
    }
    if let Some((place, it)) = repeated(top.key("loader").items(&config.loaders), |it| &it.prefix) {
        let message = format!("{:?} has a loader already; a prefix takes one", it.prefix);
        return Err(place.key("prefix").fault(message));
    }
    if let Some(near_cache) = &config.near_cache {
        let place = top.key("near_cache").key("prefixes");
        at_least_one(&place, &near_cache.prefixes, "prefix, such as [\"flags:\"]")?;
    }
    check_clients(&top.key("clients"), &config.clients)?;
    let tables = config.tables_of_pools();
    check_routes(&tables)?;
    for (place, table) in &tables {
        table.tls.iter().try_for_each(|tls| check_node_tls(&place.key("tls"), tls))?;
        let password_file = table.auth.as_ref().map(|auth| &auth.password_file);
        readable(&place.key("auth").key("password_file"), password_file, auth::password)?;
    }
    let pools = config.derive_pools()?;
    check_nodes_are_apart(&tables, &pools)?;
    if let Some(migration) = &config.migration {
        check_migration(&top.key("migration"), migration, config, &pools)?;
    }
    Ok(pools)
}

/// What the file may leave to flags.
pub fn check_complete(config: &Config, pools: &[PoolConfig]) -> Result<(), Fault> {
    let top = Place::default();
    // A template that fails leaves an empty file. With embedded nodes, each host would then have a
    // cache of its own, and win every lock in it.
    if config.sources.is_empty() {
        return Err(top.key("source").fault(NO_SOURCE));
    }
    if config.migration.is_some() && config.has_embedded_nodes() {
        return Err(top.key("migration").fault(NO_NODES_TO_MIGRATE_TO));
    }
    for ((place, table), pool) in config.tables_of_pools().iter().zip(pools) {
        let of_pool = pool.settings.log_name().map(|name| format!("in pool {name}, "));
        let fault = |why: &str| place.key("replication").fault(of_pool.unwrap_or_default() + why);
        let witnesses = pool.static_members().filter(|member| member.is_witness);
        let witnesses = BTreeSet::from_iter(witnesses.map(|member| &member.name)).len();
        match pool.settings.intended_copies {
            Some(copies) if witnesses * 2 >= copies => {
                return Err(fault(&format!(
                    "witnesses must be fewer than half of a key's replicas, and here they can be \
                     {witnesses} of {copies}; add nodes that store values, or raise replicas"
                )));
            }
            Some(2) if table.replication.require_majority.is_none() => {
                return Err(fault(TWO_COPIES));
            }
            _ => {}
        }
    }
    Ok(())
}

fn at_least_one<T>(place: &Place, list: &[T], what: &str) -> Result<(), Fault> {
    match list {
        [] => Err(place.fault(format!("expected a list of at least one {what}"))),
        _ => Ok(()),
    }
}

/// The first item that has the same `identity` as an earlier one.
fn repeated<T, I: PartialEq>(
    mut items: impl Iterator<Item = (Place, T)>,
    identity: impl Fn(&T) -> I,
) -> Option<(Place, T)> {
    let mut seen = Vec::new();
    items.find(|(_, item)| {
        let is_repeat = seen.contains(&identity(item));
        seen.push(identity(item));
        is_repeat
    })
}

fn readable<T>(
    place: &Place,
    file: Option<&PathBuf>,
    read: fn(&Path) -> io::Result<T>,
) -> Result<(), Fault> {
    file.map(|file| read(file)).transpose().map(drop).map_err(|error| place.fault(error))
}

fn check_clients(place: &Place, clients: &Clients) -> Result<(), Fault> {
    if let Some(tls) = &clients.tls {
        let place = place.key("tls");
        readable(&place.key("cert_file"), Some(&tls.cert_file), certificates)?;
        readable(&place.key("key_file"), Some(&tls.key_file), private_key)?;
        readable(&place.key("ca_file"), tls.ca_file.as_ref(), certificates)?;
    }
    let users_file = clients.auth.as_ref().map(|auth| &auth.users_file);
    readable(&place.key("auth").key("users_file"), users_file, Users::load)
}

fn check_node_tls(place: &Place, tls: &NodeTls) -> Result<(), Fault> {
    if !tls.enabled {
        return Ok(());
    }
    if tls.cert_file.is_some() != tls.key_file.is_some() {
        let missing = if tls.cert_file.is_none() { "cert_file" } else { "key_file" };
        return Err(place.key(missing).fault("expected both cert_file and key_file, or neither"));
    }
    readable(&place.key("ca_file"), tls.ca_file.as_ref(), certificates)?;
    readable(&place.key("cert_file"), tls.cert_file.as_ref(), certificates)?;
    readable(&place.key("key_file"), tls.key_file.as_ref(), private_key)
}

fn check_routes(tables: &[(Place, PoolTable)]) -> Result<(), Fault> {
    let pools = || tables.iter().map(|(place, table)| (place.clone(), table));
    if let Some((place, pool)) = repeated(pools(), |pool| &pool.name) {
        return Err(place.key("name").fault(format!("a pool is called {:?} already", pool.name)));
    }
    if let Some((place, _)) = pools().nth(MAX_POOLS) {
        return Err(place.fault(format!("there can be at most {MAX_POOLS} pools")));
    }
    for (place, pool) in pools().skip(1) {
        at_least_one(&place.key("prefixes"), &pool.prefixes, "prefix, such as [\"frag:\"]")?;
        at_least_one(&place.key("source"), &pool.sources, "[[pool.source]] table")?;
        if pool.sources.iter().any(|source| source.is_embedded()) {
            return Err(place.key("source").fault("only the default pool can have embedded nodes"));
        }
    }
    let prefixes = || pools().flat_map(|(place, pool)| place.key("prefixes").items(&pool.prefixes));
    if let Some((place, _)) = prefixes().find(|(_, prefix)| prefix.is_empty()) {
        return Err(place.fault("a prefix cannot be empty; the default pool has all other keys"));
    }
    match repeated(prefixes(), |prefix| *prefix) {
        Some((place, prefix)) => Err(place.fault(format!("{prefix:?} has a pool already"))),
        None => Ok(()),
    }
}

/// Each pool keeps facts about itself on its nodes, and would take the other's for a resize.
fn check_nodes_are_apart(tables: &[(Place, PoolTable)], pools: &[PoolConfig]) -> Result<(), Fault> {
    for (index, ((place, _), pool)) in tables.iter().zip(pools).enumerate() {
        for earlier in &pools[..index] {
            let is_shared = |address: &&Address| {
                earlier.static_members().any(|member| member.address == **address)
            };
            let node = pool.static_members().map(|member| &member.address).find(is_shared);
            let source = pool.sources.iter().find(|source| earlier.sources.contains(source));
            if let Some(shared) = node.map(Address::to_string).or(source.map(ToString::to_string)) {
                let name = &earlier.settings.name;
                let why = format!("{shared} is in pool {name} too; give each pool its own nodes");
                return Err(place.key("source").fault(why));
            }
        }
    }
    Ok(())
}

fn check_migration(
    place: &Place,
    migration: &Migration,
    config: &Config,
    pools: &[PoolConfig],
) -> Result<(), Fault> {
    let (from, most) = (place.key("from"), Migration::MAX_SERVERS);
    at_least_one(&from, &migration.from, "old server, such as [\"old.example.com:11211\"]")?;
    for (index, (place, server)) in from.items(&migration.from).enumerate() {
        let mut nodes = pools.iter().flat_map(PoolConfig::static_members);
        let clash = if migration.from[..index].contains(server) {
            "is listed twice"
        } else if index == most {
            &format!("is one too many; list at most {most} old servers")
        } else if nodes.any(|node| node.address == *server) {
            "is also a node; the old servers must not be the nodes"
        } else if config.listen.iter().any(|listen| listen.is_reached_at(server)) {
            "is where this proxy listens; give the old server's own address"
        } else {
            continue;
        };
        return Err(place.fault(format!("{server} {clash}")));
    }
    if migration.tls && !config.tls.as_ref().is_some_and(|tls| tls.enabled) {
        return Err(place.key("tls").fault("true needs a [tls] table that is enabled"));
    }
    Ok(())
}
