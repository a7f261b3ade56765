//! The kinds of value that keys take, for use in `serde` attributes. Each error says what is allowed.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use humantime::{format_duration, parse_duration};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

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
const LISTEN: &str = "an address such as \"127.0.0.1:11211\" or \"unix:/run/memquorum.sock\"";

struct Parser<'a, F> {
    allowed: &'a str,
    takes_numbers: bool,
    /// Its error says why it refuses the text, or is empty if that needs no saying.
    parse: F,
}

impl<T, Why: Display, F: FnOnce(&str) -> Result<T, Why>> Parser<'_, F> {
    fn read<E: Error>(self, text: &str, shown: impl Display) -> Result<T, E> {
        (self.parse)(text).map_err(|why| {
            let (allowed, why) = (self.allowed, why.to_string());
            let colon = if why.is_empty() { "" } else { ": " };
            E::custom(format!("expected {allowed}, found {shown}{colon}{why}"))
        })
    }
}

impl<T, Why: Display, F: FnOnce(&str) -> Result<T, Why>> Visitor<'_> for Parser<'_, F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.allowed)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(E::custom("the value is not UTF-8; save the file as UTF-8"));
        }
        self.read(text.trim(), format_args!("{text:.100?}"))
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        match self.takes_numbers {
            true => self.read(&number.to_string(), number),
            false => Err(E::custom(format!("expected {}, in quotes", self.allowed))),
        }
    }
}

/// Reads a string, without the spaces around it.
pub fn text<'de, D: Deserializer<'de>, T, Why: Display>(
    from: D,
    allowed: &str,
    parse: impl FnOnce(&str) -> Result<T, Why>,
) -> Result<T, D::Error> {
    from.deserialize_any(Parser { allowed, takes_numbers: false, parse })
}

/// Reads a string or a whole number. Templates tend to put a number in quotes.
fn scalar<'de, D: Deserializer<'de>, T>(
    from: D,
    allowed: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, D::Error> {
    let parse = |text: &str| parse(text).ok_or("");
    from.deserialize_any(Parser { allowed, takes_numbers: true, parse })
}

/// Reads a list. A string or a table alone counts as a list of one.
pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    struct OneOrMany<T>(PhantomData<T>);
    impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list, with any text in quotes")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(items))
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
            Ok(vec![T::deserialize(text.into_deserializer())?])
        }

        fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
            Ok(vec![T::deserialize(MapAccessDeserializer::new(table))?])
        }
    }
    from.deserialize_any(OneOrMany(PhantomData))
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
            let size = text.parse().ok().map(|size: ByteSize| size.as_u64());
            size.filter(|size| (1 << 10..=MAX_GIB << 30).contains(size))?.try_into().ok()
        })
    }

    pub fn serialize<S: Serializer, T: Copy + TryInto<u64>>(
        size: &T,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        let bytes: u64 = (*size).try_into().unwrap_or(u64::MAX);
        let rounded = ByteSize(bytes).to_string();
        match rounded.parse() == Ok(ByteSize(bytes)) {
            true => to.serialize_str(&rounded),
            false => to.serialize_u64(bytes),
        }
    }
}

/// A file's permissions. They are octal, so a bare number would be misread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode(pub u32);

impl<'de> Deserialize<'de> for Mode {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        text(from, "octal permissions such as \"0660\"", |text| {
            u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777).map(Self).ok_or("")
        })
    }
}

impl Serialize for Mode {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_args!("{:04o}", self.0))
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

/// Has serde read and print an enum as a [`Choice`].
macro_rules! as_choice {
    ($type:ty) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                super::values::Choice::deserialize(from)
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                super::values::Choice::serialize(self, to)
            }
        }
    };
}
pub(super) use as_choice;

pub fn identifier(text: &str) -> Result<String, &'static str> {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let fits = plain && (1..=63).contains(&text.len());
    fits.then(|| text.to_owned())
        .ok_or("it must be 1 to 63 letters, digits, hyphens and underscores")
}

pub fn pool_name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    text(from, "a name such as \"fragments\"", identifier)
}

pub fn username<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    text(from, "a user name", |text| {
        let is_word = !text.contains(|c: char| c.is_whitespace() || c.is_control() || c == ':');
        let fits = is_word && (1..=255).contains(&text.len());
        fits.then(|| text.to_owned()).ok_or("it has 1 to 255 bytes, with no space and no colon")
    })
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
    Ok(list(from)?.into_iter().map(|Host(address)| address.host).collect())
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
    Ok(list(from)?.into_iter().map(|Prefix(prefix)| prefix).collect())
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
