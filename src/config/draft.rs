//! A config that flags may still change, and the checks that have to wait for them.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{Config, Error, Replicas, Source, document, encoding, read};

const MAX_FILE: u64 = 1 << 20;
const NO_SOURCE: &str = "the file names no source of nodes; add a [[source]] table, or give \
    --node. For a trial with nodes inside this process, add a [[source]] with kind = \"embedded\"";
const NO_NODES_TO_MIGRATE_TO: &str = "migration: there are no nodes to move to, and embedded ones \
    are not shared between sidecars; give a [[source]] of real nodes, or --node";
const TWO_COPIES: &str = "each key would have two copies, which cannot both survive a failure and \
    stay right. Choose one: add a third node, or raise replication.replicas; or set \
    replication.require_majority = true (always right, but stops when either node is down); or \
    set it to false (survives a node's death, but can give wrong answers). The flag for it is \
    --require-majority";

/// The default is that of a start with no file.
#[derive(Debug, Default)]
pub struct Draft {
    pub config: Config,
    /// The operator's choice, if there is one.
    pub require_majority: Option<bool>,
    /// A file says neither where the nodes are, nor that they are embedded.
    pub(super) lacks_source: bool,
    pub(super) file: Option<PathBuf>,
}

impl Draft {
    pub fn load(file: &Path) -> Result<Self, Error> {
        let fail = |message| Error { file: Some(file.to_owned()), line: None, message };
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(MAX_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(format!("cannot read the config file: {error}")))?;
        if bytes.len() as u64 > MAX_FILE {
            return Err(fail("a config file may hold at most 1 MiB".into()));
        }
        Self::parse(file, &bytes)
    }

    pub(super) fn parse(file: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let file = Some(file.to_owned());
        let text = encoding::decode(bytes);
        let line = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        match document::with_root(&text, read::draft) {
            Ok(draft) => Ok(Self { file, ..draft }),
            Err(fault) => Err(Error { file, line: fault.offset.map(line), message: fault.message }),
        }
    }

    /// Call it once the flags have been applied, since they may give what the file lacks.
    pub fn finish(mut self) -> Result<Config, Error> {
        let engine = &mut self.config.engine;
        engine.intended_copies = intended_copies(&self.config.sources, engine.replicas);
        engine.require_majority = self.require_majority.unwrap_or(engine.require_majority);
        match self.check() {
            Ok(()) => Ok(self.config),
            Err(message) => Err(Error { file: self.file, line: None, message }),
        }
    }

    fn check(&self) -> Result<(), String> {
        let config = &self.config;
        // A template that fails leaves an empty file. With embedded nodes, each host would then
        // have a cache of its own, and win every lock in it.
        if self.lacks_source && config.sources.is_empty() {
            return Err(NO_SOURCE.into());
        }
        if let Some(migration) = &config.engine.migration {
            for server in &migration.from {
                if let Some(clash) = read::clash(server, config) {
                    return Err(format!("migration.from: {server} {clash}"));
                }
            }
            if config.has_embedded_nodes() {
                return Err(NO_NODES_TO_MIGRATE_TO.into());
            }
        }
        if config.engine.intended_copies == Some(2) && self.require_majority.is_none() {
            return Err(TWO_COPIES.into());
        }
        Ok(())
    }
}

fn intended_copies(sources: &[Source], replicas: Replicas) -> Option<usize> {
    let wanted = match replicas {
        Replicas::All => None,
        Replicas::Count(count) => Some(count),
    };
    // A static node has one name and one address, so the addresses count them as discovery does.
    let mut nodes = HashSet::new();
    for source in sources {
        let Source::Static(members) = source else { return wanted };
        nodes.extend(members.iter().map(|member| &member.address));
    }
    (!nodes.is_empty()).then(|| nodes.len().min(wanted.unwrap_or(usize::MAX)))
}
