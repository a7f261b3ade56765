use super::*;

const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);
const TOKEN: Token = Token(50);
const SECOND: Duration = Duration::from_secs(1);

fn holding(value: &'static str) -> Option<Entry> {
    let (value, expires) = (value.into(), Some(NOW + 60 * SECOND));
    Some(Entry { kind: Kind::Value, value, flags: 3, token: TOKEN, expires, ..Entry::default() })
}

fn expired() -> Option<Entry> {
    holding("old").map(|entry| Entry { expires: Some(NOW), ..entry })
}

fn store(mode: Mode, cas: Option<u64>) -> Update {
    let store = Store::new(mode, "new".into(), 0, Ttl::FOREVER);
    Update::Client(Op::Store(Store { cas: cas.map(Token), ..store }))
}

fn add(direction: Direction, delta: u64) -> Update {
    Update::Client(Op::Arithmetic(Arithmetic::new(direction, delta)))
}

fn fetch(fetch: Fetch) -> Update {
    Update::Client(Op::Fetch(fetch))
}

fn delete(delete: Delete) -> Update {
    Update::Client(Op::Delete(delete))
}

/// The replies, then what is written.
fn outcome(entry: Option<Entry>, updates: &[Update]) -> String {
    let mut draft = Draft::new(entry, NOW, 8);
    let mut words: Vec<String> = (updates.iter())
        .map(|update| match draft.apply(update) {
            Reply::Item(item) if item.recache == Recache::Nobody => format!("{:?}", item.value),
            Reply::Item(item) => format!("{:?}", item.recache),
            Reply::Stored { .. } => "Stored".into(),
            other => format!("{other:?}"),
        })
        .collect();
    words.extend(draft.finish().map(|entry| match entry.kind {
        Kind::Value => format!("-> {:?}", entry.value),
        kind => format!("-> {kind:?}"),
    }));
    words.join(" ").replace("b\"", "\"").replace('"', "'")
}

#[test]
fn stores_are_decided_as_memcached_decides_them() {
    for (entry, mode, cas, expected) in [
        (None, Mode::Add, None, "Stored -> 'new'"),
        (expired(), Mode::Add, None, "Stored -> 'new'"),
        (holding("old"), Mode::Add, None, "NotStored"),
        (None, Mode::Replace, None, "NotStored"),
        (holding("old"), Mode::Replace, None, "Stored -> 'new'"),
        (None, Mode::Set, Some(50), "NotFound"),
        (expired(), Mode::Set, Some(50), "NotFound"),
        (holding("old"), Mode::Set, Some(50), "Stored -> 'new'"),
        (holding("old"), Mode::Set, Some(49), "Exists"),
        (holding("old"), Mode::Set, Some(0), "Exists"),
        (None, Mode::Append, None, "NotStored"),
        (holding("old"), Mode::Append, None, "Stored -> 'oldnew'"),
        (holding("old"), Mode::Prepend, Some(50), "Stored -> 'newold'"),
        (holding("old"), Mode::Prepend, Some(49), "Exists"),
        (holding("too long"), Mode::Append, None, "NotStored"),
    ] {
        assert_eq!(outcome(entry, &[store(mode, cas)]), expected, "{mode:?} {cas:?}");
    }
}

#[test]
fn counters_wrap_upwards_stop_at_zero_and_must_be_numbers() {
    for (value, direction, delta, expected) in [
        ("9", Direction::Increment, 1, "'10' -> '10'"),
        ("10", Direction::Decrement, 1, "'9' -> '9 '"),
        (" +7 x", Direction::Increment, 1, "'8' -> '8    '"),
        ("3", Direction::Decrement, 5, "'0' -> '0'"),
        ("2", Direction::Increment, u64::MAX, "'1' -> '1'"),
        ("", Direction::Increment, 1, "Failed(NotANumber)"),
        ("-1", Direction::Increment, 1, "Failed(NotANumber)"),
        ("1x", Direction::Increment, 1, "Failed(NotANumber)"),
        ("18446744073709551616", Direction::Increment, 1, "Failed(NotANumber)"),
    ] {
        assert_eq!(outcome(holding(value), &[add(direction, delta)]), expected);
    }
}

