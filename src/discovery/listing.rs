//! What each source last said.

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::{info, warn};

use crate::config::Source;
use crate::node::Member;

const MAX_NODES: usize = 1024;
const MAX_ERROR: usize = 500;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Unique among its pool's sources.
    pub name: String,
    #[serde(default)]
    pub pool: String,
    pub kind: String,
    /// The length of its last good list.
    pub nodes: usize,
    /// The age of that list; absent if there has been none, and for a static source.
    pub age_seconds: Option<u64>,
    /// Why the last poll failed.
    pub error: Option<String>,
}

pub struct Listing {
    pub source: Source,
    /// The last good list.
    pub members: Vec<Member>,
    listed_at: Option<Instant>,
    error: Option<String>,
}

impl Listing {
    /// Whether the source has yet to give its first answer, good or bad.
    pub fn is_awaited(&self) -> bool {
        !self.has_listed() && self.error.is_none()
    }

    fn has_listed(&self) -> bool {
        is_static(&self.source) || self.listed_at.is_some()
    }

    /// Takes the outcome of a poll, and returns whether the source has ever given a list.
    pub fn record(&mut self, answer: Result<Vec<Member>, String>) -> bool {
        let source = self.source.to_string();
        match answer.and_then(check) {
            Ok(members) => {
                if self.error.take().is_some() || members != self.members {
                    info!(source, nodes = members.len(), "a source listed its nodes");
                }
                (self.members, self.listed_at) = (members, Some(Instant::now()));
            }
            Err(why) => {
                // Part of the text is the source's own, and must stay one short line.
                let why: String = why
                    .chars()
                    .map(|c| if c.is_control() { ' ' } else { c })
                    .take(MAX_ERROR)
                    .collect();
                if self.error.is_none() {
                    let nodes = self.members.len();
                    warn!(source, nodes, "a source is failing, and its last list stays: {why}");
                }
                self.error = Some(why);
            }
        }
        self.has_listed()
    }
}

/// Whether more of the list may come. Where every source has failed, no part is there to mislead.
pub fn is_partial(listings: &[Listing]) -> bool {
    let listed = listings.iter().filter(|listing| listing.has_listed()).count();
    (1..listings.len()).contains(&listed) || listings.iter().any(Listing::is_awaited)
}

fn check(mut members: Vec<Member>) -> Result<Vec<Member>, String> {
    members.sort();
    members.dedup();
    match members.len() {
        0 => Err("it lists no nodes".into()),
        1..=MAX_NODES => Ok(members),
        count => Err(format!("it lists {count} nodes, and the limit is {MAX_NODES}")),
    }
}

fn is_static(source: &Source) -> bool {
    matches!(source, Source::Static(_))
}

/// The listings after a reload. A source that stays keeps its list. One that replaces others
/// holds their nodes until it gives a list of its own, so a mistake in it empties no ring.
pub fn succeed(old: Vec<Listing>, sources: &[Source]) -> Vec<Listing> {
    let stays = |source: &Source| old.iter().find(|listing| listing.source == *source);
    let statics_edited = sources.iter().any(|source| is_static(source) && stays(source).is_none());
    let orphans: Vec<Member> = old
        .iter()
        .filter(|listing| !sources.contains(&listing.source))
        .filter(|listing| !(is_static(&listing.source) && statics_edited))
        .flat_map(|listing| listing.members.clone())
        .collect();
    let listing = |source: &Source| {
        let (members, listed_at, error) = match (source, stays(source)) {
            (Source::Static(members), _) => (members.clone(), None, None),
            (_, Some(old)) => (old.members.clone(), old.listed_at, old.error.clone()),
            (_, None) => (orphans.clone(), None, None),
        };
        Listing { source: source.clone(), members, listed_at, error }
    };
    sources.iter().map(listing).collect()
}

pub fn statuses(listings: &[Listing]) -> Vec<SourceStatus> {
    let status = |(index, listing): (usize, &Listing)| {
        let name = listing.source.to_string();
        let namesakes = listings[..index].iter().filter(|l| l.source.to_string() == name).count();
        SourceStatus {
            name: if namesakes == 0 { name } else { format!("{name} #{}", namesakes + 1) },
            pool: String::new(),
            kind: listing.source.kind().into(),
            nodes: listing.members.len(),
            age_seconds: listing.listed_at.map(|then| then.elapsed().as_secs()),
            error: listing
                .error
                .clone()
                .or_else(|| listing.is_awaited().then(|| "no answer yet".into())),
        }
    };
    listings.iter().enumerate().map(status).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Address;

    fn nodes(ports: &[u16]) -> Vec<Member> {
        ports.iter().map(|&port| Address::loopback(port).into()).collect()
    }

    fn endpoint(port: u16) -> Source {
        Source::ConfigEndpoint(Address::loopback(port))
    }

    #[test]
    fn a_failed_empty_or_absurd_answer_keeps_the_last_good_list() {
        let listing = &mut succeed(Vec::new(), &[endpoint(1)])[0];
        listing.record(Ok(nodes(&[2, 1, 2])));
        let absurd = nodes(&Vec::from_iter(1..2000));
        for answer in [Err("down\r\nforged".into()), Ok(Vec::new()), Ok(absurd)] {
            listing.record(answer);
            assert_eq!(listing.members, nodes(&[1, 2]));
            assert!(!listing.error.as_ref().unwrap().contains('\n'));
        }
        listing.record(Ok(nodes(&[3])));
        assert_eq!((&listing.members, &listing.error), (&nodes(&[3]), &None));
    }

    #[test]
    fn the_list_is_partial_until_every_source_has_listed_or_every_one_has_failed() {
        let mut listings = succeed(Vec::new(), &[endpoint(1), endpoint(2)]);
        for (index, answer, partial) in [
            (0, Err("down".into()), true),
            (1, Err("down".into()), false),
            (0, Ok(nodes(&[1])), true),
            (1, Ok(nodes(&[2])), false),
        ] {
            listings[index].record(answer);
            assert_eq!(is_partial(&listings), partial);
        }
    }

    #[test]
    fn a_reload_drops_nodes_only_when_nothing_unanswered_replaces_their_source() {
        let fixed = |ports| Source::Static(nodes(ports));
        for (sources, expected) in [
            (vec![fixed(&[1]), endpoint(1)], vec![1, 2]),
            (vec![fixed(&[1])], vec![1]),
            (vec![endpoint(1)], vec![2]),
            (vec![fixed(&[1]), endpoint(9)], vec![1, 2]),
            (vec![endpoint(9)], vec![1, 2]),
            (vec![fixed(&[3]), endpoint(9)], vec![3, 2]),
        ] {
            let mut old = succeed(Vec::new(), &[fixed(&[1]), endpoint(1)]);
            old[1].record(Ok(nodes(&[2])));
            let members = succeed(old, &sources).into_iter().flat_map(|listing| listing.members);
            assert_eq!(members.collect::<Vec<_>>(), nodes(&expected), "{sources:?}");
        }
    }
}
