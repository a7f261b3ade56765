//! The commands that carry out an operation on an old server. No I/O.

use std::fmt::Write as _;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use crate::node::MAX_ESCAPED_KEY_LEN;
use crate::protocol::{
    Arithmetic, Delete, Direction, Failure, Fetch, Key, Mode, Op, Output, Step, Store, Token, Ttl,
};

const UNSUPPORTED: Failure = Failure::Server("the old server has no command for this request");
pub const UNSPELLABLE: Failure = Failure::Server("the old server cannot be asked for this key");
/// The earliest Unix time that memcached takes. twemproxy refuses a negative TTL.
const LONG_AGO: Ttl = Ttl(Ttl::MAX_RELATIVE + 1);

/// Which commands a server takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dialect {
    /// Those of memcached 1.4, none of which tells a TTL. Most proxies take no others.
    Classic,
    /// Also `mg` and `gats`, as the first releases of 1.6 do.
    MetaReads,
    Meta,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    line: Vec<u8>,
    data: Option<Bytes>,
}

/// How an operation is carried out.
#[derive(Debug, PartialEq)]
pub enum Steps {
    One(Command),
    /// A `touch`, and a read if that finds the key.
    TouchAndRead(Command, Command),
    /// An `incr` or `decr`, and an `add` of this number if that finds no key.
    CountOrCreate(Command, Command, u64),
}

impl Command {
    pub fn bare(line: &str) -> Self {
        Self { line: line.into(), data: None }
    }

    /// Reads an item, with its TTL and token if the server can tell a TTL.
    pub fn read(key: &Key, dialect: Dialect) -> Self {
        // `u` leaves the item's time alone. From 1.6.25 a flush can spare one that was just read.
        match dialect {
            Dialect::Classic => Self::get(key, false),
            _ => Self::meta("mg", key, None, " v f c t u"),
        }
    }

    /// A proxy may route `get` and not `gets`.
    pub fn get(key: &Key, wants_token: bool) -> Self {
        Self::classic(if wants_token { "gets" } else { "get" }, key, "")
    }

    pub fn has_data(&self) -> bool {
        self.data.is_some()
    }

    pub fn encode(&self, out: &mut Output) {
        out.put(&self.line);
        out.put(b"\r\n");
        if let Some(data) = &self.data {
            out.put_value(data);
            out.put(b"\r\n");
        }
    }

    /// Whether a server that rejects its line goes on to take its data for a command.
    pub fn has_data_that_runs_if_rejected(&self) -> bool {
        self.has_data() && !self.line.starts_with(b"ms ")
    }

    fn classic(verb: &str, key: &Key, rest: &str) -> Self {
        let line = [verb.as_bytes(), b" ", key.as_bytes(), rest.as_bytes()].concat();
        Self { line, data: None }
    }

    fn meta(verb: &str, key: &Key, data: Option<&Bytes>, flags: &str) -> Self {
        let size = data.map(|data| format!(" {}", data.len())).unwrap_or_default();
        let line = if key.is_one_word() {
            Self::classic(verb, key, &format!("{size}{flags}")).line
        } else {
            format!("{verb} {}{size} b{flags}", STANDARD.encode(key.as_bytes())).into()
        };
        Self { line, data: data.cloned() }
    }
}

/// A key with a space or a control character needs the meta protocol's base64.
pub fn can_spell(key: &Key, dialect: Dialect) -> bool {
    key.is_one_word() || dialect == Dialect::Meta && key.as_bytes().len() <= MAX_ESCAPED_KEY_LEN
}

pub fn translate(key: &Key, op: &Op, dialect: Dialect) -> Result<Steps, Failure> {
    if !can_spell(key, dialect) {
        return Err(UNSPELLABLE);
    }
    let is_meta = dialect == Dialect::Meta;
    match op {
        Op::Fetch(fetch) => fetching(key, fetch, dialect),
        Op::Store(store) if is_meta => Ok(Steps::One(meta_store(key, store))),
        Op::Store(store) => classic_store(key, store).map(Steps::One),
        Op::Delete(delete) if is_meta => Ok(Steps::One(meta_delete(key, delete))),
        Op::Delete(delete) => classic_delete(key, delete).map(Steps::One),
        Op::Arithmetic(op) if is_meta => Ok(Steps::One(meta_arithmetic(key, op))),
        Op::Arithmetic(op) => classic_arithmetic(key, op),
        Op::Oversized => translate(key, &Op::Delete(Delete::default()), dialect),
    }
}

fn spelled(ttl: Ttl) -> i64 {
    if ttl.0 < 0 { LONG_AGO.0 } else { ttl.0.min(i32::MAX.into()) }
}