#[test]
fn updates_in_one_write_each_get_their_own_reply() {
    let up = || add(Direction::Increment, 1);
    let updates = [up(), up(), store(Mode::Set, Some(50)), delete(Delete::default()), up()];
    assert_eq!(outcome(holding("5"), &updates), "'6' '7' Exists Deleted NotFound -> Tombstone");
}

#[test]
fn a_touch_keeps_the_token_and_every_other_change_replaces_it() {
    let written = |update| {
        let mut draft = Draft::new(holding("1"), Timestamp(1), 8);
        draft.apply(&update);
        draft.finish().unwrap()
    };
    let touched = written(fetch(Fetch { touch: Some(Ttl::FOREVER), ..Fetch::default() }));
    assert_eq!((touched.token, touched.expires), (TOKEN, None));
    assert!(written(add(Direction::Increment, 0)).token.short() != TOKEN.short());
}

#[test]
fn one_fetch_wins_the_right_to_refill() {
    let meta = Fetch { wins_stale: true, ..Fetch::default() };
    let twice = |options| [fetch(options), fetch(options)];
    let vivify = Fetch { vivify: Some(Ttl(30)), ..meta };
    assert_eq!(outcome(None, &twice(vivify)), "Won Taken -> ''");
    let recache = |ttl| twice(Fetch { recache: Some(Ttl(ttl)), ..meta });
    assert_eq!(outcome(holding("v"), &recache(61)), "Won Taken -> 'v'");
    assert_eq!(outcome(holding("v"), &recache(60)), "'v' 'v'");
    let invalidate = delete(Delete { invalidate: true, ..Delete::default() });
    let updates = [invalidate, fetch(Fetch::default()), fetch(meta), fetch(meta)];
    assert_eq!(outcome(holding("v"), &updates), "Deleted 'v' Won Taken -> 'v'");
}

#[test]
fn options_act_on_the_expiry_in_the_order_given() {
    use Step::{Recache as R, ReportTtl as Report, Touch as T, Vivify as N};
    let (vivify, touch, recache) = (Some(Ttl(10)), Some(Ttl(100)), Some(Ttl(80)));
    for (entry, steps, reported, won, left) in [
        (holding("v"), [N, R, T, Report], Some(100), true, 100),
        (holding("v"), [Report, T, R, N], Some(60), false, 100),
        (None, [Report, N, T, R], None, true, 100),
        (None, [T, Report, N, R], Some(100), true, 10),
    ] {
        let options = Fetch {
            vivify,
            touch,
            recache,
            steps: Steps(steps),
            wins_stale: true,
            wants_token: false,
        };
        let mut draft = Draft::new(entry, NOW, 8);
        let Reply::Item(item) = draft.apply(&fetch(options)) else { panic!("a miss") };
        assert_eq!((item.ttl, item.recache == Recache::Won), (reported, won), "{steps:?}");
        assert_eq!(draft.finish().unwrap().seconds_left(NOW), Some(left), "{steps:?}");
    }
}

#[test]
fn a_write_during_a_load_wins_over_it() {
    let lease = |waited| Update::BeginLoad { lasts: SECOND, waited };
    let release = |loaded| Update::EndLoad(Token::after(None, NOW), loaded);
    let loaded = || release(Loaded::Value("loaded".into(), SECOND));
    for (between, last, expected) in [
        (lease(false), loaded(), "Stored Exists 'loaded' -> 'loaded'"),
        (store(Mode::Add, None), loaded(), "Stored Stored 'new' -> 'new'"),
        (delete(Delete::default()), loaded(), "Stored NotFound NotFound -> Tombstone"),
        (
            release(Loaded::NotFound(SECOND)),
            lease(false),
            "Stored NotFound NotFound -> NotAtOrigin",
        ),
        (release(Loaded::Failed), lease(true), "Stored NotFound NotFound -> LoadFailed"),
        (release(Loaded::Failed), lease(false), "Stored NotFound Stored -> Loading"),
    ] {
        assert_eq!(outcome(None, &[lease(false), between, last]), expected);
    }
}
