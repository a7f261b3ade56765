//! How a reply is to be spelled.

use super::{binary, meta, text};

/// All that the encoder needs to remember of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style(pub(super) Encoding);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Encoding {
    Text(text::Verb),
    Meta(meta::Style),
    Binary(binary::Style),
    /// Nothing is sent, not even an error: `noreply`, or a connection closed without a word.
    Silent,
}

impl Style {
    pub(super) const SILENT: Self = Self(Encoding::Silent);

    /// Whether the reply to a hit has the item's CAS token.
    #[inline]
    pub fn shows_token(&self) -> bool {
        match &self.0 {
            Encoding::Text(verb) => *verb == text::Verb::Gets,
            Encoding::Meta(style) => style.shows_token(),
            Encoding::Binary(_) => true,
            Encoding::Silent => false,
        }
    }

    /// Whether it says if, or when, the item was last read.
    #[inline]
    pub fn shows_usage(&self) -> bool {
        matches!(&self.0, Encoding::Meta(style) if style.shows_usage())
    }
}

impl From<text::Verb> for Style {
    #[inline]
    fn from(verb: text::Verb) -> Self {
        Self(Encoding::Text(verb))
    }
}

impl From<meta::Style> for Style {
    #[inline]
    fn from(style: meta::Style) -> Self {
        Self(Encoding::Meta(style))
    }
}

impl From<binary::Style> for Style {
    #[inline]
    fn from(style: binary::Style) -> Self {
        Self(Encoding::Binary(style))
    }
}
