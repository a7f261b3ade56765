//! What `inspect` prints: a key's copies, and what follows from them.

use super::table::{cell, printable, seconds, table};
use crate::config::DEFAULT_POOL;
use crate::status::CopyReport;

pub fn describe(copies: &[CopyReport]) -> String {
    let heads = ["NODE", "COPY", "NEWEST", "VERSION", "CAS", "FLAGS", "BYTES", "TTL"];
    let table = table(heads, copies.iter().map(row));
    let hash = copies.first().map_or("", |copy| &copy.key_hash);
    let pool = copies.first().map(|copy| &*copy.pool).filter(|it| !["", DEFAULT_POOL].contains(it));
    let of_pool = pool.map(|pool| format!(" of pool {}", printable(pool))).unwrap_or_default();
    format!("{table}\nkey {}{of_pool}: {}\n", printable(hash), verdict(copies))
}

fn row(copy: &CopyReport) -> [String; 8] {
    [
        copy.node.clone(),
        copy.state.clone(),
        if copy.newest { "yes" } else { "no" }.into(),
        cell(copy.version.as_ref()),
        cell(copy.cas),
        cell(copy.flags),
        cell(copy.size),
        cell(copy.ttl.map(|ttl| seconds(ttl.into()))),
    ]
}

fn verdict(copies: &[CopyReport]) -> &'static str {
    let count = |state: &str| copies.iter().filter(|copy| copy.state == state).count();
    let newest = copies.iter().find(|copy| copy.newest).map(|copy| &*copy.state);
    match newest {
        _ if count("unreachable") * 2 >= copies.len() => "unknown, since too few replicas answer",
        Some("value" | "header" | "foreign") => "present",
        Some("expired") => "expired",
        Some(_) => "deleted in the last few seconds, or found then to have expired",
        None if count("header") > 0 && count("unreachable") > 0 => {
            "not served, since only a witness has its newest version while a replica is away"
        }
        None if count("value") + count("header") + count("foreign") > 0 => {
            "a miss, since it is held by too few replicas; the others have evicted or lost it, or \
             it was deleted while these were away"
        }
        None if count("flushed") > 0 => "flushed by a flush_all, which a sidecar's log shows",
        None => {
            "a miss, of which no trace is left; it was never stored, or has been evicted, or has \
             been gone for more than a few seconds"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_follows_from_the_newest_copy_or_from_its_absence() {
        for (states, newest, start) in [
            (["value", "value", "unreachable"], Some(0), "present"),
            (["value", "unreachable", "unreachable"], Some(0), "unknown"),
            (["value", "tombstone", "tombstone"], Some(1), "deleted"),
            (["expired", "expired", "missing"], Some(0), "expired"),
            (["flushed", "flushed", "missing"], None, "flushed"),
            (["value", "missing", "missing"], None, "a miss, since it is held by too few"),
            (["fenced", "missing", "missing"], None, "a miss, of which no trace"),
        ] {
            let copy = |(index, state): (usize, &str)| CopyReport {
                state: state.into(),
                newest: newest == Some(index),
                ..CopyReport::default()
            };
            let copies: Vec<_> = states.into_iter().enumerate().map(copy).collect();
            assert!(verdict(&copies).starts_with(start), "{states:?}");
        }
    }
}
