//! Reading a file into a config that flags may still change.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde_path_to_error::Segment;

use super::check::{check, check_complete};
use super::fault::Error;
use super::file::Config;
use super::source::SourceTable;

const MAX_FILE: u64 = 1 << 20;

#[derive(Debug)]
pub struct Draft {
    pub config: Config,
    file: Option<PathBuf>,
}

/// That of a start with no file.
impl Default for Draft {
    fn default() -> Self {
        let config = Config { sources: vec![SourceTable::embedded()], ..Config::default() };
        Self { config, file: None }
    }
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
        // Bytes that do not decode become U+FFFD: harmless in a comment, and refused in a value.
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let line_at = |offset| text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        let fail = |offset: Option<usize>, message| Error {
            file: Some(file.to_owned()),
            line: offset.map(line_at),
            message,
        };
        let document = toml::Deserializer::parse(&text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(line_at(offset) - 1).unwrap_or_default();
            fail(Some(offset), describe_syntax(error.message(), line))
        })?;
        let config: Config = serde_path_to_error::deserialize(document)
            .map_err(|error| fail(error.inner().span().map(|span| span.start), describe(&error)))?;
        check(&config).map_err(|fault| fail(fault.place.offset_in(&text), fault.to_string()))?;
        Ok(Self { config, file: Some(file.to_owned()) })
    }

    /// Call it once the flags have been applied, since they may give what the file lacks.
    pub fn finish(self) -> Result<Config, Error> {
        let Self { mut config, file } = self;
        config.pools = check(&config)
            .and_then(|pools| check_complete(&config, &pools).map(|()| pools))
            .map_err(|fault| Error { file, line: None, message: fault.to_string() })?;
        let named = config.pool_tables.iter_mut().map(|pool| &mut pool.replication);
        for replication in named.chain([&mut config.replication]) {
            replication.require_majority = Some(replication.requires_majority());
        }
        Ok(config)
    }
}

fn describe_syntax(why: &str, line: &str) -> String {
    if line.contains('\0') {
        return "not valid TOML: it holds zero bytes; save the file as UTF-8".into();
    }
    format!("not valid TOML: {why}, in `{}`", printable(line.trim()))
}

/// Serde's message, in the file's words.
fn describe(error: &serde_path_to_error::Error<toml::de::Error>) -> String {
    let keys = error.path().iter().filter(|step| matches!(step, Segment::Map { .. }));
    let key = Vec::from_iter(keys.map(Segment::to_string)).join(".");
    let message = error.inner().message();
    let message = match (message.strip_prefix("missing field "), message.rsplit_once(", expected "))
    {
        (Some(missing), _) => format!("the key {missing} is missing"),
        (_, Some((start, allowed))) if start.starts_with("unknown field") => {
            let allowed = allowed.trim_start_matches("one of ").replace('`', "");
            format!("unknown key; the keys allowed here are {allowed}")
        }
        _ => message.into(),
    };
    format!("{}: {message}", printable(&key))
}

/// The start of some text, fit to be shown on one line.
fn printable(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii() && !c.is_control();
    let shown = |c: char| if is_plain(c) { c.into() } else { c.escape_debug().to_string() };
    text.chars().take(100).map(shown).collect()
}
