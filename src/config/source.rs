//! The `[[source]]` tables, which say where the list of nodes comes from.

use std::fmt;

use clap::ValueEnum;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::fault::{Fault, Place};
use super::url;
use super::values::{as_choice, identifier, list, name, text};
use crate::node::{Address, Member};

const KINDS: &str = "\"static\", \"elasticache\", \"config-endpoint\", \"dns\" or \"embedded\"";

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Static(Vec<Member>),
    ElastiCache(ElastiCache),
    ConfigEndpoint(Address),
    Dns(Address, Family),
}

#[derive(Clone, Debug, PartialEq)]
pub struct ElastiCache {
    pub cluster_id: String,
    /// From the AWS environment, if absent.
    pub region: Option<String>,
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

    pub fn static_members(&self) -> &[Member] {
        if let Self::Static(members) = self { members } else { &[] }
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

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Kind {
    Static,
    Elasticache,
    ConfigEndpoint,
    Dns,
    Embedded,
}

impl Kind {
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Static => &["kind", "nodes"],
            Self::Elasticache => &["kind", "cluster_id", "region", "endpoint_url"],
            Self::ConfigEndpoint => &["kind", "address"],
            Self::Dns => &["kind", "address", "family"],
            Self::Embedded => &["kind"],
        }
    }
}

/// It has the keys of every kind, since serde's tagged enums lose the lines that theirs are on.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct SourceTable {
    kind: Option<Kind>,
    #[serde(deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    nodes: Vec<NodeEntry>,
    address: Option<Address>,
    family: Option<Family>,
    #[serde(deserialize_with = "cluster_id")]
    cluster_id: Option<String>,
    #[serde(deserialize_with = "region")]
    region: Option<String>,
    #[serde(deserialize_with = "endpoint_url")]
    endpoint_url: Option<String>,
}

impl SourceTable {
    pub fn embedded() -> Self {
        Self { kind: Some(Kind::Embedded), ..Self::default() }
    }

    pub fn of_nodes(addresses: &[Address], witness: bool) -> Self {
        let node = |address: &Address| NodeEntry(Node { witness, ..address.clone().into() });
        let nodes = addresses.iter().map(node).collect();
        Self { kind: Some(Kind::Static), nodes, ..Self::default() }
    }

    pub fn is_embedded(&self) -> bool {
        self.kind == Some(Kind::Embedded)
    }

    /// `None` for embedded nodes. `listed` has the static nodes so far.
    fn read(&self, place: &Place, listed: &mut Vec<Member>) -> Result<Option<Source>, Fault> {
        let missing = |key, what: &str| place.key(key).fault(format!("missing; expected {what}"));
        let kind = self.kind.ok_or_else(|| missing("kind", KINDS))?;
        if let Some(key) = self.keys().find(|key| !kind.keys().contains(key)) {
            let allowed = kind.keys().join(", ");
            let why = format!("unknown key; the keys allowed here are {allowed}");
            return Err(place.key(key).fault(why));
        }
        let address = || self.address.clone().ok_or_else(|| missing("address", "an address"));
        Ok(Some(match kind {
            Kind::Static if self.nodes.is_empty() => {
                let example = "[\"a.example.com:11211\"]";
                return Err(missing("nodes", &format!("at least one node, such as {example}")));
            }
            Kind::Static => {
                let nodes = place.key("nodes").items(&self.nodes);
                let members = nodes.map(|(place, NodeEntry(node))| node.member(&place, listed));
                Source::Static(members.collect::<Result<_, _>>()?)
            }
            Kind::Elasticache if cfg!(not(feature = "elasticache")) => {
                let why = "this build lacks the elasticache feature; use \"config-endpoint\"";
                return Err(place.key("kind").fault(why));
            }
            Kind::Elasticache => Source::ElastiCache(ElastiCache {
                cluster_id: (self.cluster_id.clone())
                    .ok_or_else(|| missing("cluster_id", "the cluster's name"))?,
                region: self.region.clone(),
                endpoint_url: self.endpoint_url.clone(),
            }),
            Kind::ConfigEndpoint => Source::ConfigEndpoint(address()?),
            Kind::Dns => Source::Dns(address()?, self.family.unwrap_or_default()),
            Kind::Embedded => return Ok(None),
        }))
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        let keys = [
            ("nodes", !self.nodes.is_empty()),
            ("address", self.address.is_some()),
            ("family", self.family.is_some()),
            ("cluster_id", self.cluster_id.is_some()),
            ("region", self.region.is_some()),
            ("endpoint_url", self.endpoint_url.is_some()),
        ];
        keys.into_iter().filter_map(|(key, is_given)| is_given.then_some(key))
    }
}

/// The sources of real nodes, of which there are none if the file asks for embedded ones.
pub(super) fn read_all(place: &Place, tables: &[SourceTable]) -> Result<Vec<Source>, Fault> {
    let (mut sources, mut listed) = (Vec::new(), Vec::new());
    for (place, table) in place.items(tables) {
        match table.read(&place, &mut listed)? {
            Some(source) => sources.push(source),
            None if tables.len() == 1 => {}
            None => return Err(place.key("kind").fault("\"embedded\" must be the only source")),
        }
    }
    Ok(sources)
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Node {
    #[serde(default, deserialize_with = "name")]
    name: Option<String>,
    address: Address,
    #[serde(default, deserialize_with = "name")]
    zone: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    witness: bool,
}

impl From<Address> for Node {
    fn from(address: Address) -> Self {
        Self { name: None, address, zone: None, witness: false }
    }
}

impl Node {
    fn member(&self, place: &Place, listed: &mut Vec<Member>) -> Result<Member, Fault> {
        let Self { name, address, zone, witness: is_witness } = self.clone();
        let name = name.unwrap_or_else(|| address.to_string());
        let member = Member { name, address, zone, is_witness };
        for Member { name, address, zone, .. } in listed.iter() {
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
            return Err(place.fault(clash));
        }
        listed.push(member.clone());
        Ok(member)
    }
}

/// A node's table, or only its address.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(transparent)]
struct NodeEntry(Node);

impl<'de> Deserialize<'de> for NodeEntry {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct AddressOrTable;
        impl<'de> Visitor<'de> for AddressOrTable {
            type Value = Node;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an address, or a table of name, address, zone and witness")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
                Address::deserialize(text.into_deserializer()).map(Node::from)
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Node, A::Error> {
                Node::deserialize(MapAccessDeserializer::new(table))
            }
        }
        from.deserialize_any(AddressOrTable).map(Self)
    }
}

fn cluster_id<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "the cluster's name, such as \"sessions\"", identifier).map(Some)
}

fn region<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "a region such as \"eu-west-1\"", identifier).map(Some)
}

fn endpoint_url<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "an http or https URL", |text| url::parse(text).map(|_| Some(text.to_owned())))
}

as_choice!(Kind);
as_choice!(Family);
