//! Reads a whole file, and checks the keys that depend on each other.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize};

use super::document::{Field, Result};
use super::values::{LISTEN, later, text};
use super::{Config, Draft, Listen, Migration, Source, source};
use crate::node::Address;
use crate::node::auth::{self, Auth};
use crate::node::tls::{self, Tls};

pub fn draft(root: &Field) -> Result<Draft> {
    let mut config: Config = root.read()?;
    config.tls = root.get("tls").optional(node_tls)?.flatten();
    let auth = root.get("auth").optional(Field::read::<AuthTable>)?;
    config.auth = auth.map(|it| Auth { username: it.username, password_file: it.password_file });
    config.sources = root.get("source").optional(source::read_all)?.unwrap_or_default();
    // With TLS to the nodes turned off, the rest of its table need not be valid.
    config.engine.origin_ca_file = root.get("tls.ca_file").string().map(PathBuf::from);

    root.get("listen").optional(|list| list.one_or_more(LISTEN))?;
    if let Some((place, listen)) = repeated(&root.get("listen"), &config.listen, Listen::eq) {
        return Err(place.fault(format!("{listen} is listed twice")));
    }
    let loaders = &config.engine.loaders;
    if let Some((table, it)) = repeated(&root.get("loader"), loaders, |a, b| a.prefix == b.prefix) {
        let message = format!("{:?} has a loader already; a prefix takes one", it.prefix);
        return Err(table.get("prefix").fault(message));
    }
    if config.engine.near_cache.is_some() {
        let allowed = "a list of at least one prefix, such as [\"flags:\"]";
        root.get("near_cache.prefixes").one_or_more(allowed)?;
    }
    if let Some(migration) = &config.engine.migration {
        check_migration(&root.get("migration"), migration, &config)?;
    }
    let is_chosen = root.get("replication.require_majority").is_present();
    Ok(Draft {
        require_majority: is_chosen.then_some(config.engine.require_majority),
        lacks_source: !root.get("source").is_present(),
        file: None,
        config,
    })
}

/// The first item that is the same as an earlier one, with its place in the list.
fn repeated<'a, 'b, T>(
    list: &Field<'a>,
    items: &'b [T],
    same: impl Fn(&T, &T) -> bool,
) -> Option<(Field<'a>, &'b T)> {
    let mut placed = list.items().into_iter().zip(items).enumerate();
    let repeat = placed.find(|(n, (_, item))| items.iter().take(*n).any(|other| same(item, other)));
    repeat.map(|(_, found)| found)
}

fn check_migration(table: &Field, migration: &Migration, config: &Config) -> Result<()> {
    let most = Migration::MAX_SERVERS;
    let allowed = format!("a list of 1 to {most} old servers, such as [\"old.example.com:11211\"]");
    let places = table.get("from").one_or_more(&allowed)?;
    for (n, (place, server)) in places.iter().zip(&migration.from).enumerate() {
        let clash = if migration.from.iter().take(n).any(|other| other == server) {
            "is listed twice"
        } else if n == most {
            &format!("is one too many; list at most {most} old servers")
        } else if let Some(clash) = clash(server, config) {
            clash
        } else {
            continue;
        };
        return Err(place.fault(format!("{server} {clash}")));
    }
    if migration.tls && config.tls.is_none() {
        return Err(table.get("tls").fault("true needs a [tls] table that is enabled"));
    }
    Ok(())
}

/// Why this address cannot be that of an old server, if it is put to another use.
pub fn clash(server: &Address, config: &Config) -> Option<&'static str> {
    let lists_it = |source: &Source| match source {
        Source::Static(nodes) => nodes.iter().any(|node| node.address == *server),
        _ => false,
    };
    if config.sources.iter().any(lists_it) {
        Some("is also a node; the old servers must not be the nodes")
    } else if config.listen.iter().any(|listen| listen.is_reached_at(server)) {
        Some("is where this proxy listens; give the old server's own address")
    } else {
        None
    }
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TlsTable {
    pub enabled: Option<bool>,
    #[serde(deserialize_with = "later")]
    pub ca_file: Option<String>,
    #[serde(deserialize_with = "later")]
    pub cert_file: Option<String>,
    #[serde(deserialize_with = "later")]
    pub key_file: Option<String>,
}

fn node_tls(table: &Field) -> Result<Option<Tls>> {
    fn pem<T>(field: &Field, read: fn(&Path) -> io::Result<T>) -> Result<PathBuf> {
        text(field.clone(), "the path of a PEM file", |it| read(Path::new(it)).map(|_| it.into()))
    }
    if table.read::<TlsTable>()?.enabled == Some(false) {
        return Ok(None);
    }
    let ca_file = table.get("ca_file").optional(|file| pem(file, tls::certificates))?;
    let (chain, key) = (table.get("cert_file"), table.get("key_file"));
    let both = "both cert_file and key_file, or neither";
    let identity = match (chain.is_present(), key.is_present()) {
        (true, true) => Some((pem(&chain, tls::certificates)?, pem(&key, tls::private_key)?)),
        (true, false) => return Err(key.expected(both)),
        (false, true) => return Err(chain.expected(both)),
        (false, false) => None,
    };
    Ok(Some(Tls { ca_file, identity }))
}

#[derive(Deserialize, Serialize)]
pub struct AuthTable {
    #[serde(deserialize_with = "username")]
    pub username: String,
    #[serde(deserialize_with = "password_file")]
    pub password_file: PathBuf,
}

fn username<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    text(from, "a user name", |text| {
        let is_word = !text.contains(|c: char| c.is_whitespace() || c.is_control() || c == ':');
        let fits = is_word && (1..=255).contains(&text.len());
        fits.then(|| text.to_owned()).ok_or("it has 1 to 255 bytes, with no space and no colon")
    })
}

fn password_file<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
    let allowed = "the path of a file that holds the password";
    text(from, allowed, |path| auth::password(Path::new(path)).map(|_| path.into()))
}
