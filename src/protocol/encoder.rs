//! Spells replies in the protocol that asked for them.

use super::style::Encoding;
use super::{Key, Output, Reply, Style, binary, meta, text};

/// One connection's replies. It must see every request of that connection once, in order.
#[derive(Debug, Default)]
pub struct Encoder {
    text: text::Speller,
}

impl Encoder {
    /// `key` is that of an `Action::Item`.
    #[inline]
    pub fn encode(&mut self, style: &Style, key: Option<&Key>, reply: &Reply, out: &mut Output) {
        let key = key.map_or(&[][..], Key::as_bytes);
        match &style.0 {
            Encoding::Text(verb) => self.text.spell(*verb, key, reply, out),
            Encoding::Meta(style) => meta::spell(style, key, reply, out),
            Encoding::Binary(style) => binary::spell(*style, key, reply, out),
            Encoding::Silent => {}
        }
    }
}
