use super::super::copy::{Entry, Kind};
use super::super::replica_state::SeenMarks;
use super::*;
use crate::cluster::{Replica, Trust, UnfinishedWrite};
use crate::protocol::Token;

const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);
const FULL: Trust =
    Trust { whole_since: Some(Timestamp::ZERO), behind_since: None, last_paid_at: Timestamp::ZERO };
const BEHIND: Trust = Trust { behind_since: Some(Timestamp(5)), ..FULL };
const FILLING: Trust = Trust { whole_since: None, ..FULL };
/// Restarted, and not filled, after the other fell behind.
const WHOLE_TOO_LATE: Trust = Trust { whole_since: Some(Timestamp(6)), ..FULL };
const PLAIN: Criteria = Criteria {
    now: NOW,
    floor: Timestamp::ZERO,
    horizon: Timestamp(NOW.0 + 10_000_000_000),
    write_quorum: None,
    copies: 3,
    rings: 1,
    refusers: &[],
    unfinished: None,
};

fn value(age_ms: u64) -> Option<Copy> {
    let time = NOW - Duration::from_millis(age_ms);
    let version = Version::plain(time, 1);
    let entry = Entry { kind: Kind::Value, token: Token(time.0), ..Entry::default() };
    Some(Copy { version, promised: version.ballot, fanout: 3, entry, ..Copy::default() })
}

fn with(copy: Option<Copy>, change: impl FnOnce(&mut Copy)) -> Option<Copy> {
    copy.map(|mut copy| {
        change(&mut copy);
        copy
    })
}

fn tombstone(age_ms: u64) -> Option<Copy> {
    with(value(age_ms), |copy| copy.entry.kind = Kind::Tombstone)
}

fn state(role: Role, trust: Trust, copy: Option<Copy>) -> ReplicaState {
    let found = copy.as_ref().map(|_| Found { ttl: Some(4), ..Found::default() });
    ReplicaState {
        replica: Replica { node: NodeId(0), role },
        trust,
        found,
        copy,
        marks: SeenMarks::default(),
        may_have_refused: false,
    }
}

fn snapshot(copies: [Option<Copy>; 3]) -> Snapshot {
    Snapshot::new(copies.map(|copy| state(Role::Steady, FULL, copy)).into(), PLAIN)
}

fn read(snapshot: &Snapshot) -> (bool, Vec<(ReplicaIndex, Repair)>) {
    let hit = snapshot.winner.as_ref().is_some_and(|winner| winner.entry.is_live(NOW));
    (
        hit,
        snapshot.repairs(Target {
            version: snapshot.newest(),
            is_own_write: false,
            retention: None,
        }),
    )
}

#[test]
fn the_newest_copy_wins_and_goes_to_replicas_that_would_answer_otherwise() {
    for (copies, hit, repairs) in [
        ([None, None, None], false, vec![]),
        ([value(9000), None, value(9000)], true, vec![(ReplicaIndex(1), Repair::Write)]),
        (
            [value(9000), value(8000), None],
            true,
            vec![(ReplicaIndex(0), Repair::Write), (ReplicaIndex(2), Repair::Write)],
        ),
        ([value(9000), tombstone(8000), None], false, vec![(ReplicaIndex(0), Repair::Write)]),
    ] {
        assert_eq!(read(&snapshot(copies)), (hit, repairs));
    }
}

