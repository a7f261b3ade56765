//! Hands a TOML document to serde's derives. Every fault says where it is, which key, and what is
//! allowed.
//!
//! A struct refuses unknown keys, and a value alone counts as a list of one. A field that is
//! renamed to `table.key` is read from that table, and one that is renamed to [`SAME_TABLE`] is a
//! struct whose keys stand beside those of its parent.

use std::fmt::Display;
use std::ops::Range;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Expected, IntoDeserializer, Visitor};
use toml::de::{DeTable, DeValue};

pub const SAME_TABLE: &str = "*";
pub const NOT_UTF8: &str = "the value is not UTF-8; save the file as UTF-8";

#[derive(Debug, Default, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    /// In bytes, from the start of the text.
    pub offset: Option<usize>,
    pub message: String,
    /// The required key that the table at `offset` lacks.
    missing: Option<&'static str>,
}

pub type Result<T, E = Fault> = std::result::Result<T, E>;

impl de::Error for Fault {
    fn custom<T: Display>(message: T) -> Self {
        Self { message: message.to_string(), ..Self::default() }
    }

    fn missing_field(key: &'static str) -> Self {
        Self { missing: Some(key), ..Self::default() }
    }
}

pub fn with_root<T>(text: &str, read: impl FnOnce(&Field) -> Result<T>) -> Result<T> {
    let root = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |n| n + 1);
        let line = excerpt(text.get(start..).unwrap_or_default());
        let message = format!("not valid TOML: {}, in `{line}`", error.message());
        Fault { offset: Some(offset), message, missing: None }
    })?;
    read(&Field { text, value: Some(&DeValue::Table(root.into_inner())), ..Field::default() })
}

/// The start of some text, fit to be shown on one line.
fn excerpt(text: &str) -> String {
    let line = text.lines().next().unwrap_or_default().trim().chars().take(100);
    let is_plain = |c: char| c.is_ascii() && !c.is_control();
    line.map(|c| if is_plain(c) { c.into() } else { c.escape_debug().to_string() }).collect()
}

/// A dotted key and its value. The place of an absent key is that of its table.
#[derive(Clone, Default)]
pub struct Field<'a> {
    text: &'a str,
    key: String,
    span: Range<usize>,
    value: Option<&'a DeValue<'a>>,
    /// Keys of this table that belong to another struct.
    siblings: &'static [&'static str],
    /// An absent key that is to be visited all the same, and the offset of its table.
    required: Option<(&'static str, usize)>,
}

