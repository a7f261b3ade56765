//! Random meta commands.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::dice::Dice;
use super::peer::{Command, TTL_STEP, Wire};

pub fn command(dice: &mut Dice) -> Command {
    let verb = dice.pick(&["mg", "mg", "mg", "ms", "ms", "md", "ma"]);
    // Each letter is sent half the time; one that is listed with `?`, less often.
    let letters = match (verb, dice.recent) {
        ("mg", false) => "v c f s t k q? u? T? N? R?",
        ("mg", true) => "v c f s t k q? u? T? N? R? C?",
        ("ms", false) => "c k q? T F M C? I",
        ("ms", true) => "c k q? T F M C? I s N",
        ("md", false) => "k q? C? I T",
        ("md", true) => "k q? C? I T x? F",
        _ => "v c t k q? N J D T? M C?",
    };
    let mut flags = vec!["O{opaque}".to_owned()];
    for letter in letters.split(' ') {
        if dice.one_in(if letter.ends_with('?') { 5 } else { 2 }) {
            let reports_ttl = has(&flags, "t");
            flags.push(flag(dice, verb, &letter[..1], reports_ttl));
        }
    }
    if verb == "ma" && !dice.recent && has(&flags, "N") {
        // Older releases forget to be quiet when they create the counter.
        flags.retain(|flag| flag != "q");
    }
    if has(&flags, "x") && !has(&flags, "I") {
        // Without it memcached keeps the token of the value that it drops.
        flags.push("I".to_owned());
    }
    if verb == "ma" && !has(&flags, "MD") && !has(&flags, "M-") {
        // memcached loses the new TTL when the number gets longer.
        flags.retain(|flag| !flag.starts_with('T'));
    }
    if dice.one_in(40) && verb != "md" {
        flags.push(dice.pick(&["Y", "O1", "Pa Pb"]).to_owned());
    }
    let (key, spelled) = key(dice, &mut flags);
    dice.shuffle(&mut flags);
    let (flags, value) = (flags.join(" "), dice.value());
    let text = match verb {
        "ms" => format!("ms {spelled} {} {flags}\r\n{value}\r\n", value.len()),
        _ => format!("{verb} {spelled} {flags}\r\n"),
    };
    Command { key, cas: dice.cas(), wire: Wire::Text(text) }
}

fn has(flags: &[String], start: &str) -> bool {
    flags.iter().any(|flag| flag.starts_with(start))
}

fn flag(dice: &mut Dice, verb: &str, letter: &str, reports_ttl: bool) -> String {
    let argument = match letter {
        // memcached's `t` underflows for an expiry that is past.
        "T" | "N" if reports_ttl => dice.lasting_ttl().to_string(),
        "T" | "N" => dice.ttl().to_string(),
        "R" => (dice.pick(&[0, 1, 2, 3]) * TTL_STEP + TTL_STEP / 2).to_string(),
        "F" => dice.flags().to_string(),
        "J" | "D" => dice.number().to_string(),
        "C" => "{cas}".to_owned(),
        "M" if verb == "ms" => dice.pick(&["S", "E", "E", "R", "A", "P", "X"]).to_owned(),
        "M" => dice.pick(&["I", "+", "D", "-", "X"]).to_owned(),
        _ => String::new(),
    };
    format!("{letter}{argument}")
}

/// A key, and how the command spells it.
fn key(dice: &mut Dice, flags: &mut Vec<String>) -> (String, String) {
    let key = if dice.one_in(8) { dice.raw_key() } else { dice.key() };
    let is_raw = key.contains(' ');
    if is_raw {
        // memcached may return this key unencoded, line ends and all.
        flags.retain(|flag| flag != "k");
    }
    if is_raw || (key.len() < 100 && dice.one_in(8)) {
        flags.push("b".to_owned());
        (key.clone(), STANDARD.encode(key))
    } else {
        (key.clone(), key)
    }
}