#[test]
fn a_lone_copy_is_dropped_only_if_a_replica_that_would_have_it_does_not() {
    use Role::{Joining, Leaving, Steady};
    for (holder, witness, age_ms, kept) in [
        ((Steady, FULL), (Steady, FULL), 9000, true),
        ((Steady, BEHIND), (Steady, FULL), 9000, false),
        ((Steady, BEHIND), (Steady, FULL), 100, false),
        ((Joining, Trust { behind_since: Some(NOW), ..FULL }), (Steady, FULL), 100, false),
        ((Joining, BEHIND), (Steady, FULL), 100, false),
        ((Leaving, BEHIND), (Steady, FULL), 100, false),
        ((Steady, BEHIND), (Steady, BEHIND), 9000, true),
        ((Steady, BEHIND), (Steady, FILLING), 9000, true),
        ((Steady, BEHIND), (Steady, WHOLE_TOO_LATE), 9000, true),
        ((Steady, BEHIND), (Joining, FULL), 9000, true),
        ((Joining, FULL), (Steady, FULL), 9000, false),
        ((Joining, FULL), (Steady, FULL), 1500, false),
        ((Joining, FULL), (Steady, FULL), 100, true),
        ((Joining, FULL), (Leaving, FULL), 9000, false),
        ((Leaving, FULL), (Steady, FULL), 1500, false),
        ((Leaving, FULL), (Joining, FULL), 9000, true),
        ((Leaving, FULL), (Steady, FILLING), 9000, true),
    ] {
        let replicas =
            vec![state(holder.0, holder.1, value(age_ms)), state(witness.0, witness.1, None)];
        let repair =
            if kept { (ReplicaIndex(1), Repair::Write) } else { (ReplicaIndex(0), Repair::Remove) };
        let snapshot = Snapshot::new(replicas, PLAIN);
        assert_eq!(read(&snapshot), (kept, vec![repair]), "{holder:?} {witness:?}");
    }
}

#[test]
fn a_copy_that_could_be_stale_is_dropped_if_a_majority_lacks_it_even_with_debts_of_its_own() {
    use Role::{Joining, Leaving, Steady};
    let behind = (Steady, BEHIND);
    for (holders, empty, kept) in [
        (vec![behind], vec![behind, behind], false),
        (vec![behind], vec![behind, (Leaving, FULL), (Joining, FULL)], false),
        (vec![(Leaving, FULL)], vec![behind, behind], false),
        (vec![(Steady, FULL)], vec![behind, behind], true),
        (vec![behind], vec![behind], true),
        (vec![behind, behind], vec![behind], true),
        (vec![behind], vec![behind, (Steady, FILLING)], true),
        (vec![behind], vec![behind, (Steady, WHOLE_TOO_LATE)], true),
        (vec![behind], vec![behind, (Joining, FULL)], true),
        // A sidecar that knows only the new ring may have written it.
        (vec![behind, (Joining, FULL)], vec![(Leaving, FULL), (Leaving, FULL)], true),
    ] {
        let with_copy = holders.iter().map(|&(role, trust)| state(role, trust, value(9000)));
        let without = empty.iter().map(|&(role, trust)| state(role, trust, None));
        let snapshot = Snapshot::new(with_copy.chain(without).collect(), PLAIN);
        assert_eq!(snapshot.winner.is_some(), kept, "{holders:?} {empty:?}");
    }
}

#[test]
fn a_copy_that_both_rings_of_a_move_hold_is_kept() {
    for (leaving, joining, rings, kept) in [
        ((FULL, value(9000)), (FILLING, value(9000)), 2, true),
        ((FULL, value(9000)), (FULL, value(8000)), 2, false),
        ((FULL, value(9000)), (FULL, None), 2, false),
        ((FULL, value(9000)), (BEHIND, value(9000)), 2, false),
        ((BEHIND, value(9000)), (FULL, value(9000)), 2, false),
        // The ring between them may have neither.
        ((FULL, value(9000)), (FULL, value(9000)), 3, false),
    ] {
        let replicas = vec![
            state(Role::Steady, FULL, None),
            state(Role::Leaving, leaving.0, leaving.1),
            state(Role::Joining, joining.0, joining.1),
        ];
        let snapshot = Snapshot::new(replicas.clone(), Criteria { rings, ..PLAIN });
        assert_eq!(snapshot.winner.is_some(), kept, "{replicas:?} {rings}");
    }
}