/// Any `mg` wins the right to refill a stale item, so only a client's own becomes one.
pub fn needs_mg(key: &Key, fetch: &Fetch) -> bool {
    fetch.wins_stale || fetch.vivify.is_some() || !key.is_one_word()
}

fn fetching(key: &Key, fetch: &Fetch, dialect: Dialect) -> Result<Steps, Failure> {
    let get = || Command::get(key, fetch.wants_token);
    Ok(match (dialect, fetch.touch) {
        (Dialect::Classic, _) if fetch.vivify.is_some() => return Err(UNSUPPORTED),
        (Dialect::Classic, Some(ttl)) => {
            let touch = Command::classic("touch", key, &format!(" {}", spelled(ttl)));
            Steps::TouchAndRead(touch, get())
        }
        (Dialect::MetaReads | Dialect::Meta, _) if needs_mg(key, fetch) => {
            let expiry = expiry_flags(fetch.steps.0, fetch.vivify, fetch.recache, fetch.touch);
            Steps::One(Command::meta("mg", key, None, &format!(" v f c h l{expiry}")))
        }
        (_, Some(ttl)) => Steps::One(Command::classic(&format!("gats {}", spelled(ttl)), key, "")),
        (_, None) => Steps::One(get()),
    })
}

/// They act in the order in which they are given.
fn expiry_flags(
    order: [Step; 4],
    vivify: Option<Ttl>,
    recache: Option<Ttl>,
    touch: Option<Ttl>,
) -> String {
    let spell = |step| match step {
        Step::Vivify => flag('N', vivify.map(spelled)),
        Step::Recache => flag('R', recache.map(spelled)),
        Step::Touch => flag('T', touch.map(spelled)),
        Step::ReportTtl => " t".into(),
    };
    order.into_iter().map(spell).collect()
}

fn flag(letter: char, value: Option<impl std::fmt::Display>) -> String {
    value.map(|value| format!(" {letter}{value}")).unwrap_or_default()
}

fn cas_flag(cas: Option<Token>) -> String {
    flag('C', cas.map(|cas| cas.0))
}

fn switch(letter: char, is_on: bool) -> String {
    flag(letter, is_on.then_some(""))
}

fn meta_store(key: &Key, store: &Store) -> Command {
    let mode = match store.mode {
        Mode::Set => 'S',
        Mode::Add => 'E',
        Mode::Replace => 'R',
        Mode::Append => 'A',
        Mode::Prepend => 'P',
    };
    let flags = [
        format!(" c s M{mode} F{} T{}", store.flags, spelled(store.ttl)),
        cas_flag(store.cas),
        switch('I', store.invalidate),
        flag('N', store.vivify.map(spelled)),
    ];
    Command::meta("ms", key, Some(&store.value), &flags.concat())
}

fn classic_store(key: &Key, store: &Store) -> Result<Command, Failure> {
    let (verb, cas) = match (store.mode, store.cas) {
        _ if store.invalidate || store.vivify.is_some() => return Err(UNSUPPORTED),
        (Mode::Set | Mode::Replace, Some(cas)) => ("cas", Some(cas)),
        (Mode::Set, None) => ("set", None),
        (Mode::Add, _) => ("add", None),
        (Mode::Replace, None) => ("replace", None),
        (Mode::Append, None) => ("append", None),
        (Mode::Prepend, None) => ("prepend", None),
        (Mode::Append | Mode::Prepend, Some(_)) => return Err(UNSUPPORTED),
    };
    let mut rest = format!(" {} {} {}", store.flags, spelled(store.ttl), store.value.len());
    if let Some(cas) = cas {
        // Writing to memory cannot fail.
        let _ = write!(rest, " {}", cas.0);
    }
    Ok(Command { data: Some(store.value.clone()), ..Command::classic(verb, key, &rest) })
}

fn meta_delete(key: &Key, delete: &Delete) -> Command {
    let flags = [
        cas_flag(delete.cas),
        switch('I', delete.invalidate),
        flag('T', delete.ttl.map(spelled)),
        switch('x', delete.clear),
        flag('F', delete.clear.then_some(delete.flags)),
    ];
    Command::meta("md", key, None, &flags.concat())
}

fn classic_delete(key: &Key, delete: &Delete) -> Result<Command, Failure> {
    match delete.cas {
        _ if delete.invalidate || delete.clear => Err(UNSUPPORTED),
        None => Ok(Command::classic("delete", key, "")),
        // `delete` takes no token, but `cas` can store an item that has expired.
        cas => {
            classic_store(key, &Store { cas, ..Store::new(Mode::Set, Bytes::new(), 0, LONG_AGO) })
        }
    }
}