impl<'a> Field<'a> {
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        // Serde only names a missing key. A second pass has its reader say what it expects.
        T::deserialize(self.clone()).or_else(|fault| match fault.missing.zip(fault.offset) {
            None => Err(fault),
            required => T::deserialize(Self { required, ..self.clone() }),
        })
    }

    pub fn fault(&self, message: impl Display) -> Fault {
        let message = format!("{}: {message}", self.key);
        Fault { offset: Some(self.span.start), message, missing: None }
    }

    pub fn expected(&self, allowed: impl Display) -> Fault {
        let found = match self.value {
            None => return self.fault(format!("missing; expected {allowed}")),
            Some(DeValue::Table(_)) => "a table".into(),
            Some(DeValue::Array(items)) if !items.is_empty() => "a list".into(),
            Some(_) => excerpt(self.text.get(self.span.clone()).unwrap_or_default()),
        };
        self.fault(format!("expected {allowed}, found {found}"))
    }

    /// The value at a dotted key within this table.
    pub fn get(&self, key: &str) -> Self {
        key.split('.').fold(self.clone(), |table, key| table.child(key))
    }

    fn child(&self, key: &str) -> Self {
        let dot = if self.key.is_empty() || key.is_empty() { "" } else { "." };
        let value = self.value.and_then(|table| table.get(key));
        Self {
            key: format!("{}{dot}{}", self.key, excerpt(key)),
            span: value.map_or(self.span.clone(), |value| value.span()),
            value: value.map(|value| value.get_ref()),
            siblings: &[],
            ..*self
        }
    }

    /// This table, for a struct that does not hold these keys of it.
    pub fn beside(&self, siblings: &'static [&'static str]) -> Self {
        Self { siblings, ..self.clone() }
    }

    pub fn items(&self) -> Vec<Self> {
        let Some(DeValue::Array(items)) = self.value else {
            return Vec::from_iter(self.value.map(|_| self.clone()));
        };
        let item = |span, value| Self { span, value: Some(value), ..self.clone() };
        items.iter().map(|value| item(value.span(), value.get_ref())).collect()
    }

    pub fn one_or_more(&self, allowed: &str) -> Result<Vec<Self>> {
        Some(self.items()).filter(|items| !items.is_empty()).ok_or_else(|| self.expected(allowed))
    }

    pub fn is_present(&self) -> bool {
        self.value.is_some()
    }

    pub fn is_table(&self) -> bool {
        self.value.is_some_and(DeValue::is_table)
    }

    pub fn optional<T>(&self, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        self.value.map(|_| read(self)).transpose()
    }

    /// A string, without the spaces around it.
    pub fn string(&self) -> Option<&'a str> {
        self.value?.as_str().map(str::trim)
    }

    /// Checks that this is a table, if anything, with no keys but these dotted ones.
    fn check_keys(&self, dotted: &[&str]) -> Result<()> {
        let Some(value) = self.value.filter(|_| !dotted.is_empty()) else { return Ok(()) };
        let mut keys = Vec::new();
        for key in dotted.iter().filter_map(|key| key.split('.').next()) {
            if key != SAME_TABLE && !keys.contains(&key) {
                keys.push(key);
            }
        }
        let allowed = keys.join(", ");
        let table =
            value.as_table().ok_or_else(|| self.expected(format!("a table of {allowed}")))?;
        if let Some(key) = table.keys().find(|key| !keys.contains(&&**key.get_ref())) {
            let unknown = Self { span: key.span(), ..self.child(key.get_ref()) };
            return Err(unknown.fault(format!("unknown key; the keys allowed here are {allowed}")));
        }
        keys.iter().try_for_each(|key| {
            let within = dotted.iter().filter_map(|path| path.strip_prefix(key)?.strip_prefix('.'));
            self.child(key).check_keys(&Vec::from_iter(within))
        })
    }

    /// The visitor's error says why it refuses the text, or is empty if that needs no saying.
    fn visit_text<V: Visitor<'a>>(&self, text: Option<&str>, visitor: V) -> Result<V::Value> {
        let fault = self.expected(&visitor as &dyn Expected);
        let Some(text) = text else { return Err(fault) };
        visitor.visit_str(text).map_err(|why: Fault| match &*why.message {
            "" => fault,
            NOT_UTF8 => self.fault(why),
            _ => Fault { message: format!("{fault}: {why}"), ..fault },
        })
    }
}

impl<'a> de::Deserializer<'a> for Field<'a> {
    type Error = Fault;

    /// A number is given as text, and so may be in quotes, as templates tend to write it.
    fn deserialize_any<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        let integer = self.value.and_then(DeValue::as_integer);
        let number = integer.and_then(|n| u64::from_str_radix(n.as_str(), n.radix()).ok());
        self.visit_text(number.map(|n| n.to_string()).as_deref().or(self.string()), visitor)
    }

    fn deserialize_str<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        if self.value.is_some_and(|value| !value.is_str()) {
            return Err(self.expected(format!("{}, in quotes", &visitor as &dyn Expected)));
        }
        self.visit_text(self.string(), visitor)
    }

    fn deserialize_bool<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        let flag = self.value.and_then(DeValue::as_bool);
        visitor.visit_bool(flag.ok_or_else(|| self.expected("true or false, without quotes"))?)
    }

    fn deserialize_option<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(SeqDeserializer::new(self.items().into_iter()))
    }

    fn deserialize_struct<V: Visitor<'a>>(
        self,
        _: &str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        // Of two structs in one table, the inner one knows all the keys.
        if !keys.contains(&SAME_TABLE) {
            self.check_keys(&[self.siblings, keys].concat())?;
        }
        let start = self.span.start;
        let fields = keys.iter().filter_map(|&key| {
            let field = if key == SAME_TABLE { self.beside(keys) } else { self.get(key) };
            (field.value.is_some() || self.required == Some((key, start))).then_some((key, field))
        });
        let read = visitor.visit_map(MapDeserializer::new(fields));
        read.map_err(|fault| Fault { offset: fault.offset.or(Some(start)), ..fault })
    }

    serde::forward_to_deserialize_any! {
        <W: Visitor<'a>>
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'a> IntoDeserializer<'a, Fault> for Field<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
