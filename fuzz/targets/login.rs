//! What a client says before it has logged in. However the bytes arrive, they are read the same,
//! and the sidecar never waits for more than it has room for.
#![no_main]

use libfuzzer_sys::fuzz_target;
use memquorum::protocol::login::{Greeting, Intent, LONGEST_GREETING};

fuzz_target!(|data: &[u8]| {
    let Some(greeting) = Greeting::parse(data) else {
        return assert!(data.len() < LONGEST_GREETING);
    };
    assert!(!greeting.reply(false).is_empty());
    if greeting.intent == Intent::TooLong {
        return;
    }
    assert!((1..=LONGEST_GREETING).contains(&greeting.length));
    assert!(Greeting::parse(&data[..greeting.length - 1]).is_none());
    let alone = Greeting::parse(&data[..greeting.length]).expect("it is whole");
    assert!(alone.intent == greeting.intent && alone.reply(true) == greeting.reply(true));
});
