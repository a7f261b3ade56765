//! The kinds of value that keys take, for use in `serde` attributes.

use std::fmt::{self, Display};
use std::time::Duration;

use clap::ValueEnum;
use humantime::{format_duration, parse_duration};
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::document::NOT_UTF8;
use super::units::{format_size, parse_size};
use super::{Admin, Listen, Replicas, UrlTemplate};
use crate::node::Address;
use crate::protocol::Key;

// The bounds of a `Time`, in milliseconds.
pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
/// The longest TTL that memcached takes as relative.
pub const THIRTY_DAYS: u64 = 30 * 24 * HOUR;

const ADDRESS: &str = "an address such as \"a.example.com:11211\" or \"[2001:db8::1]:11211\"";
pub const LISTEN: &str = "an address such as \"127.0.0.1:11211\" or \"unix:/run/memquorum.sock\"";

struct Parser<'a, F> {
    allowed: &'a str,
    parse: F,
}

impl<T, Why: Display, F: FnOnce(&str) -> Result<T, Why>> Visitor<'_> for Parser<'_, F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.allowed)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(E::custom(NOT_UTF8));
        }
        (self.parse)(text).map_err(E::custom)
    }
}

/// Reads a string. An error of `parse` says why the string is refused.
pub fn text<'de, D: Deserializer<'de>, T, Why: Display>(
    from: D,
    allowed: &str,
    parse: impl FnOnce(&str) -> Result<T, Why>,
) -> Result<T, D::Error> {
    from.deserialize_str(Parser { allowed, parse })
}

/// Reads a string or a whole number.
fn scalar<'de, D: Deserializer<'de>, T>(
    from: D,
    allowed: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, D::Error> {
    from.deserialize_any(Parser { allowed, parse: |text: &str| parse(text).ok_or("") })
}

pub fn count<'de, const MAX: u32, D: Deserializer<'de>, T: TryFrom<u32>>(
    from: D,
) -> Result<T, D::Error> {
    scalar(from, &format!("a whole number from 1 to {MAX}"), |text| {
        text.parse().ok().filter(|count| (1..=MAX).contains(count))?.try_into().ok()
    })
}

pub const fn number<const N: usize>() -> usize {
    N
}

pub const fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}

/// A duration from `MIN` to `MAX` milliseconds.
pub struct Time<const MIN: u64, const MAX: u64, const OR_ZERO: bool = false>;

impl<const MIN: u64, const MAX: u64, const OR_ZERO: bool> Time<MIN, MAX, OR_ZERO> {
    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        let range = Duration::from_millis(MIN)..=Duration::from_millis(MAX);
        let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
        scalar(from, &format!("a duration with its unit, from \"{least}\" to \"{most}\""), |text| {
            let zero = (text.parse() == Ok(0_u64)).then_some(Duration::ZERO);
            let time = zero.or_else(|| parse_duration(text).ok())?;
            (range.contains(&time) || OR_ZERO && time.is_zero()).then_some(time)
        })
    }

    pub fn serialize<S: Serializer>(time: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_duration(*time))
    }
}

/// A number of bytes, from 1 KiB to `MAX_GIB` GiB.
pub struct Size<const MAX_GIB: u64>;

impl<const MAX_GIB: u64> Size<MAX_GIB> {
    pub fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<u64>>(from: D) -> Result<T, D::Error> {
        scalar(from, &format!("a size from \"1KiB\" to \"{MAX_GIB}GiB\""), |text| {
            let size = text.parse().ok().or_else(|| parse_size(text));
            size.filter(|size| (1 << 10..=MAX_GIB << 30).contains(size))?.try_into().ok()
        })
    }

    pub fn serialize<S: Serializer, T: Copy + TryInto<u64>>(
        size: &T,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.serialize_str(&format_size((*size).try_into().unwrap_or(u64::MAX)))
    }
}

/// One of an enum's values: the word that a flag takes, in any case.
pub struct Choice;

impl Choice {
    pub fn deserialize<'de, D: Deserializer<'de>, T: ValueEnum>(from: D) -> Result<T, D::Error> {
        let words = Vec::from_iter(T::value_variants().iter().map(Self::word));
        let allowed = format!("one of \"{}\"", words.join("\", \""));
        scalar(from, &allowed, |text| T::from_str(text, true).ok())
    }

    pub fn serialize<S: Serializer>(value: &impl ValueEnum, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&Self::word(value))
    }

    fn word(value: &impl ValueEnum) -> String {
        value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

pub fn name<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    text(from, "a name", super::name).map(Some)
}

pub fn admin_address<'de, D: Deserializer<'de>>(from: D) -> Result<Address, D::Error> {
    text(from, "an address such as \"127.0.0.1:11280\"", Admin::address)
}

pub fn hosts<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    struct Host(Address);
    impl<'de> Deserialize<'de> for Host {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            let host = |text: &str| Address::new(text, Admin::DEFAULT_PORT);
            text(from, "a host name without a port", host).map(Self)
        }
    }
    Ok(Vec::deserialize(from)?.into_iter().map(|Host(address)| address.host).collect())
}

pub fn prefix<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    text(from, "the start of some keys, such as \"product:\"", |text| {
        if text.len() <= Key::MAX_LEN { Ok(text.to_owned()) } else { Err("no key is that long") }
    })
}

pub fn prefixes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Prefix(#[serde(deserialize_with = "prefix")] String);
    Ok(Vec::deserialize(from)?.into_iter().map(|Prefix(prefix)| prefix).collect())
}

/// Allows a key that [`super::read`] then reads from the document itself.
pub fn later<'de, D: Deserializer<'de>, T: Default>(_: D) -> Result<T, D::Error> {
    Ok(T::default())
}

/// Reads a type through `FromStr`, and prints it through `Display`.
macro_rules! as_text {
    ($type:ty, $allowed:expr) => {
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                text(from, $allowed, str::parse)
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }
    };
}

as_text!(Address, ADDRESS);
as_text!(Listen, LISTEN);
as_text!(UrlTemplate, "a URL such as \"http://127.0.0.1:8080/cache/{key}\"");

impl<'de> Deserialize<'de> for Replicas {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        scalar(from, "\"all\" or a whole number from 1 to 64", |text| match text.parse() {
            Ok(count @ 1..=64) => Some(Self::Count(count)),
            _ => text.eq_ignore_ascii_case("all").then_some(Self::All),
        })
    }
}

impl Serialize for Replicas {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::All => to.serialize_str("all"),
            Self::Count(count) => count.serialize(to),
        }
    }
}