fn meta_arithmetic(key: &Key, op: &Arithmetic) -> Command {
    let mode = if op.direction == Direction::Increment { 'I' } else { 'D' };
    let flags = [
        format!(" v c M{mode} D{}", op.delta),
        cas_flag(op.cas),
        flag('J', op.vivify.map(|(_, initial)| initial)),
        expiry_flags(op.steps.0, op.vivify.map(|(ttl, _)| ttl), None, op.touch),
    ];
    Command::meta("ma", key, None, &flags.concat())
}

fn classic_arithmetic(key: &Key, op: &Arithmetic) -> Result<Steps, Failure> {
    if op.cas.is_some() || op.touch.is_some() {
        return Err(UNSUPPORTED);
    }
    let verb = if op.direction == Direction::Increment { "incr" } else { "decr" };
    let count = Command::classic(verb, key, &format!(" {}", op.delta));
    let Some((ttl, initial)) = op.vivify else { return Ok(Steps::One(count)) };
    let create = classic_store(key, &Store::new(Mode::Add, initial.to_string().into(), 0, ttl))?;
    Ok(Steps::CountOrCreate(count, create, initial))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(key: &[u8], op: Op, dialect: Dialect) -> Result<String, Failure> {
        let commands = match translate(&Key::new(key).unwrap(), &op, dialect)? {
            Steps::One(command) => vec![command],
            Steps::TouchAndRead(first, second) | Steps::CountOrCreate(first, second, _) => {
                vec![first, second]
            }
        };
        let lines: Vec<_> = commands.iter().map(|c| String::from_utf8_lossy(&c.line)).collect();
        Ok(lines.join("; "))
    }

    fn store(mode: Mode, ttl: i64) -> Store {
        Store::new(mode, "abc".into(), 7, Ttl(ttl))
    }

    #[test]
    fn each_operation_has_its_commands_in_both_dialects() {
        let (cas, minute) = (Some(Token(9)), Some(Ttl(60)));
        let incr = Arithmetic::new(Direction::Increment, 2);
        let cases = [
            (Op::Fetch(Fetch::default()), "get k", "get k"),
            (Op::Fetch(Fetch { wants_token: true, ..Fetch::default() }), "gets k", "gets k"),
            (
                Op::Fetch(Fetch { wins_stale: true, ..Fetch::default() }),
                "get k",
                "mg k v f c h l t",
            ),
            (
                Op::Fetch(Fetch { touch: minute, ..Fetch::default() }),
                "touch k 60; get k",
                "gats 60 k",
            ),
            (Op::Store(store(Mode::Add, 60)), "add k 7 60 3", "ms k 3 c s ME F7 T60"),
            (Op::Store(store(Mode::Set, -1)), "set k 7 2592001 3", "ms k 3 c s MS F7 T2592001"),
            (
                Op::Store(Store { cas, ..store(Mode::Set, 0) }),
                "cas k 7 0 3 9",
                "ms k 3 c s MS F7 T0 C9",
            ),
            (Op::Delete(Delete::default()), "delete k", "md k"),
            (Op::Delete(Delete { cas, ..Delete::default() }), "cas k 0 2592001 0 9", "md k C9"),
            (Op::Arithmetic(incr), "incr k 2", "ma k v c MI D2 t"),
            (
                Op::Arithmetic(Arithmetic { vivify: Some((Ttl(60), 10)), ..incr }),
                "incr k 2; add k 0 60 2",
                "ma k v c MI D2 J10 N60 t",
            ),
        ];
        for (op, classic, meta) in cases {
            assert_eq!(lines(b"k", op.clone(), Dialect::Classic).unwrap(), classic);
            assert_eq!(lines(b"k", op, Dialect::Meta).unwrap(), meta);
        }
    }

    #[test]
    fn what_a_classic_server_cannot_do_is_refused() {
        let invalidate = Op::Delete(Delete { invalidate: true, ..Delete::default() });
        let vivify = Op::Fetch(Fetch { vivify: Some(Ttl(5)), ..Fetch::default() });
        for op in [invalidate, vivify] {
            assert_eq!(lines(b"k", op, Dialect::Classic), Err(UNSUPPORTED));
        }
    }

    #[test]
    fn a_key_cannot_end_its_line() {
        let (key, delete) = (b"k\r\nflush_all", || Op::Delete(Delete::default()));
        assert_eq!(lines(key, delete(), Dialect::Classic), Err(UNSPELLABLE));
        assert_eq!(lines(key, delete(), Dialect::Meta).unwrap(), "md aw0KZmx1c2hfYWxs b");
    }
}
