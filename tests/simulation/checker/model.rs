//! One key of one memcached.

use std::collections::BTreeMap;
use std::time::Duration;

use memquorum::timing::CLOCK_SKEW;

use crate::history::{Call, Data, History, Input, Outcome};

/// memcached's clock counts whole seconds, so it too ends an item up to this much early.
const EARLY: Duration = Duration::from_secs(1);
/// The side of a migration that an item is copied to learns its TTL in whole seconds, rounded down.
const EARLIER_PER_CROSSING: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Item {
    /// `None` stands for all text that no read ever shows, which keeps the search small.
    data: Option<Data>,
    /// Known once a `gets` has shown it. Until then no client can hold it.
    token: Option<u64>,
    /// When that was, if there is a migration. The item gets a new token as it changes sides.
    token_seen: Duration,
    /// The earliest and the latest time at which it expires.
    expiry: Option<(Duration, Duration)>,
    /// How many evictions of its key came before it was written, and so cannot have taken it.
    evictions_before: usize,
    /// When it was written, if a replica may lack it without a debt.
    partial_since: Option<Duration>,
}

impl Item {
    fn may_expire(&self, now: Duration) -> bool {
        self.expiry.is_some_and(|(earliest, _)| earliest <= now)
    }
}

type Slot = Option<Item>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    item: Slot,
    /// What a flush removed, for the calls that overlap it and fall before it.
    pub doomed: Slot,
}

pub struct Model<'a> {
    history: &'a History,
    shown: Vec<&'a str>,
    /// Those that sidecars may have heard of too late.
    flushes: Vec<&'a Call>,
    /// What the tokens stand for that only reads of one replica have shown.
    loose_tokens: BTreeMap<u64, &'a Data>,
}

