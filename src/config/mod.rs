//! The settings, and reading them from a file.
//!
//! A [`Config`] has the shape of the file. Serde reads it into a [`Draft`], which flags may change.
//! From the finished config follows a [`PoolConfig`] for each pool.

mod check;
mod derive;
mod draft;
mod fault;
mod file;
mod listen;
mod pool;
mod routes;
mod settings;
mod source;
#[cfg(test)]
mod tests;
mod url;
mod values;

pub use draft::Draft;
pub use fault::Error;
pub use file::{Admin, ClientAuth, ClientTls, Clients, Config, Log, LogFormat, LogLevel};
pub use listen::Listen;
pub use pool::PoolConfig;
pub use routes::{DEFAULT_POOL, Routes};
pub use settings::{Loader, Migration, NearCache, Reads, Replicas, Settings, UrlTemplate, Writes};
pub use source::{ElastiCache, Family, Source, SourceTable};
pub use values::Mode;

/// Checks the name of a node or a zone, which goes into logs, tables and labels.
pub fn name(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if (1..=255).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err("a name has 1 to 255 bytes and no control characters")
    }
}