#[test]
fn a_replica_that_has_refused_the_item_votes_with_what_it_holds() {
    for (held, kept) in [(None, false), (value(9000), true)] {
        let replicas = [value(9000), None].map(|copy| state(Role::Steady, BEHIND, copy));
        let refusers = &[state(Role::Steady, FULL, held)];
        let snapshot = Snapshot::new(replicas.into(), Criteria { refusers, ..PLAIN });
        assert_eq!(snapshot.winner.is_some(), kept);
    }
}

#[test]
fn under_require_majority_a_copy_that_a_majority_could_have_replaced_is_dropped() {
    for (copies, write_quorum, kept) in [
        ([value(9000), None, None], Some(2), false),
        ([value(9000), value(9000), None], Some(2), true),
        ([value(100), None, None], Some(2), false),
        ([value(9000), None, None], None, true),
    ] {
        let replica = |copy: Option<Copy>| {
            state(Role::Steady, if copy.is_some() { BEHIND } else { FILLING }, copy)
        };
        let snapshot =
            Snapshot::new(copies.map(replica).into(), Criteria { write_quorum, ..PLAIN });
        assert_eq!(snapshot.winner.is_some(), kept);
    }
}

/// Without it, the writer of the dropped copy would take that for one that a `set` had overwritten.
#[test]
fn a_young_promise_counts_even_where_every_replica_is_behind() {
    for (age_ms, counts) in [(100, true), (2000, false)] {
        let ballot = snapshot([None, None, None]).next_ballot(1);
        let placeholder = Some(Copy::placeholder(ballot, NOW - Duration::from_millis(age_ms)));
        let copies = [value(age_ms), placeholder.clone(), placeholder];
        let replicas = copies.map(|copy| state(Role::Steady, BEHIND, copy));
        let snapshot = Snapshot::new(replicas.into(), Criteria { write_quorum: Some(2), ..PLAIN });
        assert_eq!(
            (snapshot.winner.is_some(), snapshot.highest_promise() == ballot),
            (false, counts)
        );
    }
}

#[test]
fn a_copy_is_dropped_only_if_a_majority_may_have_shown_the_unfinished_write_that_replaced_it() {
    let written = NOW - Duration::from_secs(5);
    let unfinished = Some(UnfinishedWrite { version: (written, 0), journaled_at: written });
    let updated = |age_ms| {
        with(value(9000), |copy| copy.entry.token = Token((NOW - Duration::from_millis(age_ms)).0))
    };
    // The first replica is empty. Where there are only two, the third has not answered.
    for (trust, others, is_doubted, is_kept) in [
        (FULL, vec![None, value(9000)], true, false),
        (FULL, vec![value(9000)], true, false),
        (FULL, vec![updated(4990)], true, false),
        (FULL, vec![value(9000), value(9000)], false, true),
        (FILLING, vec![value(9000)], false, true),
        (FULL, vec![value(5000)], true, true),
        (FULL, vec![updated(4900)], true, true),
        (FULL, vec![updated(100)], false, true),
    ] {
        let mut replicas = vec![state(Role::Steady, trust, None)];
        replicas.extend(others.into_iter().map(|copy| state(Role::Steady, FULL, copy)));
        assert_eq!(Snapshot::new(replicas.clone(), PLAIN).needs_journals(), is_doubted);
        let snapshot = Snapshot::new(replicas, Criteria { unfinished, ..PLAIN });
        assert_eq!(snapshot.winner.is_some(), is_kept, "{snapshot:?}");
    }
}

