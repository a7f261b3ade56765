//! The effective settings, as a config file that reads back the same.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use toml::Value;

use super::document::word;
use super::units::format_size;
use super::{Config, Replicas, Settings, Source};
use crate::node::Member;
use crate::node::tls::Tls;

fn quoted(text: impl Display) -> String {
    Value::String(text.to_string()).to_string()
}

fn list(items: &[impl Display]) -> String {
    format!("[{}]", items.iter().map(quoted).collect::<Vec<_>>().join(", "))
}

fn span(duration: Duration) -> String {
    quoted(humantime::format_duration(duration))
}

fn optional(f: &mut Formatter<'_>, key: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(f, "{key} = {}", quoted(value)))
}

impl Display for Config {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.listen[..] {
            [only] => writeln!(f, "listen = {}", quoted(only))?,
            several => writeln!(f, "listen = {}", list(several))?,
        }
        writeln!(f, "threads = {}", self.threads)?;
        optional(f, "zone", self.engine.zone.as_ref())?;
        writeln!(f, "max_connections = {}", self.max_connections)?;
        writeln!(f, "drain_timeout = {}", span(self.drain_timeout))?;

        writeln!(f, "\n[clients]\nlist_keys = {}", self.engine.list_keys)?;
        writeln!(f, "long_cas_tokens = {}", self.engine.long_cas_tokens)?;

        writeln!(f, "\n[admin]\nlisten = {}", quoted(&self.admin.listen))?;
        writeln!(f, "serve_keys = {}", self.admin.serve_keys)?;
        writeln!(f, "allowed_hosts = {}", list(&self.admin.allowed_hosts))?;

        writeln!(f, "\n[log]\nformat = {}", quoted(word(&self.log.format)))?;
        writeln!(f, "level = {}", quoted(word(&self.log.level)))?;

        engine(f, &self.engine)?;

        writeln!(f, "\n[tls]\nenabled = {}", self.tls.is_some())?;
        optional(f, "ca_file", self.engine.origin_ca_file.as_ref().map(|file| file.display()))?;
        if let Some(Tls { identity, .. }) = &self.tls {
            optional(f, "cert_file", identity.as_ref().map(|(chain, _)| chain.display()))?;
            optional(f, "key_file", identity.as_ref().map(|(_, key)| key.display()))?;
        }

        if let Some(auth) = &self.auth {
            writeln!(f, "\n[auth]\nusername = {}", quoted(&auth.username))?;
            writeln!(f, "password_file = {}", quoted(auth.password_file.display()))?;
        }

        writeln!(f, "\n[discovery]\ninterval = {}", span(self.engine.discovery_interval))?;
        if self.sources.is_empty() {
            writeln!(f, "\n# With no source, three embedded nodes run and die with the process.")?;
        }
        self.sources.iter().try_for_each(|each| source(f, each))
    }
}

fn engine(f: &mut Formatter<'_>, settings: &Settings) -> fmt::Result {
    match settings.replicas {
        Replicas::All => writeln!(f, "\n[replication]\nreplicas = \"all\"")?,
        Replicas::Count(count) => writeln!(f, "\n[replication]\nreplicas = {count}")?,
    }
    writeln!(f, "reads = {}", quoted(word(&settings.reads)))?;
    writeln!(f, "writes = {}", quoted(word(&settings.writes)))?;
    writeln!(f, "require_majority = {}", settings.require_majority)?;
    writeln!(f, "timeout = {}", span(settings.timeout))?;
    writeln!(f, "tombstone_ttl = {}", span(settings.tombstone_ttl))?;

    writeln!(f, "\n[health]\ninterval = {}", span(settings.health_interval))?;

    writeln!(f, "\n[recovery]\nkeys_per_second = {}", settings.sweep_keys_per_second)?;
    writeln!(f, "bytes_per_second = {}", quoted(format_size(settings.sweep_bytes_per_second)))?;

    if let Some(cache) = &settings.near_cache {
        writeln!(f, "\n[near_cache]\nprefixes = {}", list(&cache.prefixes))?;
        writeln!(f, "ttl = {}", span(cache.ttl))?;
        writeln!(f, "max_size = {}", quoted(format_size(cache.max_size as u64)))?;
    }
    if let Some(migration) = &settings.migration {
        writeln!(f, "\n[migration]\nfrom = {}", list(&migration.from))?;
        writeln!(f, "tls = {}", migration.tls)?;
        writeln!(f, "assumed_ttl = {}", span(migration.assumed_ttl))?;
    }
    for loader in &settings.loaders {
        writeln!(f, "\n[[loader]]\nprefix = {}", quoted(&loader.prefix))?;
        writeln!(f, "url = {}", quoted(&loader.url))?;
        writeln!(f, "ttl = {}", span(loader.ttl))?;
        writeln!(f, "miss_ttl = {}", span(loader.miss_ttl))?;
        writeln!(f, "timeout = {}", span(loader.timeout))?;
        writeln!(f, "concurrency = {}", loader.concurrency)?;
    }
    Ok(())
}

fn source(f: &mut Formatter<'_>, source: &Source) -> fmt::Result {
    writeln!(f, "\n[[source]]\nkind = {}", quoted(source.kind()))?;
    match source {
        Source::Static(members) => {
            writeln!(f, "nodes = [")?;
            for Member { name, address, zone } in members {
                let zone = zone.as_ref().map(|zone| format!(", zone = {}", quoted(zone)));
                let (name, address, zone) =
                    (quoted(name), quoted(address), zone.unwrap_or_default());
                writeln!(f, "    {{ name = {name}, address = {address}{zone} }},")?;
            }
            writeln!(f, "]")
        }
        Source::ElastiCache(cluster) => {
            writeln!(f, "cluster_id = {}", quoted(&cluster.cluster_id))?;
            optional(f, "region", cluster.region.as_ref())?;
            optional(f, "endpoint_url", cluster.endpoint_url.as_ref())
        }
        Source::ConfigEndpoint(address) => writeln!(f, "address = {}", quoted(address)),
        Source::Dns(address, family) => {
            writeln!(f, "address = {}\nfamily = {}", quoted(address), quoted(word(family)))
        }
    }
}
