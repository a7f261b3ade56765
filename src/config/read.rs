//! The keys of the config file, and what each allows.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::document::{Field, Result, Table};
use super::source::{self, Source};
use super::{Admin, Config, Listen, Loader, Log, Migration, NearCache, Replicas, Settings};
use crate::node::Address;
use crate::node::auth::{self, Auth};
use crate::node::tls::{self, Tls};
use crate::protocol::Key;

const MILLISECOND: Duration = Duration::from_millis(1);
const TEN_MILLISECONDS: Duration = Duration::from_millis(10);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_mins(1);
const HOUR: Duration = Duration::from_hours(1);
/// The longest TTL that memcached takes as relative.
const THIRTY_DAYS: Duration = Duration::from_hours(30 * 24);
const TLS_KEYS: &[&str] = &["enabled", "ca_file", "cert_file", "key_file"];

pub fn config(root: Field) -> Result<Config> {
    let root = root.table(&[
        "listen",
        "threads",
        "zone",
        "max_connections",
        "drain_timeout",
        "clients",
        "admin",
        "log",
        "replication",
        "health",
        "recovery",
        "discovery",
        "tls",
        "auth",
        "source",
        "near_cache",
        "loader",
        "migration",
    ])?;
    let default = Config::default();
    let admin = admin(&root, default.admin)?;
    let log = root.section("log", &["format", "level"])?;
    let mut config = Config {
        listen: root.or("listen", default.listen, listen)?,
        threads: root
            .or("threads", default.threads, |f| f.count(1..=Config::MAX_THREADS.into()))?,
        max_connections: root
            .or("max_connections", default.max_connections, |f| f.count(1..=1_000_000))?,
        drain_timeout: root
            .or("drain_timeout", default.drain_timeout, |f| f.duration(Duration::ZERO..=HOUR))?,
        log: Log {
            format: log.or("format", default.log.format, |f| f.choice())?,
            level: log.or("level", default.log.level, |f| f.choice())?,
        },
        tls: root.or("tls", None, node_tls)?,
        auth: root.optional("auth", node_auth)?,
        sources: root.or("source", default.sources, source::read_all)?,
        engine: engine(&root, Settings { count_keys: admin.serve_keys, ..default.engine })?,
        admin,
    };
    config.engine.migration = root.optional("migration", |f| migration(f, &config))?;
    Ok(config)
}

fn listen(field: Field) -> Result<Vec<Listen>> {
    let allowed = "an address such as \"127.0.0.1:11211\" or \"unix:/run/memquorum.sock\"";
    let mut all = Vec::new();
    for item in field.one_or_more(allowed)? {
        let listen = item.parse(allowed, str::parse)?;
        if all.contains(&listen) {
            return Err(item.fault(format!("{listen} is listed twice")));
        }
        all.push(listen);
    }
    Ok(all)
}

fn admin(root: &Table, default: Admin) -> Result<Admin> {
    let table = root.section("admin", &["listen", "serve_keys", "allowed_hosts"])?;
    let host = |field: &Field| {
        let host = |text: &str| Address::new(text, Admin::DEFAULT_PORT).map(|address| address.host);
        field.parse("a host name without a port", host)
    };
    Ok(Admin {
        listen: table.or("listen", default.listen, |f| {
            f.parse("an address such as \"127.0.0.1:11280\"", Admin::address)
        })?,
        serve_keys: table.or("serve_keys", default.serve_keys, |f| f.boolean())?,
        allowed_hosts: table
            .or("allowed_hosts", default.allowed_hosts, |f| f.items().iter().map(host).collect())?,
    })
}

