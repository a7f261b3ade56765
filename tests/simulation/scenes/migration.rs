//! Scenes about migrations. Their old servers list no keys, so a key is copied only when it is used.

use std::cell::Cell;
use std::time::Duration;

use futures_util::future::{join, join_all};
use memquorum::config::Settings;
use memquorum::migration::{Switch, SwitchError, Switched};
use tokio::time::{Instant, advance};

use super::{cut, delay, get, heal, send, set, stage_with, wait};
use crate::client::Recorder;
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::migration::{migrate, statuses};
use crate::old_server::Abilities;
use crate::plan::{NODES, Plan};
use crate::process::Life;

/// The first old server's number in the network.
const OLD: usize = NODES;
/// By then every tombstone has expired.
const LONG_AFTER: u64 = 15_000;

fn stage(takes: u64, old_servers: usize, scene: impl AsyncFn(&Director, u64)) {
    let abilities = Abilities { tells_ttls: true, lists_keys: false };
    stage_with(takes, |plan| Plan { old_servers: vec![abilities; old_servers], ..plan }, scene);
}

fn without_ttls(plan: Plan) -> Plan {
    Plan { old_servers: vec![Abilities { tells_ttls: false, lists_keys: false }], ..plan }
}

async fn switch(director: &Director, to: Switch) {
    assert_eq!(migrate(director.fleet.clone(), to, false).await.unwrap(), Switched::Now);
}

fn on_old_server(director: &Director, key: &str) -> Option<usize> {
    director.fleet.network.lock().old_servers[0].value(key).map(|value| value.parse().unwrap())
}

#[test]
fn a_counter_stays_exact_through_every_switch() {
    stage(4, 1, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        let (is_over, count) = (Cell::new(false), Cell::new(0));
        let counting = (0..3).map(async |sidecar| {
            while !is_over.get() {
                let outcome = send(director, sidecar, "k", Input::Incr).await;
                assert!(matches!(outcome, Outcome::Number(_)), "{outcome:?}");
                count.set(count.get() + 1);
                wait(15).await;
            }
        });
        let switching = async {
            for to in [Switch::TakeOver, Switch::Back, Switch::TakeOver] {
                switch(director, to).await;
                wait(300).await;
            }
            is_over.set(true);
        };
        join(join_all(counting), switching).await;
        assert_eq!(on_old_server(director, "k"), Some(count.get()));
        assert_eq!(get(director, 1, "k").await, Some(count.get()));
    });
}

/// Only the old server knows the counter's TTL, and storing the count there would replace that.
#[test]
fn a_counter_that_every_sidecar_races_on_keeps_its_ttl_on_an_old_server_that_tells_none() {
    let settings = |plan| Plan { sidecars: 4, workers: Some(2), ..without_ttls(plan) };
    stage_with(4, settings, async |director, _| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        // The checker would take too long over so many calls that overlap.
        let recorder = Recorder::new(Instant::now());
        let call = async |sidecar: usize, input: Input| {
            let process = &director.fleet.all()[sidecar % 4];
            recorder.exchange(process, vec![("count".into(), input)]).await.remove(0).outcome
        };
        call(0, set(0, 20)).await;
        switch(director, Switch::TakeOver).await;
        let counting = (0..16).map(async |client| {
            for _ in 0..100 {
                let input = if client < 12 { Input::Incr } else { Input::Get };
                let count = match call(client, input).await {
                    Outcome::Number(count) => count as usize,
                    Outcome::Hit(data, _) => data.value.parse().unwrap(),
                    outcome => panic!("{outcome:?}"),
                };
                assert!(on_old_server(director, "count") >= Some(count));
            }
        });
        join_all(counting).await;
        assert_eq!(on_old_server(director, "count"), Some(1200));
        let times = recorder.calls.take().into_iter().map(|call| call.end.time - call.start.time);
        assert!(times.max() < Some(Duration::from_millis(500)));
        wait(20_000).await;
        for sidecar in 0..4 {
            assert_eq!(get(director, sidecar, "count").await, None);
        }
    });
}

#[test]
fn a_counter_is_put_right_when_the_request_that_claimed_it_has_died() {
    stage_with(4, without_ttls, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        switch(director, Switch::TakeOver).await;
        assert_eq!(get(director, 0, "k").await, Some(0));
        let kill = async {
            while director.fleet.network.lock().old_servers[0].count_claims() == 0 {
                advance(Duration::from_micros(10)).await;
            }
            director.restart(0);
        };
        assert_eq!(join(send(director, 0, "k", Input::Incr), kill).await.0, Outcome::Killed);
        assert_eq!(on_old_server(director, "k"), Some(0));
        assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(2));
        assert_eq!(on_old_server(director, "k"), Some(2));
    });
}

#[test]
fn an_old_server_that_has_no_room_to_count_loses_the_counter_and_fails_no_request() {
    stage_with(2, without_ttls, async |director, _| {
        // Outside the history, since the checker does not know that old servers can drop a key.
        let (recorder, process) = (Recorder::new(Instant::now()), &director.fleet.all()[0]);
        let call = async |input| {
            recorder.exchange(process, vec![("count".into(), input)]).await.remove(0).outcome
        };
        call(set(99, 0)).await;
        switch(director, Switch::TakeOver).await;
        director.fleet.network.lock().old_servers[0].has_room_to_count = false;
        assert_eq!(call(Input::Incr).await, Outcome::Number(100));
        assert_eq!(on_old_server(director, "count"), None);
        for sidecar in 0..3 {
            assert_eq!(get(director, sidecar, "count").await, None);
        }
    });
}

