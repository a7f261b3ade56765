//! The settings, and reading them from a file.

mod daemon;
mod document;
mod draft;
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

use std::fmt;
use std::path::PathBuf;

pub use daemon::{Admin, Config, Listen, Log, LogFormat, LogLevel};
pub use draft::Draft;
pub use settings::{Loader, Migration, NearCache, Reads, Replicas, Settings, UrlTemplate, Writes};
pub use source::{ElastiCache, Family, Source};

#[derive(Debug, thiserror::Error)]
pub struct Error {
    file: Option<PathBuf>,
    line: Option<usize>,
    message: String,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, _) => {}
        }
        f.write_str(&self.message)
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