fn node_tls(field: Field) -> Result<Option<Tls>> {
    fn pem<T>(field: Field, read: fn(&Path) -> io::Result<T>) -> Result<PathBuf> {
        field.parse("the path of a PEM file", |path| read(Path::new(path)).map(|_| path.into()))
    }
    let table = field.table(TLS_KEYS)?;
    if !table.or("enabled", true, |f| f.boolean())? {
        return Ok(None);
    }
    let ca_file = table.optional("ca_file", |f| pem(f, tls::certificates))?;
    if table.get("cert_file").is_none() && table.get("key_file").is_none() {
        return Ok(Some(Tls { ca_file, identity: None }));
    }
    let both = "both cert_file and key_file, or neither";
    let (chain, key) = (table.require("cert_file", both)?, table.require("key_file", both)?);
    let identity = (pem(chain, tls::certificates)?, pem(key, tls::private_key)?);
    Ok(Some(Tls { ca_file, identity: Some(identity) }))
}

fn node_auth(field: Field) -> Result<Auth> {
    let table = field.table(&["username", "password_file"])?;
    let (name, path) = ("a user name", "the path of a file that holds the password");
    let username = table.require("username", name)?.parse(name, |text| {
        let is_word = !text.contains(|c: char| c.is_whitespace() || c.is_control() || c == ':');
        let fits = is_word && (1..=255).contains(&text.len());
        fits.then(|| text.to_owned()).ok_or("it has 1 to 255 bytes, with no space and no colon")
    })?;
    let password_file = table
        .require("password_file", path)?
        .parse(path, |text| auth::password(Path::new(text)).map(|_| text.into()))?;
    Ok(Auth { username, password_file })
}

fn engine(root: &Table, default: Settings) -> Result<Settings> {
    let keys = ["replicas", "reads", "writes", "require_majority", "timeout", "tombstone_ttl"];
    let replication = root.section("replication", &keys)?;
    let clients = root.section("clients", &["list_keys", "long_cas_tokens"])?;
    // With TLS to the nodes turned off, the rest of its table has never had to be valid.
    let ca_file = root.section("tls", TLS_KEYS)?.get("ca_file").and_then(|field| field.string());
    let health = root.section("health", &["interval"])?;
    let discovery = root.section("discovery", &["interval"])?;
    let recovery = root.section("recovery", &["keys_per_second", "bytes_per_second"])?;
    Ok(Settings {
        zone: root.optional("zone", |f| f.name())?,
        replicas: replication.or("replicas", default.replicas, replicas)?,
        reads: replication.or("reads", default.reads, |f| f.choice())?,
        writes: replication.or("writes", default.writes, |f| f.choice())?,
        require_majority: replication
            .or("require_majority", default.require_majority, |f| f.boolean())?,
        timeout: replication
            .or("timeout", default.timeout, |f| f.duration(MILLISECOND..=MINUTE))?,
        tombstone_ttl: replication
            .or("tombstone_ttl", default.tombstone_ttl, |f| f.duration(SECOND..=THIRTY_DAYS))?,
        health_interval: health
            .or("interval", default.health_interval, |f| f.duration(TEN_MILLISECONDS..=HOUR))?,
        discovery_interval: discovery
            .or("interval", default.discovery_interval, |f| f.duration(TEN_MILLISECONDS..=HOUR))?,
        sweep_keys_per_second: recovery.or(
            "keys_per_second",
            default.sweep_keys_per_second,
            |f| f.count(1..=100_000_000),
        )?,
        sweep_bytes_per_second: recovery.or(
            "bytes_per_second",
            default.sweep_bytes_per_second,
            |f| f.size(1 << 10..=1 << 40),
        )?,
        list_keys: clients.or("list_keys", default.list_keys, |f| f.boolean())?,
        long_cas_tokens: clients.or("long_cas_tokens", default.long_cas_tokens, |f| f.boolean())?,
        origin_ca_file: ca_file.map(PathBuf::from),
        near_cache: root.optional("near_cache", near_cache)?,
        loaders: root.or("loader", Vec::new(), loaders)?,
        ..default
    })
}

fn replicas(field: Field) -> Result<Replicas> {
    if field.string().is_some_and(|text| text.eq_ignore_ascii_case("all")) {
        return Ok(Replicas::All);
    }
    let count = field.count(1..=64).map(Replicas::Count);
    count.map_err(|_| field.expected("\"all\" or a whole number from 1 to 64"))
}

