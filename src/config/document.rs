//! Typed access to a TOML document. Every fault says where it is, which key, and what is allowed.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use clap::ValueEnum;
use humantime::{format_duration, parse_duration};
use toml::de::{DeTable, DeValue};

use super::units::{format_size, parse_size};

pub struct Fault {
    /// In bytes, from the start of the text.
    pub offset: usize,
    pub message: String,
}

pub type Result<T, E = Fault> = std::result::Result<T, E>;

pub fn with_root<T>(text: &str, read: impl FnOnce(Field) -> Result<T>) -> Result<T> {
    let root = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |n| n + 1);
        let line = excerpt(text.get(start..).unwrap_or_default());
        Fault { offset, message: format!("not valid TOML: {}, in `{line}`", error.message()) }
    })?;
    let value = DeValue::Table(root.into_inner());
    read(Field { text, key: String::new(), span: 0..0, value: &value })
}

/// The start of some text, fit to be shown on one line.
fn excerpt(text: &str) -> String {
    let line = text.lines().next().unwrap_or_default().trim().chars().take(100);
    line.map(|c| if c.is_ascii() && !c.is_control() { c.into() } else { escape(c) }).collect()
}

fn escape(c: char) -> String {
    c.escape_debug().to_string()
}

/// The word for one of an enum's values, in files and flags alike.
pub fn word(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// A value, with its dotted key and its place in the text.
#[derive(Clone)]
pub struct Field<'a> {
    text: &'a str,
    key: String,
    span: Range<usize>,
    value: &'a DeValue<'a>,
}

impl<'a> Field<'a> {
    pub fn fault(&self, message: impl Display) -> Fault {
        Fault { offset: self.span.start, message: format!("{}: {message}", self.key) }
    }

    pub fn expected(&self, allowed: impl Display) -> Fault {
        let found = match self.value {
            DeValue::Table(_) => "a table".into(),
            DeValue::Array(items) if !items.is_empty() => "a list".into(),
            _ => excerpt(self.text.get(self.span.clone()).unwrap_or_default()),
        };
        self.fault(format!("expected {allowed}, found {found}"))
    }

    fn child(&self, key: &str, span: Range<usize>, value: &'a DeValue<'a>) -> Self {
        let dot = if self.key.is_empty() || key.is_empty() { "" } else { "." };
        Self { text: self.text, key: format!("{}{dot}{}", self.key, excerpt(key)), span, value }
    }

    pub fn is_table(&self) -> bool {
        self.value.is_table()
    }

    /// A table that has no keys but these.
    pub fn table(&self, keys: &[&str]) -> Result<Table<'a>> {
        let allowed = keys.join(", ");
        let entries =
            self.value.as_table().ok_or_else(|| self.expected(format!("a table of {allowed}")))?;
        let unknown = entries.iter().filter(|(key, _)| !keys.contains(&&**key.get_ref()));
        match unknown.min_by_key(|(key, _)| key.span().start) {
            Some((key, value)) => Err(self
                .child(key.get_ref(), key.span(), value.get_ref())
                .fault(format!("unknown key; the keys allowed here are {allowed}"))),
            None => Ok(Table(self.clone())),
        }
    }

    /// The items of a list. A value alone counts as a list of one.
    pub fn items(&self) -> Vec<Self> {
        match self.value.as_array() {
            Some(items) => items.iter().map(|v| self.child("", v.span(), v.get_ref())).collect(),
            None => vec![self.clone()],
        }
    }

    pub fn one_or_more(&self, allowed: &str) -> Result<Vec<Self>> {
        Some(self.items()).filter(|items| !items.is_empty()).ok_or_else(|| self.expected(allowed))
    }

    /// A string, without the spaces around it.
    pub fn string(&self) -> Option<&'a str> {
        self.value.as_str().map(str::trim)
    }

    pub fn parse<T, E: Display>(
        &self,
        allowed: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T> {
        let text = self.string().ok_or_else(|| self.expected(format!("{allowed}, in quotes")))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.fault("the value is not UTF-8; save the file as UTF-8"));
        }
        parse(text).map_err(|why| {
            let Fault { offset, message } = self.expected(allowed);
            Fault { offset, message: format!("{message}: {why}") }
        })
    }

    pub fn name(&self) -> Result<String> {
        self.parse("a name", super::name)
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn choice<T: ValueEnum>(&self) -> Result<T> {
        self.string().and_then(|text| T::from_str(text, true).ok()).ok_or_else(|| {
            let words: Vec<_> = T::value_variants().iter().map(word).collect();
            self.expected(format!("one of \"{}\"", words.join("\", \"")))
        })
    }

    /// A whole number. One in quotes counts too, as templates tend to write it so.
    pub fn number(&self) -> Option<u64> {
        match self.value.as_integer() {
            Some(number) => u64::from_str_radix(number.as_str(), number.radix()).ok(),
            None => self.string()?.parse().ok(),
        }
    }

    pub fn count<T: TryFrom<u64> + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let count = self.number().and_then(|number| T::try_from(number).ok());
        count.filter(|count| range.contains(count)).ok_or_else(|| {
            self.expected(format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    fn any_duration(&self) -> Option<Duration> {
        match self.number() {
            Some(0) => Some(Duration::ZERO),
            _ => parse_duration(self.string()?).ok(),
        }
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        self.any_duration().filter(|duration| range.contains(duration)).ok_or_else(|| {
            let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
            self.expected(format!("a duration with its unit, from \"{least}\" to \"{most}\""))
        })
    }

    pub fn duration_or_zero(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        self.any_duration().filter(Duration::is_zero).map_or_else(|| self.duration(range), Ok)
    }

    /// In bytes.
    pub fn size(&self, range: RangeInclusive<u64>) -> Result<u64> {
        let size = self.number().or_else(|| parse_size(self.string()?));
        size.filter(|size| range.contains(size)).ok_or_else(|| {
            let (least, most) = (format_size(*range.start()), format_size(*range.end()));
            self.expected(format!("a size from \"{least}\" to \"{most}\""))
        })
    }
}

/// A field that is a table, and whose keys have been checked.
pub struct Table<'a>(Field<'a>);

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<Field<'a>> {
        let value = self.0.value.get(key)?;
        Some(self.0.child(key, value.span(), value.get_ref()))
    }

    pub fn require(&self, key: &str, allowed: &str) -> Result<Field<'a>> {
        let missing = || self.0.child(key, self.0.span.clone(), self.0.value);
        self.get(key).ok_or_else(|| missing().fault(format!("missing; expected {allowed}")))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn or<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(Field<'a>) -> Result<T>,
    ) -> Result<T> {
        Ok(self.optional(key, read)?.unwrap_or(default))
    }

    /// A table within this one. If it is absent, so is each of its keys.
    pub fn section(&self, key: &str, keys: &[&str]) -> Result<Self> {
        let absent = Self(self.0.child(key, self.0.span.clone(), &DeValue::Boolean(false)));
        self.or(key, absent, |field| field.table(keys))
    }
}
