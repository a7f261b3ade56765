//! Which of one connection's requests may be under way together.
//!
//! Clients send a lock together with the read that it guards, and a write together with its
//! unlock. So on different keys only plain reads and sets, or updates of one kind, overlap.

use crate::metrics::Command;
use crate::protocol::{Direction, Fetch, Key, Mode, Op};

/// The locks that a connection is remembered to hold.
const LOCKS: usize = 8;

/// Hashes of the last keys that a connection may have locked, the newest first.
pub type Locks = [u32; LOCKS];

/// What a request does, as far as its order matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// No key.
    None,
    Read {
        wins_stale: bool,
    },
    /// A write that does not depend on what the key holds.
    Set,
    Update(Command),
    /// A read that may go on to win the right to fill its key.
    Recache,
    /// Every key.
    All,
}

impl Access {
    #[inline]
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Fetch(Fetch { touch: None, vivify: None, recache: None, wins_stale, .. }) => {
                Self::Read { wins_stale: *wins_stale }
            }
            Op::Fetch(Fetch { touch: None, .. }) => Self::Recache,
            Op::Fetch(_) => Self::Update(Command::Touch),
            Op::Store(store) => match store.mode {
                Mode::Set | Mode::Replace if store.cas.is_some() => Self::Update(Command::Cas),
                Mode::Set => Self::Set,
                Mode::Add => Self::Update(Command::Add),
                Mode::Replace => Self::Update(Command::Replace),
                Mode::Append => Self::Update(Command::Append),
                Mode::Prepend => Self::Update(Command::Prepend),
            },
            Op::Oversized => Self::Set,
            Op::Delete(_) => Self::Update(Command::Delete),
            Op::Arithmetic(op) if op.direction == Direction::Increment => {
                Self::Update(Command::Incr)
            }
            Op::Arithmetic(_) => Self::Update(Command::Decr),
        }
    }

    /// What a request on one key is counted as.
    #[inline]
    pub fn command(self) -> Option<Command> {
        match self {
            Self::Read { .. } | Self::Recache => Some(Command::Get),
            Self::Set => Some(Command::Set),
            Self::Update(command) => Some(command),
            Self::None | Self::All => None,
        }
    }

    #[inline]
    pub fn is_read(self) -> bool {
        matches!(self, Self::Read { .. })
    }

    #[inline]
    fn is_write(self) -> bool {
        matches!(self, Self::Set | Self::Update(_))
    }

    /// The commands with which clients take locks.
    #[inline]
    fn may_lock(self) -> bool {
        matches!(self, Self::Update(Command::Add | Command::Incr) | Self::Recache)
    }

    #[inline]
    fn overlaps(self, other: Self, same_key: bool) -> bool {
        let is_plain = |access: Self| access.is_read() || access == Self::Set;
        if self == Self::All || other == Self::All {
            false
        } else if same_key {
            // The engine keeps writes of one key in order among themselves.
            self.is_read() && other.is_read() || self.is_write() && other.is_write()
        } else {
            self == other || is_plain(self) && is_plain(other)
        }
    }
}

/// Sums up a connection's unfinished requests, so that most reads and sets need no search.
#[derive(Default)]
pub struct Order {
    reads: Group,
    sets: Group,
    others: Group,
    pub locks: Locks,
}

/// The unfinished requests of one kind.
#[derive(Default)]
struct Group {
    count: usize,
    /// Has the [`bit`] of each key that they have had since there were none.
    keys: u128,
}

impl Order {
    /// Whether a request may start beside the `unfinished` ones.
    #[inline]
    pub fn admits<'a>(
        &self,
        key: &Key,
        access: Access,
        mut unfinished: impl Iterator<Item = (Option<&'a Key>, Access)>,
    ) -> bool {
        let unlocks = self.unlocked_by(key, access).is_some();
        let is_plain_beside = |rest: &Group| self.others.count == 0 && rest.keys & bit(key) == 0;
        let needs_no_search = match access {
            Access::Read { .. } => is_plain_beside(&self.sets),
            Access::Set => is_plain_beside(&self.reads) && !unlocks,
            _ => false,
        };
        needs_no_search
            || unfinished.all(|(earlier_key, earlier)| {
                let same_key = earlier_key == Some(key);
                access.overlaps(earlier, same_key) && (same_key || !unlocks)
            })
    }

