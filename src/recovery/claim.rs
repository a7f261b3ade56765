//! Which machine a node's name stands for, when sidecars could disagree.
//!
//! A name can be pointed at a new machine while the old one still answers. A sidecar whose DNS is
//! silent, or serves an old answer, would then keep writing where no other sidecar reads. So the
//! ledger holds one *claim* for each name, and no sidecar uses a machine against it.

use std::net::SocketAddr;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::node::ProcessId;
use crate::timing::{CLAIM_RENEWAL, CLAIM_TTL};

/// A memcached process, and where one sidecar reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine {
    pub process: ProcessId,
    pub socket: SocketAddr,
}

/// The latest claim on a name wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub at: Timestamp,
    pub machine: Machine,
}

impl Claim {
    /// A claim that wins over `last`, whatever the clock that dated that one.
    pub fn after(last: Option<Self>, machine: Machine, now: Timestamp) -> Self {
        Self { at: last.map_or(now, |last| now.max(last.at + Duration::from_nanos(1))), machine }
    }

    pub fn is_due_for_renewal(&self, now: Timestamp) -> bool {
        now.since(self.at) >= CLAIM_RENEWAL
    }

    /// One that is dated far ahead counts as old too, or a wrong clock would make it last.
    fn has_lapsed(&self, now: Timestamp) -> bool {
        now.distance(self.at) >= CLAIM_TTL
    }
}

/// A machine that has just answered under a node's name.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub machine: Machine,
    /// The machine that this sidecar last used under the name.
    pub previous: Option<Machine>,
    /// This sidecar has seen the name's address change since.
    pub moved: bool,
    /// The last lookup of the name succeeded.
    pub resolves: bool,
    /// It has a `filled` mark, so it has been a node since it started.
    pub filled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The claim names it already.
    Claimed,
    /// No other machine can be in use under the name.
    Uncontested,
    /// It takes the place of a machine that other sidecars may still be using.
    Replacement,
    /// Other sidecars have moved on from it.
    Superseded,
}

pub fn judge(candidate: Candidate, claim: Option<Claim>, now: Timestamp) -> Verdict {
    let Candidate { machine, previous, moved, resolves, filled } = candidate;
    let Some(claim) = claim else {
        return if moved { Verdict::Replacement } else { Verdict::Uncontested };
    };
    // Sidecars may reach one node at different addresses.
    let restarted_in_place = claim.machine.socket == machine.socket
        || previous == Some(Machine { process: claim.machine.process, socket: machine.socket });
    if claim.machine.process == machine.process {
        Verdict::Claimed
    } else if restarted_in_place {
        Verdict::Uncontested
    } else if moved || resolves && (!filled || claim.has_lapsed(now)) {
        Verdict::Replacement
    } else {
        Verdict::Superseded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn machine(process: u64, port: u16) -> Machine {
        Machine { process: ProcessId(process), socket: ([127, 0, 0, 1], port).into() }
    }

    #[test]
    fn a_machine_takes_a_name_from_another_only_on_evidence_that_the_name_has_moved() {
        use Verdict::{Claimed, Replacement, Superseded, Uncontested};
        let at = Timestamp::from_secs;
        let claim = Some(Claim { at: at(100), machine: machine(1, 1) });
        let other = Candidate {
            machine: machine(2, 2),
            previous: None,
            moved: false,
            resolves: true,
            filled: true,
        };
        let without_dns = Candidate { resolves: false, ..other };
        for (candidate, claim, now, verdict) in [
            (other, None, 100, Uncontested),
            (Candidate { moved: true, ..other }, None, 100, Replacement),
            (Candidate { machine: machine(1, 2), ..other }, claim, 100, Claimed),
            (Candidate { machine: machine(2, 1), ..without_dns }, claim, 100, Uncontested),
            (Candidate { previous: Some(machine(1, 2)), ..without_dns }, claim, 100, Uncontested),
            (Candidate { previous: Some(machine(2, 2)), ..other }, claim, 100, Superseded),
            (Candidate { moved: true, ..other }, claim, 100, Replacement),
            (Candidate { filled: false, ..other }, claim, 100, Replacement),
            (Candidate { filled: false, ..without_dns }, claim, 100, Superseded),
            (other, claim, 114, Superseded),
            (other, claim, 115, Replacement),
            (other, claim, 85, Replacement),
            (without_dns, claim, 9999, Superseded),
        ] {
            assert_eq!(judge(candidate, claim, at(now)), verdict, "{candidate:?} at {now}");
        }
    }
}