const PREFIX: &str = "the start of some keys, such as \"product:\"";

fn prefix(field: &Field) -> Result<String> {
    field.parse(PREFIX, |text| {
        if text.len() <= Key::MAX_LEN { Ok(text.to_owned()) } else { Err("no key is that long") }
    })
}

fn near_cache(field: Field) -> Result<NearCache> {
    let table = field.table(&["prefixes", "ttl", "max_size"])?;
    let allowed = "a list of at least one prefix, such as [\"flags:\"]";
    let prefixes = table.require("prefixes", allowed)?.one_or_more(allowed)?;
    let max_size = table.or("max_size", 64 << 20, |f| f.size(1 << 10..=64 << 30))?;
    Ok(NearCache {
        prefixes: prefixes.iter().map(prefix).collect::<Result<_>>()?,
        ttl: table.or("ttl", SECOND, |f| f.duration(MILLISECOND..=HOUR))?,
        max_size: usize::try_from(max_size).unwrap_or(usize::MAX),
    })
}

fn loaders(field: Field) -> Result<Vec<Loader>> {
    let url = "a URL such as \"http://127.0.0.1:8080/cache/{key}\"";
    let mut all = Vec::<Loader>::new();
    for item in field.items() {
        let table = item.table(&["prefix", "url", "ttl", "miss_ttl", "timeout", "concurrency"])?;
        let place = table.require("prefix", PREFIX)?;
        let prefix = prefix(&place)?;
        if all.iter().any(|loader| loader.prefix == prefix) {
            return Err(place.fault(format!("{prefix:?} has a loader already; a prefix takes one")));
        }
        all.push(Loader {
            prefix,
            url: table.require("url", url)?.parse(url, str::parse)?,
            ttl: table.or("ttl", 5 * MINUTE, |f| f.duration_or_zero(SECOND..=THIRTY_DAYS))?,
            miss_ttl: table.or("miss_ttl", 5 * SECOND, |f| f.duration(SECOND..=HOUR))?,
            timeout: table.or("timeout", SECOND, |f| f.duration(MILLISECOND..=MINUTE))?,
            concurrency: table.or("concurrency", 64, |f| f.count(1..=4096))?,
        });
    }
    Ok(all)
}

fn migration(field: Field, config: &Config) -> Result<Migration> {
    let table = field.table(&["from", "tls", "assumed_ttl"])?;
    let most = Migration::MAX_SERVERS;
    let allowed = format!("a list of 1 to {most} old servers, such as [\"old.example.com:11211\"]");
    let mut from = Vec::new();
    for item in table.require("from", &allowed)?.one_or_more(&allowed)? {
        let server = source::address(item.clone())?;
        let lists_it = |source: &Source| match source {
            Source::Static(nodes) => nodes.iter().any(|node| node.address == server),
            _ => false,
        };
        let clash = if from.contains(&server) {
            "is listed twice".into()
        } else if from.len() == most {
            format!("is one too many; list at most {most} old servers")
        } else if config.sources.iter().any(lists_it) {
            "is also a node; the old servers must not be the nodes".into()
        } else if config.listen.contains(&Listen::Tcp(server.clone())) {
            "is where this proxy listens; give the old server's own address".into()
        } else {
            from.push(server);
            continue;
        };
        return Err(item.fault(format!("{server} {clash}")));
    }
    let tls = table.or("tls", false, |f| match f.boolean()? {
        true if config.tls.is_none() => Err(f.fault("true needs a [tls] table that is enabled")),
        tls => Ok(tls),
    })?;
    let assumed_ttl = table.or("assumed_ttl", Migration::DEFAULT_ASSUMED_TTL, |f| {
        f.duration(2 * SECOND..=THIRTY_DAYS)
    })?;
    Ok(Migration { from, tls, assumed_ttl })
}