#[test]
fn a_key_that_was_started_again_beats_what_a_replica_that_is_behind_had_before() {
    let behind = Trust { behind_since: Some(NOW), ..FULL };
    let added = with(value(10), |copy| {
        copy.version = Version { ballot: snapshot([None, None, None]).next_ballot(1), count: 1 };
        copy.promised = copy.version.ballot;
    });
    for (trust, age_ms, add_wins) in
        [(behind, 500, true), (BEHIND, 500, true), (behind, 5, false), (FULL, 500, false)]
    {
        let replicas = vec![stored(FULL, added.clone()), stored(trust, value(age_ms))];
        let snapshot = Snapshot::new(replicas, PLAIN);
        assert_eq!(snapshot.newest().count == 1, add_wins, "{trust:?} {age_ms}");
        assert!(snapshot.needs_marks());
    }
    // A value that a majority holds has landed there after the update.
    for (third, add_wins) in [(None, true), (added.clone(), true), (value(500), false)] {
        let all_behind = [added.clone(), value(500), third].map(|copy| stored(behind, copy));
        let snapshot = Snapshot::new(all_behind.into(), PLAIN);
        assert_eq!(
            (snapshot.newest().count == 1, snapshot.basis.needs_witness),
            (add_wins, add_wins)
        );
    }
}

fn stored(trust: Trust, copy: Option<Copy>) -> ReplicaState {
    let found = copy.map(|copy| Found {
        value: copy.header().as_bytes().to_vec().into(),
        flags: copy.version.fingerprint(),
        cas: 5,
        ttl: Some(30),
        ..Found::default()
    });
    ReplicaState::new(Replica { node: NodeId(0), role: Role::Steady }, trust, found, NOW)
}

#[test]
fn a_flushed_copy_counts_for_nothing_and_is_removed_once_no_update_can_rest_on_it() {
    for (flushed_ms_ago, repairs) in [(10, vec![]), (3000, vec![(ReplicaIndex(0), Repair::Remove)])]
    {
        let floor = NOW - Duration::from_millis(flushed_ms_ago);
        let snapshot = Snapshot::new(vec![stored(FULL, value(9000))], Criteria { floor, ..PLAIN });
        assert_eq!(read(&snapshot), (false, repairs));
        assert!(snapshot.next_ballot(1).time >= floor);
    }
}

#[test]
fn a_promise_that_follows_a_flush_tells_of_it() {
    let flushed = Criteria { floor: NOW - Duration::from_millis(10), ..PLAIN };
    for (criteria, hit) in [(flushed, false), (PLAIN, true)] {
        let elector = Snapshot::new(vec![stored(FULL, None)], criteria);
        let promise = Some(elector.placeholder(elector.next_ballot(1)));
        let replicas = vec![stored(FULL, promise), stored(FULL, value(9000))];
        assert_eq!(read(&Snapshot::new(replicas, PLAIN)).0, hit);
    }
}

#[test]
fn a_copy_from_the_future_yields_to_any_write_or_flush_that_may_have_followed_it() {
    let tomorrow = NOW + Duration::from_secs(86_400);
    let future = with(value(0), |copy| {
        copy.version = Version::plain(tomorrow, 1);
        (copy.promised, copy.entry.token) = (copy.version.ballot, Token(tomorrow.0));
        copy.entry.expires = Some(tomorrow + NODE_TICK * 30);
    });
    for (holder, other, flush_cas, wins) in [
        (FULL, stored(FULL, None), 0, true),
        (FULL, stored(BEHIND, value(9000)), 0, true),
        (FULL, stored(FULL, value(9000)), 0, false),
        (BEHIND, stored(FULL, None), 0, false),
        (FULL, stored(FULL, None), 4, true),
        (FULL, stored(FULL, None), 6, false),
    ] {
        let marks = SeenMarks { flush_cas, ..SeenMarks::default() };
        let holder = ReplicaState { marks, ..stored(holder, future.clone()) };
        let snapshot = Snapshot::new(vec![holder, other], PLAIN);
        assert_eq!(snapshot.newest().ballot.time == tomorrow, wins, "{snapshot:?}");
        let left = snapshot.winner.and_then(|winner| winner.entry.seconds_left(NOW));
        assert_eq!(left, wins.then_some(30));
    }
}