#[test]
fn a_second_take_over_shows_nothing_of_the_first() {
    stage(2, 1, async |director, _| {
        switch(director, Switch::TakeOver).await;
        send(director, 0, "k", set(1, 0)).await;
        switch(director, Switch::Back).await;
        assert_eq!(send(director, 1, "k", Input::Delete).await, Outcome::Done);
        switch(director, Switch::TakeOver).await;
        assert_eq!(get(director, 2, "k").await, None);
    });
}

#[test]
fn an_old_server_that_missed_a_delete_is_never_read_again() {
    stage(2, 1, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        switch(director, Switch::TakeOver).await;
        assert_eq!(get(director, 0, "k").await, Some(1));
        cut(director, &[0], OLD);
        assert_eq!(send(director, 0, "k", Input::Delete).await, Outcome::Done);
        heal(director);
        wait(LONG_AFTER).await;
        assert_eq!(on_old_server(director, "k"), Some(1));
        assert_eq!(get(director, 1, "k").await, None);
        assert!(statuses(&director.fleet).iter().all(|status| status.old_servers[0].stale));
        let back = migrate(director.fleet.clone(), Switch::Back, false).await;
        assert!(matches!(back, Err(SwitchError::Stale(_))), "{back:?}");
    });
}

#[test]
fn a_change_that_only_the_nodes_got_reaches_the_old_server_before_it_is_read() {
    stage(2, 1, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        switch(director, Switch::TakeOver).await;
        cut(director, &[0], OLD);
        let kill = async {
            wait(100).await;
            director.restart(0);
        };
        assert_eq!(join(send(director, 0, "k", set(2, 0)), kill).await.0, Outcome::Killed);
        heal(director);
        assert_eq!(on_old_server(director, "k"), Some(1));
        assert_eq!(get(director, 1, "k").await, Some(2));
        switch(director, Switch::Back).await;
        assert_eq!(get(director, 1, "k").await, Some(2));
    });
}

#[test]
fn a_slow_write_to_the_old_server_does_not_replace_a_later_one() {
    stage(16, 1, async |director, take| {
        switch(director, Switch::TakeOver).await;
        director.fleet.network.lock().old_servers[0].has_tokens = take < 8;
        send(director, 0, "k", set(0, 0)).await;
        // Each of its workers opens its connection first.
        for _ in 0..8 {
            get(director, 0, "k").await;
        }
        delay(director, &[0], OLD, 40);
        let later = async {
            wait(40 + take % 8 * 10).await;
            send(director, 1, "k", set(2, 0)).await
        };
        join(send(director, 0, "k", set(1, 0)), later).await;
        assert_eq!(on_old_server(director, "k"), Some(2));
    });
}

/// Has sidecar 1 read a key on the old server, slowly, while sidecar 0 is told that it is absent.
async fn assert_no_import_follows(director: &Director, read_after: u64) {
    // The key is not copied, so it may be lost. The checker is not told of it.
    director.fleet.network.lock().old_servers[0].serve(&mut "set k 0 0 1\r\n1\r\n".into());
    delay(director, &[1], OLD, 60);
    let unchecked = async |sidecar: usize, input| {
        let (process, calls) = (&director.fleet.all()[sidecar], vec![("k".into(), input)]);
        Recorder::new(director.fleet.origin).exchange(process, calls).await.remove(0).outcome
    };
    let read = async {
        wait(read_after).await;
        unchecked(1, Input::Get).await
    };
    // The import may also come first.
    let deleted = join(unchecked(0, Input::Delete), read).await.0;
    assert!(matches!(deleted, Outcome::Missing | Outcome::Done), "{deleted:?}");
    wait(LONG_AFTER).await;
    assert_eq!(get(director, 2, "k").await, None);
}

#[test]
fn a_key_that_a_delete_found_absent_is_not_imported_by_a_sidecar_that_reaches_the_old_server() {
    stage(12, 1, async |director, take| {
        switch(director, Switch::TakeOver).await;
        for sidecar in [0, 1].repeat(8) {
            get(director, sidecar, "other").await;
        }
        cut(director, &[0], OLD);
        assert_no_import_follows(director, 210 + take * 10).await;
    });
}

#[test]
fn a_key_that_a_delete_found_absent_is_not_imported_by_a_sidecar_that_still_has_the_table() {
    stage(4, 1, async |director, take| {
        switch(director, Switch::TakeOver).await;
        for sidecar in [0, 1].repeat(8) {
            get(director, sidecar, "other").await;
        }
        wait(1500).await;
        let settings = Settings { migration: None, ..director.fleet.settings.borrow().clone() };
        director.fleet.all()[0].sidecar.reconfigure(settings);
        wait(take * 2000 + 10).await;
        assert_no_import_follows(director, 0).await;
    });
}

#[test]
fn a_sidecar_that_is_paused_across_a_take_over_acknowledges_nothing_from_before() {
    stage(4, 2, async |director, _| {
        for _ in 0..8 {
            send(director, 0, "k", set(0, 0)).await;
        }
        let paused = &director.fleet.all()[0];
        [OLD, OLD + 1].into_iter().for_each(|server| delay(director, &[0], server, 30));
        // It has yet to learn which server holds the key.
        let meanwhile = async {
            wait(15).await;
            paused.set_life(Life::Paused);
            switch(director, Switch::TakeOver).await;
            assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(1));
            paused.set_life(Life::Running);
        };
        let (outcome, ()) = join(send(director, 0, "k", Input::Incr), meanwhile).await;
        let count = get(director, 1, "k").await;
        assert!(matches!((&outcome, count), (Outcome::Error(_), _) | (_, Some(2))), "{outcome:?}");
    });
}
