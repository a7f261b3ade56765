//! The binary protocol.

mod parse;
mod spell;

pub(super) use parse::parse;
pub(super) use spell::{RESPONSE_MAGIC, spell};

use super::{Direction, Mode};

pub(super) const REQUEST_MAGIC: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Style {
    opcode: u8,
    opaque: u32,
}

/// What an opcode asks for. A quiet opcode asks for the same as its loud twin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Command {
    Get {
        touch: bool,
        with_key: bool,
    },
    Touch,
    Store(Mode),
    Delete,
    Arithmetic(Direction),
    Flush,
    Stat,
    Version,
    /// ElastiCache's own.
    GetConfig,
    Noop,
    Quit,
    Unknown,
}

impl Style {
    #[inline]
    fn command(self) -> Command {
        match self.opcode {
            0x00 | 0x09 => Command::Get { touch: false, with_key: false },
            0x0c | 0x0d => Command::Get { touch: false, with_key: true },
            0x1d | 0x1e => Command::Get { touch: true, with_key: false },
            0x23 | 0x24 => Command::Get { touch: true, with_key: true },
            0x1c => Command::Touch,
            0x01 | 0x11 => Command::Store(Mode::Set),
            0x02 | 0x12 => Command::Store(Mode::Add),
            0x03 | 0x13 => Command::Store(Mode::Replace),
            0x0e | 0x19 => Command::Store(Mode::Append),
            0x0f | 0x1a => Command::Store(Mode::Prepend),
            0x04 | 0x14 => Command::Delete,
            0x05 | 0x15 => Command::Arithmetic(Direction::Increment),
            0x06 | 0x16 => Command::Arithmetic(Direction::Decrement),
            0x07 | 0x17 => Command::Quit,
            0x08 | 0x18 => Command::Flush,
            0x0a => Command::Noop,
            0x0b => Command::Version,
            0x10 => Command::Stat,
            0x60 => Command::GetConfig,
            // The SASL opcodes too: that is how clients learn that none is needed.
            _ => Command::Unknown,
        }
    }

    /// A quiet get says nothing of a miss; any other quiet command, nothing of success.
    #[inline]
    fn is_quiet(self) -> bool {
        matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}