#[test]
fn an_item_needs_a_tombstone_at_its_expiry_or_when_a_replica_drops_it_in_its_last_second() {
    let expiring = |age, at| with(value(age), |c| c.entry.expires = Some(at));
    let (soon, later) = (NOW + NODE_TICK / 2, NOW + NODE_TICK * 2);
    for (age, at, all_hold_it, expiry_is_unsettled) in [
        (9000, soon, true, false),
        (9000, soon, false, true),
        (9000, later, false, false),
        // This one is still being written.
        (1, soon, false, false),
        (9000, NOW, true, true),
        (9000, NOW - NODE_TICK * 3, true, false),
    ] {
        let copies =
            [expiring(age, at), expiring(age, at), expiring(age, at).filter(|_| all_hold_it)];
        assert_eq!(
            snapshot(copies).expiry_is_unsettled,
            expiry_is_unsettled,
            "{age} {at:?} {all_hold_it}"
        );
    }
}

#[test]
fn a_copy_that_its_node_is_about_to_drop_is_extended_before_an_update() {
    let mut snapshot = snapshot([value(9000), value(9000), None]);
    snapshot.replicas[1].found = Some(Found { ttl: Some(1), ..Found::default() });
    assert_eq!(snapshot.expiring(), [(ReplicaIndex(1), Repair::Extend)]);
}

#[test]
fn a_value_that_beats_a_backdated_add_or_nothing_may_have_been_deleted_or_flushed() {
    let added =
        || with(value(1000), |copy| copy.promised = snapshot([None, None, None]).next_ballot(0));
    assert!(snapshot([value(50), None, None]).needs_marks());
    assert!(snapshot([value(50), added(), added()]).needs_marks());
    assert!(!snapshot([value(50), value(1000), value(1000)]).needs_marks());
}

#[test]
fn an_update_waits_only_for_a_young_plain_write_that_has_not_landed_everywhere() {
    let relayed = || value(1).map(|copy| copy.relayed());
    let to_two = || with(value(1), |copy| copy.fanout = 2);
    for (copies, waits) in [
        ([value(1), value(1), value(1)], false),
        ([value(1), value(1), None], true),
        ([value(1), relayed(), relayed()], true),
        ([to_two(), to_two(), None], false),
        ([value(200), value(200), None], false),
    ] {
        assert_eq!(snapshot(copies).landing_writes(Duration::from_millis(100)).is_empty(), !waits);
    }
}

#[test]
fn writes_that_crossed_have_landed_once_their_marks_say_so() {
    for (marked_ms_ago, landing) in [(9, 2), (2, 1), (1, 0)] {
        let mut snapshot = snapshot([value(1), value(1), value(2)]);
        let until = NOW - Duration::from_millis(marked_ms_ago);
        snapshot.replicas.iter_mut().for_each(|state| state.marks.landed.push((1, until)));
        assert_eq!(snapshot.landing_writes(Duration::from_millis(100)).len(), landing);
    }
}

#[test]
fn an_arbiter_is_deposed_by_a_higher_promise() {
    let arbiter = || with(value(9000), |copy| copy.arbiter = true);
    let calm = snapshot([value(9000), arbiter(), value(9000)]);
    assert_eq!((calm.arbiter(), calm.is_contested()), (Some(ReplicaIndex(1)), false));
    let promising = with(value(9000), |copy| copy.promised = calm.next_ballot(0));
    let contested = snapshot([promising, arbiter(), value(9000)]);
    assert_eq!((contested.arbiter(), contested.is_contested()), (None, true));
}

#[test]
fn a_tombstone_that_a_replica_missed_is_extended() {
    let snapshot = snapshot([tombstone(1), tombstone(1), None]);
    let retention = Some(Duration::from_secs(600));
    let repairs =
        snapshot.repairs(Target { version: snapshot.newest(), is_own_write: true, retention });
    assert_eq!(
        repairs,
        [
            (ReplicaIndex(0), Repair::Extend),
            (ReplicaIndex(1), Repair::Extend),
            (ReplicaIndex(2), Repair::Write)
        ]
    );
}
