//! What is wrong with a config, and where.

use std::fmt::{self, Display};
use std::path::PathBuf;

use toml::de::{DeTable, DeValue};

#[derive(Debug, thiserror::Error)]
pub struct Error {
    pub(super) file: Option<PathBuf>,
    pub(super) line: Option<usize>,
    pub(super) message: String,
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, _) => {}
        }
        f.write_str(&self.message)
    }
}

/// Something that serde has read, and that a later check refuses.
#[derive(Debug)]
pub struct Fault {
    pub place: Place,
    message: String,
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self.place.0.iter().filter_map(|step| match step {
            Step::Key(key) => Some(*key),
            Step::Item(_) => None,
        });
        write!(f, "{}: {}", Vec::from_iter(keys).join("."), self.message)
    }
}

/// The way to a value from the top of the file.
#[derive(Clone, Debug, Default)]
pub struct Place(Vec<Step>);

#[derive(Clone, Copy, Debug)]
enum Step {
    Key(&'static str),
    Item(usize),
}

impl Place {
    fn then(&self, step: Step) -> Self {
        Self([&self.0[..], &[step]].concat())
    }

    pub fn key(&self, key: &'static str) -> Self {
        self.then(Step::Key(key))
    }

    /// The items of the list that is here, each with its place.
    pub fn items<'a, T>(&self, list: &'a [T]) -> impl Iterator<Item = (Self, &'a T)> + use<'a, T> {
        let place = self.clone();
        list.iter().enumerate().map(move |(index, item)| (place.then(Step::Item(index)), item))
    }

    pub fn fault(&self, message: impl Display) -> Fault {
        Fault { place: self.clone(), message: message.to_string() }
    }

    /// Where the value starts in the file, or else the nearest table around it.
    pub fn offset_in(&self, text: &str) -> Option<usize> {
        let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
        let (mut value, mut offset) = (&root, None);
        for step in &self.0 {
            let next = match *step {
                Step::Key(key) => value.get(key),
                Step::Item(index) if value.is_array() => value.get(index),
                // A value alone counts as a list of one.
                Step::Item(_) => continue,
            };
            let Some(next) = next else { break };
            (value, offset) = (next.get_ref(), Some(next.span().start));
        }
        offset
    }
}