    /// Some clients release a lock with the command that they used on its data: PHP's `memcache`
    /// sends a `set` of the session and a `set` of the lock. The two may go to different nodes, so
    /// such a write waits for all that came before it.
    #[inline]
    fn unlocked_by(&self, key: &Key, access: Access) -> Option<usize> {
        let may_unlock = access.is_write() && !access.may_lock();
        if may_unlock { self.locks.iter().position(|&lock| lock == hash(key)) } else { None }
    }

    #[inline]
    pub fn started(&mut self, key: Option<&Key>, access: Access) {
        self.group(access).count += 1;
        let Some(key) = key else { return };
        self.group(access).keys |= bit(key);
        if let Some(lock) = self.unlocked_by(key, access) {
            self.locks[lock] = 0;
        } else if access.may_lock() {
            let is_reusable = |&lock: &u32| lock == hash(key);
            let last = self.locks.iter().position(is_reusable).unwrap_or(LOCKS - 1);
            self.locks[..=last].rotate_right(1);
            self.locks[0] = hash(key);
        }
    }

    #[inline]
    pub fn finished(&mut self, access: Access) {
        let group = self.group(access);
        group.count -= 1;
        if group.count == 0 {
            group.keys = 0;
        }
    }

    #[inline]
    fn group(&mut self, access: Access) -> &mut Group {
        match access {
            Access::Read { .. } => &mut self.reads,
            Access::Set => &mut self.sets,
            _ => &mut self.others,
        }
    }
}

#[inline]
fn bit(key: &Key) -> u128 {
    1 << (key.digest() % u64::from(u128::BITS))
}

/// Never 0, which stands for no lock.
#[inline]
fn hash(key: &Key) -> u32 {
    key.digest() as u32 | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A verb and a key, such as `add a`.
    fn request(text: &str) -> (Key, Access) {
        let (verb, key) = text.split_once(' ').unwrap();
        let access = match verb {
            "get" => Access::Read { wins_stale: false },
            "mg" => Access::Read { wins_stale: true },
            "mgN" => Access::Recache,
            "set" => Access::Set,
            "flush" => Access::All,
            _ => Access::Update(*Command::ALL.iter().find(|c| c.name() == verb).unwrap()),
        };
        (Key::new(key.as_bytes()).unwrap(), access)
    }

    #[test]
    fn only_plain_requests_or_updates_of_one_kind_overlap_on_different_keys() {
        for (finished, unfinished, next, starts) in [
            ("", "get a,set b,mg c", "get d", true),
            ("", "get a,set b", "set c", true),
            ("", "delete a,delete b", "delete c", true),
            ("", "add a", "add b", true),
            ("", "mgN a", "mgN b", true),
            ("", "add a", "get b", false),
            ("", "mgN a", "get b", false),
            ("", "delete a", "set b", false),
            ("", "set a", "delete b", false),
            ("", "get a", "touch b", false),
            ("", "incr a", "add b", false),
            ("", "flush a", "get b", false),
            // On one key.
            ("", "get a", "mg a", true),
            ("", "incr a,add a", "set a", true),
            ("", "set a,incr a", "incr b", false),
            ("", "get a", "set a", false),
            ("", "set a", "get a", false),
            ("", "mgN a", "mgN a", false),
            // An unlock.
            ("incr lock,add lock,get a", "set a", "set lock", false),
            ("add lock,incr b,incr c", "delete a", "delete lock", false),
            ("add lock,set lock", "set a", "set lock", true),
            ("incr a,incr b", "incr a", "incr b", true),
        ] {
            let list = |text: &str| Vec::from_iter(text.split_terminator(',').map(request));
            let (mut order, unfinished) = (Order::default(), list(unfinished));
            for (key, access) in list(finished) {
                order.started(Some(&key), access);
                order.finished(access);
            }
            unfinished.iter().for_each(|(key, access)| order.started(Some(key), *access));
            let (key, access) = request(next);
            let earlier = unfinished.iter().map(|(key, access)| (Some(key), *access));
            assert_eq!(order.admits(&key, access, earlier), starts, "{next} after {unfinished:?}");
        }
    }
}
