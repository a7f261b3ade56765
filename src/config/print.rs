//! The effective settings, as a config file that reads back the same.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;
use toml::Table;

use super::read::{AuthTable, TlsTable};
use super::{Config, Settings};

/// Some of the file's tables are not shaped as their settings are.
#[derive(Serialize)]
struct File<'a> {
    #[serde(flatten)]
    config: &'a Config,
    #[serde(flatten)]
    engine: &'a Settings,
    tls: TlsTable,
    auth: Option<AuthTable>,
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |file: &PathBuf| file.display().to_string();
        let identity = self.tls.as_ref().and_then(|tls| tls.identity.as_ref());
        let tls = TlsTable {
            enabled: Some(self.tls.is_some()),
            ca_file: self.engine.origin_ca_file.as_ref().map(shown),
            cert_file: identity.map(|(chain, _)| shown(chain)),
            key_file: identity.map(|(_, key)| shown(key)),
        };
        let auth = self.auth.as_ref().map(|auth| AuthTable {
            username: auth.username.clone(),
            password_file: auth.password_file.clone(),
        });
        let file = File { config: self, engine: &self.engine, tls, auth };
        let mut root = Table::new();
        for (key, value) in Table::try_from(file).map_err(|_| fmt::Error)? {
            match key.split_once('.') {
                None => root.insert(key, value),
                Some((table, key)) => {
                    let table = root.entry(table).or_insert(Table::new().into()).as_table_mut();
                    table.ok_or(fmt::Error)?.insert(key.into(), value)
                }
            };
        }
        write!(f, "{root}")?;
        if self.has_embedded_nodes() {
            writeln!(f, "\n[[source]]\nkind = \"embedded\"")?;
        }
        Ok(())
    }
}
