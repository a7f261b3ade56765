//! The `[[source]]` tables, which say where the list of nodes comes from.

use std::fmt;

use clap::ValueEnum;

use super::document::{Field, Result, Table};
use super::url;
use crate::node::{Address, Member};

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Family {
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
}

pub(super) fn read_all(field: Field) -> Result<Vec<Source>> {
    let mut listed = Vec::new();
    let tables = field.one_or_more("at least one [[source]] table")?;
    tables.iter().map(|table| read(table, &mut listed)).collect()
}

fn read(field: &Field, listed: &mut Vec<Member>) -> Result<Source> {
    let every_key = ["kind", "nodes", "address", "family", "cluster_id", "region", "endpoint_url"];
    let kinds = "\"static\", \"elasticache\", \"config-endpoint\" or \"dns\"";
    let table = field.table(&every_key)?;
    let address = || address(table.require("address", ADDRESS)?);
    Ok(match table.require("kind", kinds)?.choice()? {
        Kind::Static => {
            let expected = "a list of at least one node, such as [\"a.example.com:11211\"]";
            let nodes = field.table(&["kind", "nodes"])?.require("nodes", expected)?;
            let nodes = nodes.one_or_more(expected)?.into_iter();
            Source::Static(nodes.map(|node| member(node, listed)).collect::<Result<_>>()?)
        }
        Kind::Elasticache if cfg!(not(feature = "elasticache")) => {
            return Err(field.fault(
                "this build lacks the elasticache feature; use kind = \"config-endpoint\"",
            ));
        }
        Kind::Elasticache => Source::ElastiCache(elasticache(field.table(&[
            "kind",
            "cluster_id",
            "region",
            "endpoint_url",
        ])?)?),
        Kind::ConfigEndpoint => {
            field.table(&["kind", "address"])?;
            Source::ConfigEndpoint(address()?)
        }
        Kind::Dns => {
            field.table(&["kind", "address", "family"])?;
            Source::Dns(address()?, table.or("family", Family::Any, |f| f.choice())?)
        }
    })
}

const ADDRESS: &str = "an address such as \"a.example.com:11211\" or \"[2001:db8::1]:11211\"";

pub(super) fn address(field: Field) -> Result<Address> {
    field.parse(ADDRESS, str::parse)
}

fn member(field: Field, listed: &mut Vec<Member>) -> Result<Member> {
    let member = if field.is_table() {
        let table = field.table(&["name", "address", "zone"])?;
        let address = address(table.require("address", ADDRESS)?)?;
        let name = table.or("name", address.to_string(), |f| f.name())?;
        Member { name, address, zone: table.optional("zone", |f| f.name())? }
    } else {
        address(field.clone())?.into()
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

fn elasticache(table: Table) -> Result<ElastiCache> {
    let identifier = |text: &str| {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if plain && (1..=63).contains(&text.len()) {
            Ok(text.to_owned())
        } else {
            Err("it must be 1 to 63 letters, digits and hyphens")
        }
    };
    let cluster = "the cluster's name, such as \"sessions\"";
    Ok(ElastiCache {
        cluster_id: table.require("cluster_id", cluster)?.parse(cluster, identifier)?,
        region: table
            .optional("region", |f| f.parse("a region such as \"eu-west-1\"", identifier))?,
        endpoint_url: table.optional("endpoint_url", |f| {
            f.parse("an http or https URL", |text| url::parse(text).map(|_| text.to_owned()))
        })?,
    })
}
