use super::*;
use crate::consensus::copy::{Entry, Kind};
use crate::consensus::provisional::Standing;
use crate::consensus::view::{Replica, Role, Trust};
use crate::protocol::Token;
use crate::timing::{BACKDATE, NODE_TICK};

const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);
const FULL: Trust = Trust { is_filled: true, is_behind: false };
const BEHIND: Trust = Trust { is_behind: true, ..FULL };
const PLAIN: Criteria = Criteria {
    now: NOW,
    floor: Timestamp::ZERO,
    horizon: Timestamp(NOW.0 + 10_000_000_000),
    electorate: Electorate { size: 3, forgotten: 0, requires_majority: true },
    earliest: Timestamp::ZERO,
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

fn stored(trust: Trust, copy: Option<Copy>) -> ReplicaState {
    let found = copy.map(|copy| Found {
        value: copy.header().as_bytes().to_vec().into(),
        flags: copy.version.fingerprint(),
        ttl: Some(30),
        ..Found::default()
    });
    ReplicaState::new(Replica { node: NodeId(0), role: Role::Steady }, trust, found, NOW)
}

fn snapshot<const N: usize>(copies: [Option<Copy>; N]) -> Snapshot {
    Snapshot::new(copies.map(|copy| stored(FULL, copy)).into(), PLAIN)
}

fn read(snapshot: &Snapshot) -> (bool, Vec<(ReplicaIndex, Repair)>) {
    let hit = snapshot.winner.as_ref().is_some_and(|winner| winner.entry.is_live(NOW));
    let block = snapshot.block(false);
    (hit, snapshot.repairs(Target { version: snapshot.newest(), is_own_write: false, block }))
}

fn landing(snapshot: &Snapshot) -> usize {
    snapshot.landing_writes(|_| Duration::from_millis(100)).len()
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
fn a_copy_that_too_few_hold_is_removed_unless_it_may_still_be_spreading() {
    let removal = || vec![(ReplicaIndex(0), Repair::Remove)];
    assert_eq!(read(&snapshot([value(9000), None, None])), (false, removal()));
    assert_eq!(read(&snapshot([value(50), None, None])), (false, vec![]));
}

#[test]
fn a_miss_is_kept_by_placeholders_while_a_replica_that_may_hold_the_key_is_away() {
    let new_key = Ballot { time: NOW - BACKDATE, ..Ballot::default() };
    let young = value(500).unwrap().promised.past_chain();
    let promise = |ballot| Some(Copy::placeholder(ballot, NOW));
    let placeholder = promise(new_key);
    for (copies, block, replicas) in [
        ([value(9000), None], new_key, vec![0, 1]),
        ([value(500), placeholder.clone()], young, vec![0, 1]),
        ([placeholder.clone(), None], new_key.past_chain(), vec![0, 1]),
        ([promise(new_key.reservation()), None], new_key.past_chain(), vec![0, 1]),
        // The lower promise would let an update that read the key earlier commit there.
        ([promise(young), placeholder.clone()], young, vec![1]),
        ([promise(young.reservation()), placeholder.clone()], young.past_chain(), vec![0, 1]),
        ([promise(young.reservation()), promise(young.reservation())], young, vec![]),
        ([None, None], new_key, vec![]),
    ] {
        let blocks = replicas.into_iter().map(|at| (ReplicaIndex(at), Repair::Block(block)));
        assert_eq!(read(&snapshot(copies)), (false, blocks.collect()));
    }
    assert_eq!(snapshot([None, None]).block(true), Some(new_key));
    assert_eq!(snapshot([None, None, None]).block(true), None);
}

#[test]
fn a_key_gets_a_later_date_if_a_replica_may_have_forgotten_a_promise_and_another_is_away() {
    let arbiter = || with(tombstone(500), |copy| copy.arbiter = true);
    let date = arbiter().unwrap().promised.time;
    let unsure = snapshot([arbiter(), None]);
    assert!(unsure.arbiter().is_none() && unsure.certain_winner().is_none());
    assert!(unsure.is_gone_in_doubt());
    assert!(unsure.next_ballot(1).time > date);
    for sure in [snapshot([arbiter(), None, None]), snapshot([arbiter(), value(9000)])] {
        assert!(sure.arbiter().is_some() && sure.certain_winner().is_some());
    }
}

#[test]
fn copies_on_replicas_that_are_joining_do_not_make_a_key_exist() {
    let joining = || {
        let replica = Replica { node: NodeId(0), role: Role::Joining };
        ReplicaState { replica, ..stored(FULL, value(9000)) }
    };
    let replicas = vec![stored(FULL, None), stored(FULL, None), joining(), joining()];
    assert!(Snapshot::new(replicas, PLAIN).winner.is_none());
}

#[test]
fn a_lone_copy_exists_while_it_is_new_and_a_majority_has_promised_under_its_date() {
    let ballot = snapshot([None]).next_ballot(1);
    let rival = Ballot { term: ballot.term + 1, ..ballot };
    let unrelated = Ballot { time: NOW, ..ballot };
    for (age, promise, exists, may_be_early) in [
        (0, Some(ballot), true, false),
        (0, Some(rival), true, false),
        (0, Some(unrelated), false, true),
        (0, None, false, true),
        (3000, Some(ballot), false, false),
    ] {
        let first = with(value(age), |copy| {
            (copy.version, copy.promised) = (Version { ballot, count: 1 }, ballot);
        });
        let snapshot = snapshot([first, promise.map(|it| Copy::placeholder(it, NOW)), None]);
        assert_eq!(read(&snapshot).0, exists, "{age} {promise:?}");
        assert_eq!(snapshot.lone_update().is_some(), may_be_early, "{age} {promise:?}");
    }
}

#[test]
fn a_version_that_a_majority_holds_beats_a_newer_one_that_it_has_not_promised_to_take() {
    let updated = |age| with(value(age), |copy| copy.version.count = 1);
    for (common, newer, common_wins) in [
        ((FULL, value(9000)), (FULL, value(8000)), true),
        ((FULL, value(9000)), (FULL, updated(8000)), true),
        ((FULL, value(9000)), (FULL, updated(9000)), false),
        ((BEHIND, value(9000)), (FULL, value(8000)), false),
        ((BEHIND, value(9000)), (BEHIND, value(8000)), true),
        ((BEHIND, updated(9000)), (FULL, value(8000)), true),
    ] {
        let versions = [&common, &newer].map(|(_, copy)| copy.as_ref().unwrap().version);
        let replicas = [common.clone(), common, newer].map(|(trust, copy)| stored(trust, copy));
        let snapshot = Snapshot::new(replicas.into(), PLAIN);
        assert_eq!(snapshot.newest(), versions[usize::from(!common_wins)], "{snapshot:?}");
        assert_eq!(snapshot.is_contested(), common_wins);
        assert!(snapshot.next_ballot(1) > versions[1].ballot);
    }
}

#[test]
fn a_majority_that_is_being_updated_still_beats_a_newer_write() {
    let updated = |count| with(value(9000), |copy| copy.version.count = count);
    assert_eq!(snapshot([updated(2), updated(1), value(8000)]).winner, updated(2));
}

#[test]
fn a_replica_that_is_joining_cannot_bring_in_a_write_that_the_others_do_not_know() {
    let replica = Replica { node: NodeId(0), role: Role::Joining };
    let joining = ReplicaState { replica, ..stored(FULL, value(8000)) };
    let replicas = vec![stored(FULL, value(9500)), stored(FULL, tombstone(9000)), joining];
    assert_eq!(Snapshot::new(replicas, PLAIN).winner, tombstone(9000));
}

/// It could count later: once the stale copy that gives it away is gone, or its replica has joined.
#[test]
fn an_offer_that_has_failed_is_not_left_on_its_replica() {
    let ballot = Ballot { term: 1, nonce: 5000, ..Ballot::of_new_key(NOW, Timestamp::ZERO) };
    let offer = |age, node| {
        let first = with(value(age), |copy| {
            (copy.version, copy.promised) = (Version { ballot, count: 1 }, ballot);
        });
        first.map(|first| first.provisional(Standing::ByOther(NodeId(node)), Timestamp(1)))
    };
    let block = |replica| (ReplicaIndex(replica), Repair::Block(ballot.reservation()));
    let beside_stale = snapshot([value(9000), offer(500, 1), offer(500, 2)]);
    let repairs = vec![(ReplicaIndex(0), Repair::Remove), block(1), block(2)];
    assert_eq!(read(&beside_stale), (false, repairs));
    for (age, repairs) in [(500, vec![]), (9000, vec![block(2)])] {
        let replica = Replica { node: NodeId(2), role: Role::Joining };
        let joining = ReplicaState { replica, ..stored(FULL, offer(age, 2)) };
        let replicas = vec![stored(FULL, None), stored(FULL, None), joining];
        let electorate = Electorate { size: 2, ..PLAIN.electorate };
        let snapshot = Snapshot::new(replicas, Criteria { electorate, ..PLAIN });
        assert_eq!(read(&snapshot), (false, repairs));
    }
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
fn a_copy_from_the_future_counts_for_nothing() {
    let tomorrow = NOW + Duration::from_secs(86_400);
    let future = with(value(0), |copy| {
        copy.version = Version::plain(tomorrow, 1);
        (copy.promised, copy.entry.token) = (copy.version.ballot, Token(tomorrow.0));
    });
    let snapshot = snapshot([future, value(9000), value(9000)]);
    assert_eq!(read(&snapshot), (true, vec![(ReplicaIndex(0), Repair::Write)]));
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
    assert_eq!(snapshot.expiring(), [(ReplicaIndex(1), Repair::Renew)]);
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
        assert_eq!(landing(&snapshot(copies)) > 0, waits);
    }
}

#[test]
fn writes_that_crossed_have_landed_once_their_marks_say_so() {
    for (marked_ms_ago, count) in [(9, 2), (2, 1), (1, 0)] {
        let mut snapshot = snapshot([value(1), value(1), value(2)]);
        let until = NOW - Duration::from_millis(marked_ms_ago);
        snapshot.replicas.iter_mut().for_each(|state| state.marks.landed.push((1, until)));
        assert_eq!(landing(&snapshot), count);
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
