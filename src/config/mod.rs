//! The settings, and reading them from a file.

mod daemon;
mod document;
mod encoding;
mod print;
mod read;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod units;
mod url;
mod values;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

pub use daemon::{Admin, Config, Listen, Log, LogFormat, LogLevel};
pub use settings::{Loader, Migration, NearCache, Reads, Replicas, Settings, UrlTemplate, Writes};
pub use source::{ElastiCache, Family, Source};

const MAX_FILE: u64 = 1 << 20;
const NO_NODES_TO_MIGRATE_TO: &str = "migration: there are no nodes to move to, and embedded ones \
    are not shared between sidecars; add a [[source]], or give --node";

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {message}", file.display(), line.map(|n| format!(", line {n}")).unwrap_or_default())]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, Error> {
        let fail = |message| Error { file: file.to_owned(), line: None, message };
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(MAX_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(format!("cannot read the config file: {error}")))?;
        if bytes.len() as u64 > MAX_FILE {
            return Err(fail("a config file may hold at most 1 MiB".into()));
        }
        Self::parse(file, &bytes)
    }

    /// Checks `[migration]` against the nodes and the listeners. Flags may give those in place of
    /// `file`, so this comes after they have been applied.
    pub fn check_migration(&self, file: &Path) -> Result<(), Error> {
        let Some(migration) = &self.engine.migration else { return Ok(()) };
        let fail = |message| Err(Error { file: file.to_owned(), line: None, message });
        for server in &migration.from {
            if let Some(clash) = read::clash(server, self) {
                return fail(format!("migration.from: {server} {clash}"));
            }
        }
        if self.sources.is_empty() {
            return fail(NO_NODES_TO_MIGRATE_TO.into());
        }
        Ok(())
    }

    fn parse(file: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let text = encoding::decode(bytes);
        let line = |offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        document::with_root(&text, read::config).map_err(|fault| Error {
            file: file.to_owned(),
            line: fault.offset.map(line),
            message: fault.message,
        })
    }
}

/// Checks the name of a node or a zone, which goes into logs, tables and labels.
pub fn name(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if (1..=255).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err("a name has 1 to 255 bytes and no control characters")
    }
}
