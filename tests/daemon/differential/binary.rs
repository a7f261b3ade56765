//! Random binary requests.

use super::dice::Dice;
use super::peer::{Cas, Command, Wire};

pub fn command(dice: &mut Dice) -> Command {
    let key = if dice.one_in(8) { dice.raw_key() } else { dice.key() };
    // The field is unsigned, so a past expiry can only be an old date.
    let ttl = u32::try_from(dice.ttl()).unwrap_or(1_000_000_000).to_be_bytes();
    let none = String::new;
    let (opcodes, extras, value): (&[u8], _, _) = match dice.pick(&[0, 0, 1, 2, 2, 2, 3, 4, 5]) {
        0 => (&[0x00, 0x09, 0x0c, 0x0d], vec![], none()),
        1 => (&[0x1c, 0x1d, 0x1e, 0x23, 0x24], ttl.into(), none()),
        2 => {
            let extras = [dice.flags().to_be_bytes(), ttl].concat();
            (&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13], extras, dice.value())
        }
        3 => (&[0x0e, 0x0f, 0x19, 0x1a], vec![], dice.value()),
        4 => (&[0x04, 0x14], vec![], none()),
        _ => {
            let (delta, initial) = (dice.number().to_be_bytes(), dice.number().to_be_bytes());
            let extras = [&delta[..], &initial, &dice.pick(&[ttl, [0xff; 4]])].concat();
            (&[0x05, 0x06, 0x15, 0x16], extras, none())
        }
    };
    let cas = if dice.one_in(3) { dice.cas() } else { Cas::Is(0) };
    if dice.one_in(150) {
        // A flush, a quiet flush, SASL and an unknown opcode.
        let opcode = dice.pick(&[0x08, 0x18, 0x20, 0x7f]);
        let wire = Wire::Binary { opcode, extras: vec![], value: none() };
        return Command { key: none(), cas, wire };
    }
    Command { key, cas, wire: Wire::Binary { opcode: dice.pick(opcodes), extras, value } }
}