impl<'a> Model<'a> {
    pub fn new(calls: &[&'a Call], loose_reads: &[&'a Call], history: &'a History) -> Self {
        let value = |call: &&'a Call| match &call.outcome {
            Outcome::Hit(data, _) => Some(data.value.as_str()),
            _ => None,
        };
        let flushes = calls.iter().copied().filter(|call| history.is_late_flush(call)).collect();
        let token = |call: &&'a Call| match &call.outcome {
            Outcome::Hit(data, token) => Some(((*token)?, data)),
            _ => None,
        };
        let shown = calls.iter().chain(loose_reads).filter_map(value).collect();
        let loose_tokens = loose_reads.iter().filter_map(token).collect();
        Self { history, shown, flushes, loose_tokens }
    }

    pub fn overlaps_flush(&self, call: &Call) -> bool {
        self.flushes
            .iter()
            .any(|flush| call.overlaps(flush) && call.start.time <= self.history.last_effect(flush))
    }

    /// The states that `call` can leave, given its outcome, if it takes effect by `now`.
    pub fn step(&self, state: &State, call: &Call, now: Duration) -> Vec<State> {
        let State { item, doomed } = state;
        if call.input == Input::Flush {
            let removed = item.clone().filter(|_| self.history.is_late_flush(call));
            return vec![State { item: None, doomed: removed.or(doomed.clone()) }];
        }
        let on_item = self.step_slot(item, call, now);
        let mut states: Vec<_> = on_item.map(|item| State { item, ..state.clone() }).collect();
        if self.overlaps_flush(call) {
            let on_doomed = self.step_slot(doomed, call, now);
            states.extend(on_doomed.map(|doomed| State { doomed, ..state.clone() }));
        }
        // A read of one replica can find a copy that the others have dropped.
        let may_miss = call.is_read()
            && self.history.reads_one
            && item
                .as_ref()
                .is_some_and(|item| item.may_expire(now) || self.may_be_lost(item, call, now));
        if (may_miss || self.overlaps_flush(call)) && self.apply(&None, call, now) == Some(None) {
            states.push(state.clone());
        }
        states
    }

    fn may_be_lost(&self, item: &Item, call: &Call, now: Duration) -> bool {
        self.history.may_be_lost(&call.key, item.evictions_before, item.partial_since, now)
    }

    fn step_slot(&self, slot: &Slot, call: &Call, now: Duration) -> impl Iterator<Item = Slot> {
        let expiry = slot.as_ref().and_then(|item| item.expiry);
        let may_stay = expiry.is_none_or(|(_, latest)| call.start.time <= latest);
        let may_go = slot
            .as_ref()
            .is_some_and(|item| item.may_expire(now) || self.may_be_lost(item, call, now));
        let stayed = may_stay.then(|| self.apply(slot, call, now));
        let gone = may_go.then(|| self.apply(&None, call, now));
        let crossed = slot.as_ref().filter(|item| {
            may_stay
                && item.token.is_some()
                && self.history.crossings(&call.key, item.token_seen, now) > 0
        });
        let crossed = crossed.map(|item| Some(Item { token: None, ..item.clone() }));
        let crossed = crossed.map(|slot| self.apply(&slot, call, now));
        stayed.into_iter().chain(gone).chain(crossed).flatten()
    }

    fn apply(&self, state: &Slot, call: &Call, now: Duration) -> Option<Slot> {
        let says = |outcome: Outcome| (call.is_unknown() || call.outcome == outcome).then_some(());
        let expiry = |ttl: u32| {
            let ttl = Duration::from_secs(ttl.into());
            let latest = if call.is_unknown() { now } else { call.end.time };
            let (written, due) = (call.start.time, call.start.time + ttl);
            let crossings = self.history.crossings(&call.key, written, due);
            let earliest = due.saturating_sub(EARLY + EARLIER_PER_CROSSING * crossings);
            (!ttl.is_zero()).then_some((earliest, latest + ttl + CLOCK_SKEW))
        };
        let store = |data: &Data, ttl: u32| {
            says(Outcome::Done).map(|()| Some(self.item(Some(data.clone()), expiry(ttl), call)))
        };
        let refuse = |outcome: Outcome| says(outcome).map(|()| state.clone());

        match (&call.input, state) {
            (Input::Flush, _) | (Input::Delete, Some(_)) => says(Outcome::Done).map(|()| None),
            (Input::Set(data, ttl), _)
            | (Input::Add(data, ttl), None)
            | (Input::Replace(data, ttl), Some(_)) => store(data, *ttl),
            (Input::Add(..), Some(_)) | (Input::Replace(..) | Input::Append(_), None) => {
                refuse(Outcome::NotStored)
            }
            (_, None) => refuse(Outcome::Missing),
            (Input::Get | Input::Gets, Some(item)) => {
                let Outcome::Hit(data, token) = &call.outcome else { return None };
                let same_token = item.token.zip(*token).is_none_or(|(old, new)| old == new);
                let is_noted = token.is_some() && !self.history.switches.is_empty();
                let token_seen = if is_noted { call.start.time } else { item.token_seen };
                (item.data.as_ref() == Some(data) && same_token).then(|| {
                    Some(Item { token: item.token.or(*token), token_seen, ..item.clone() })
                })
            }
            (Input::Cas(data, ttl, token), Some(item)) if item.token == Some(*token) => {
                store(data, *ttl)
            }
            // Such a read may have shown a first try at this value, under another token.
            (Input::Cas(data, ttl, token), Some(item))
                if call.outcome != Outcome::Exists
                    && item.data.is_some()
                    && self.loose_tokens.get(token).copied() == item.data.as_ref() =>
            {
                store(data, *ttl)
            }
            (Input::Cas(..), Some(_)) => refuse(Outcome::Exists),
            (Input::Append(tail), Some(item)) => says(Outcome::Done).map(|()| {
                let data = item.data.clone().map(|data| Data { value: data.value + tail, ..data });
                Some(self.item(data, item.expiry, call))
            }),
            (Input::Incr, Some(item)) => {
                let number = |data: &Data| Some((data.value.parse::<u64>().ok()? + 1, data.flags));
                let Some((number, flags)) = item.data.as_ref().and_then(number) else {
                    return refuse(Outcome::NotANumber);
                };
                says(Outcome::Number(number))?;
                Some(Some(self.item(
                    Some(Data { value: number.to_string(), flags }),
                    item.expiry,
                    call,
                )))
            }
            (Input::Touch(ttl), Some(item)) => {
                says(Outcome::Done).map(|()| Some(Item { expiry: expiry(*ttl), ..item.clone() }))
            }
        }
    }

    fn item(&self, data: Option<Data>, expiry: Option<(Duration, Duration)>, call: &Call) -> Item {
        let matters = |data: &Data| {
            data.value.parse::<u64>().is_ok()
                || self.shown.iter().any(|shown| shown.starts_with(&data.value))
        };
        let evictions_before = self.history.evictions_before(&call.key, call.start.time);
        let data = data.filter(matters);
        // Values that no read shows are not told apart by their dates either.
        let written_at = if data.is_some() { call.start.time } else { Duration::ZERO };
        Item {
            data,
            token: None,
            token_seen: Duration::ZERO,
            expiry,
            evictions_before,
            partial_since: self.history.may_be_partial(call).then_some(written_at),
        }
    }
}
