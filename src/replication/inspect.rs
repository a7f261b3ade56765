//! Each replica's copy of one key, for an operator.

use super::Engine;
use super::copy::{Copy, Kind};
use super::round::{Look, Round};
use super::survey::{Seat, Survey};
use crate::clock::Timestamp;
use crate::protocol::Key;
use crate::status::CopyReport;

impl Engine {
    /// Changes nothing on the nodes.
    pub async fn inspect(&self, key: &Key) -> Vec<CopyReport> {
        let round = Round::look(self, key, &Look { quiet: true, ..Look::default() }).await;
        let (view, survey) = (&round.peers.view, &round.survey);
        let describe = |node: usize| {
            let seat = survey.seats.iter().find(|seat| seat.replica.node == node);
            let report = match seat {
                Some(seat) => report(seat, survey, self.floor(survey.now)),
                None => CopyReport { state: "unreachable".into(), ..CopyReport::default() },
            };
            CopyReport { node: view.nodes[node].node.name.clone(), ..report }
        };
        view.replicas(key).iter().map(|replica| describe(replica.node)).collect()
    }
}

fn report(seat: &Seat, survey: &Survey, floor: Timestamp) -> CopyReport {
    let Some(found) = &seat.found else {
        return CopyReport { state: "missing".into(), ..CopyReport::default() };
    };
    let copy = Copy::decode(found, survey.now);
    let state = match copy.entry.kind {
        Kind::Value if copy.version.ballot.time < floor => "flushed",
        Kind::Value if copy.entry.is_gone(survey.now) => "expired",
        Kind::Value if copy.is_foreign() => "foreign",
        Kind::Value => "value",
        _ => "tombstone",
    };
    let value = Some(&copy.entry).filter(|entry| entry.kind == Kind::Value);
    CopyReport {
        node: String::new(),
        state: state.into(),
        newest: survey.winner.is_some() && seat.version() == survey.newest(),
        version: (!copy.is_foreign()).then(|| copy.version.to_string()),
        cas: value.map(|entry| entry.token.0),
        flags: value.map(|entry| entry.flags),
        size: value.map(|entry| entry.value.len()),
        ttl: value.map_or(found.ttl, |entry| entry.seconds_left(survey.now)),
    }
}
