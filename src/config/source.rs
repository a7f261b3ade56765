//! The `[[source]]` tables, which say where the list of nodes comes from.

use std::fmt;

use clap::ValueEnum;
use serde::ser::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::Table;

use super::document::{Field, Result};
use super::url;
use super::values::{Choice, later, name, text};
use crate::node::{Address, Member};

const KIND: &str = "kind";

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Static(Vec<Member>),
    ElastiCache(ElastiCache),
    ConfigEndpoint(Address),
    Dns(Address, Family),
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ElastiCache {
    #[serde(deserialize_with = "cluster_id")]
    pub cluster_id: String,
    /// From the AWS environment, if absent.
    #[serde(default, deserialize_with = "region")]
    pub region: Option<String>,
    #[serde(default, deserialize_with = "endpoint_url")]
    pub endpoint_url: Option<String>,
}

/// Which of a name's addresses are nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Family {
    #[default]
    Any,
    Ipv4,
    Ipv6,
}

impl Source {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Static(_) => "static",
            Self::ElastiCache(_) => "elasticache",
            Self::ConfigEndpoint(_) => "config-endpoint",
            Self::Dns(..) => "dns",
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind())?;
        match self {
            Self::Static(_) => Ok(()),
            Self::ElastiCache(cluster) => write!(f, " {}", cluster.cluster_id),
            Self::ConfigEndpoint(address) | Self::Dns(address, _) => write!(f, " {address}"),
        }
    }
}

impl From<Address> for Member {
    fn from(address: Address) -> Self {
        Self { name: address.to_string(), address, zone: None }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Static,
    Elasticache,
    ConfigEndpoint,
    Dns,
    Embedded,
}

#[derive(Deserialize, Serialize)]
struct Static {
    #[serde(default, deserialize_with = "later")]
    nodes: Vec<Node>,
}

#[derive(Deserialize, Serialize)]
struct Node {
    #[serde(default, deserialize_with = "name")]
    name: Option<String>,
    address: Address,
    #[serde(default, deserialize_with = "name")]
    zone: Option<String>,
}

#[derive(Deserialize)]
struct Embedded {}

#[derive(Deserialize, Serialize)]
struct ConfigEndpoint {
    address: Address,
}

#[derive(Deserialize, Serialize)]
struct Dns {
    address: Address,
    #[serde(default, with = "Choice")]
    family: Family,
}

impl Serialize for Source {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let node = |Member { name, address, zone }| Node { name: Some(name), address, zone };
        let keys = match self.clone() {
            Self::Static(all) => {
                Table::try_from(Static { nodes: all.into_iter().map(node).collect() })
            }
            Self::ElastiCache(cluster) => Table::try_from(cluster),
            Self::ConfigEndpoint(address) => Table::try_from(ConfigEndpoint { address }),
            Self::Dns(address, family) => Table::try_from(Dns { address, family }),
        };
        let kind = (KIND.to_owned(), self.kind().into());
        to.collect_map([kind].into_iter().chain(keys.map_err(S::Error::custom)?))
    }
}

/// The sources of real nodes, of which there are none if the file asks for embedded ones.
pub(super) fn read_all(field: &Field) -> Result<Vec<Source>> {
    let mut listed = Vec::new();
    let tables = field.one_or_more("at least one [[source]] table")?;
    let mut sources = Vec::new();
    for table in &tables {
        match read(table, &mut listed)? {
            Some(source) => sources.push(source),
            None if tables.len() == 1 => {}
            None => {
                return Err(table.get(KIND).fault("\"embedded\" must be the only source"));
            }
        }
    }
    Ok(sources)
}

/// Serde's own tagged enums buffer their keys, and so lose the lines that those are on.
fn read(table: &Field, listed: &mut Vec<Member>) -> Result<Option<Source>> {
    let kinds = "\"static\", \"elasticache\", \"config-endpoint\", \"dns\" or \"embedded\"";
    let (kind, keys) = (table.get(KIND), table.beside(&[KIND]));
    if !table.is_table() {
        return Err(table.expected(format!("a table whose {KIND} is {kinds}")));
    }
    Ok(Some(match kind.optional(|it| Choice::deserialize(it.clone()))? {
        None => return Err(kind.expected(kinds)),
        Some(Kind::Static) => {
            keys.read::<Static>()?;
            let expected = "a list of at least one node, such as [\"a.example.com:11211\"]";
            let nodes = table.get("nodes").one_or_more(expected)?;
            Source::Static(nodes.iter().map(|node| member(node, listed)).collect::<Result<_>>()?)
        }
        Some(Kind::Elasticache) if cfg!(not(feature = "elasticache")) => {
            return Err(table.fault(
                "this build lacks the elasticache feature; use kind = \"config-endpoint\"",
            ));
        }
        Some(Kind::Elasticache) => Source::ElastiCache(keys.read()?),
        Some(Kind::ConfigEndpoint) => {
            Source::ConfigEndpoint(keys.read::<ConfigEndpoint>()?.address)
        }
        Some(Kind::Dns) => {
            keys.read().map(|Dns { address, family }| Source::Dns(address, family))?
        }
        Some(Kind::Embedded) => return keys.read().map(|Embedded {}| None),
    }))
}

fn member(field: &Field, listed: &mut Vec<Member>) -> Result<Member> {
    let member = if field.is_table() {
        let Node { name, address, zone } = field.read()?;
        Member { name: name.unwrap_or_else(|| address.to_string()), address, zone }
    } else {
        field.read::<Address>()?.into()
    };
    for Member { name, address, zone } in listed.iter() {
        let clash = match (*name == member.name, *address == member.address) {
            (true, false) => {
                format!("{name:?} already names {address}; give each node its own name")
            }
            (false, true) => {
                format!("{address} is already listed as {name:?}; list each node once")
            }
            (true, true) if zone.is_some() && member.zone.is_some() && *zone != member.zone => {
                format!("{name:?} is already listed in another zone; list each node once")
            }
            _ => continue,
        };
        return Err(field.fault(clash));
    }
    listed.push(member.clone());
    Ok(member)
}

fn identifier(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let fits = plain && (1..=63).contains(&text.len());
    fits.then(|| text.to_owned()).ok_or("it must be 1 to 63 letters, digits and hyphens")
}

fn cluster_id<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    text(from, "the cluster's name, such as \"sessions\"", identifier)
}

fn region<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "a region such as \"eu-west-1\"", identifier).map(Some)
}

fn endpoint_url<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "an http or https URL", |text| url::parse(text).map(|_| Some(text.to_owned())))
}
