//! Random text commands.

use super::dice::Dice;
use super::peer::{Command, Wire};

const VERBS: [&str; 20] = [
    "get", "gets", "gets", "gets", "gat", "gats", "set", "set", "add", "replace", "append",
    "prepend", "cas", "cas", "incr", "decr", "touch", "delete", "delete", "odd",
];

pub fn command(dice: &mut Dice) -> Command {
    let (verb, key) = (dice.pick(&VERBS), dice.key());
    let noreply = if dice.one_in(6) { " noreply" } else { "" };
    let more: String = (0..dice.pick(&[0, 0, 1, 4])).map(|_| format!(" {}", dice.key())).collect();
    let text = match verb {
        "get" | "gets" => format!("{verb} {key}{more}"),
        "gat" | "gats" => format!("{verb} {} {key}{more}", dice.ttl()),
        "incr" | "decr" => format!("{verb} {key} {}{noreply}", dice.number()),
        "touch" => format!("touch {key} {}{noreply}", dice.ttl()),
        "delete" => format!("delete {key}{}{noreply}", dice.pick(&["", " 0"])),
        "odd" => odd(dice).replace("KEY", &key),
        _ => {
            let (flags, ttl, value) = (dice.flags(), dice.ttl(), dice.value());
            let token = if verb == "cas" { " {cas}" } else { "" };
            format!("{verb} {key} {flags} {ttl} {}{token}{noreply}\r\n{value}", value.len())
        }
    };
    Command { key, cas: dice.cas(), wire: Wire::Text(text + "\r\n") }
}

/// Rare and wrong commands, of those on which memcached's releases agree.
fn odd(dice: &mut Dice) -> String {
    let large = format!("{} KEY 0 0 1048577\r\n", dice.pick(&["set", "add", "append"]));
    if dice.one_in(12) {
        return large + &"x".repeat(1_048_577);
    }
    let commands = [
        "nonsense KEY",
        "set KEY 0 0 -1",
        "set KEY 0 0 many",
        "set KEY 0 0 1\r\nabcnonsense",
        "set KEY 4294967297 0 1\r\n1",
        "set KEY 0 2147483648 1\r\n1",
        "get   KEY  ",
        "gat never KEY",
        "incr KEY -1",
        "incr KEY 18446744073709551616",
        "decr KEY x noreply",
        "touch KEY never",
        "flush_all never",
        "verbosity 0",
        "verbosity loud",
        "stats nonsense",
        "flush_all",
        "flush_all 0 noreply",
    ];
    dice.pick(&commands).to_owned()
}
