//! Scenes about migrations. Their old servers list no keys, so a key is copied only when it is used.

use std::cell::Cell;

use futures_util::future::{join, join_all};
use memquorum::config::Settings;
use memquorum::migration::{Switch, SwitchError, Switched};

use super::{cut, delay, get, heal, restart, send, set, stage_with, wait};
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
    let abilities = Abilities { tells_ttls: true, lists_keys: false, is_proxy: false };
    stage_with(takes, |plan| Plan { old_servers: vec![abilities; old_servers], ..plan }, scene);
}

fn behind_a_proxy(plan: Plan) -> Plan {
    let abilities = Abilities { tells_ttls: false, lists_keys: false, is_proxy: true };
    Plan { old_servers: vec![abilities], ..plan }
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

/// Outside the history, since the checker does not know that going back can lose a key.
async fn unchecked(director: &Director, sidecar: usize, key: &str, input: Input) -> Outcome {
    let (process, calls) = (&director.fleet.all()[sidecar], vec![(key.into(), input)]);
    Recorder::new(director.fleet.origin).exchange(process, calls).await.remove(0).outcome
}

#[test]
fn a_proxy_that_hides_a_dead_server_loses_no_copied_key_and_brings_none_back() {
    stage_with(4, behind_a_proxy, async |director, _| {
        let eject = |is_on| director.fleet.network.lock().old_servers[0].is_ejecting = is_on;
        for key in ["read", "deleted", "never-read"] {
            send(director, 0, key, set(1, 0)).await;
        }
        switch(director, Switch::TakeOver).await;
        for key in ["read", "deleted"] {
            assert_eq!(get(director, 0, key).await, Some(1));
        }
        eject(true);
        assert_eq!(get(director, 1, "read").await, Some(1));
        assert_eq!(send(director, 1, "deleted", Input::Delete).await, Outcome::Done);
        assert_eq!(unchecked(director, 1, "never-read", Input::Delete).await, Outcome::Missing);
        let back = migrate(director.fleet.clone(), Switch::Back, false).await;
        assert!(matches!(back, Err(SwitchError::CanaryMissing(_))), "{back:?}");
        eject(false);
        assert_eq!(on_old_server(director, "deleted"), Some(1));
        wait(LONG_AFTER).await;
        for is_back in [false, true] {
            if is_back {
                switch(director, Switch::Back).await;
            }
            assert_eq!(get(director, 2, "read").await, Some(1));
            for key in ["deleted", "never-read"] {
                assert_eq!(unchecked(director, 2, key, Input::Get).await, Outcome::Missing);
            }
        }
    });
}

#[test]
fn going_back_is_refused_after_a_flush_through_a_proxy() {
    stage_with(1, behind_a_proxy, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        switch(director, Switch::TakeOver).await;
        assert_eq!(send(director, 0, "k", Input::Flush).await, Outcome::Done);
        let back = migrate(director.fleet.clone(), Switch::Back, false).await;
        assert!(matches!(back, Err(SwitchError::FlushedThroughProxy(_))), "{back:?}");
        let forced = migrate(director.fleet.clone(), Switch::Back, true).await;
        assert_eq!(forced.unwrap(), Switched::Now);
        assert_eq!(get(director, 1, "k").await, None);
    });
}

#[test]
fn going_back_brings_no_key_back_that_a_killed_sidecar_had_flushed_from_the_nodes() {
    stage(2, 1, async |director, take| {
        for key in ["seen", "unseen"] {
            send(director, 0, key, set(1, 0)).await;
        }
        switch(director, Switch::TakeOver).await;
        cut(director, &[0], OLD);
        let killing = async {
            while get(director, 1, "seen").await.is_some() {}
            wait(200).await;
            director.restart(0);
        };
        assert_eq!(join(send(director, 0, "", Input::Flush), killing).await.0, Outcome::Killed);
        heal(director);
        assert_eq!(on_old_server(director, "unseen"), Some(1));
        let back = migrate(director.fleet.clone(), Switch::Back, false).await;
        assert!(matches!(back, Err(SwitchError::FlushUnfinished)), "{back:?}");
        let is_forced = take == 0;
        if !is_forced {
            assert_eq!(send(director, 1, "", Input::Flush).await, Outcome::Done);
        }
        let back = migrate(director.fleet.clone(), Switch::Back, is_forced).await;
        assert_eq!(back.unwrap(), Switched::Now);
        assert_eq!(get(director, 1, "unseen").await, None);
    });
}

#[test]
fn going_back_keeps_a_key_that_was_set_while_a_flush_was_on_its_way_to_the_old_servers() {
    stage(1, 1, async |director, _| {
        send(director, 0, "seen", set(1, 0)).await;
        switch(director, Switch::TakeOver).await;
        delay(director, &[0], OLD, 60);
        let setting = async {
            while get(director, 1, "seen").await.is_some() {}
            send(director, 1, "fresh", set(2, 0)).await
        };
        let outcomes = join(send(director, 0, "", Input::Flush), setting).await;
        assert_eq!(outcomes, (Outcome::Done, Outcome::Done));
        heal(director);
        assert_eq!(on_old_server(director, "fresh"), None);
        switch(director, Switch::Back).await;
        assert_eq!(get(director, 1, "fresh").await, Some(2));
    });
}

#[test]
fn a_proxy_that_routes_no_tokens_serves_through_both_switches() {
    stage_with(2, behind_a_proxy, async |director, _| {
        director.fleet.network.lock().old_servers[0].routes_tokens = false;
        // A sidecar learns that when it connects.
        restart(director, &[0, 1, 2]).await;
        for (value, to) in [(1, Switch::TakeOver), (2, Switch::Back), (3, Switch::TakeOver)] {
            let key = format!("k{value}");
            assert_eq!(unchecked(director, 0, &key, set(value, 0)).await, Outcome::Done);
            assert!(matches!(unchecked(director, 1, &key, Input::Get).await, Outcome::Hit(..)));
            switch(director, to).await;
            assert_eq!(get(director, 2, "absent").await, None);
        }
        let kept = async |key| unchecked(director, 2, key, Input::Get).await != Outcome::Missing;
        assert_eq!([kept("k1").await, kept("k2").await, kept("k3").await], [true, false, true]);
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
    let read = async {
        wait(read_after).await;
        unchecked(director, 1, "k", Input::Get).await
    };
    // The import may also come first.
    let deleted = join(unchecked(director, 0, "k", Input::Delete), read).await.0;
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
        director.fleet.all()[0].sidecar.reconfigure(director.fleet.setups_with(0, &settings));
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
