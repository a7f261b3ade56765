//! Serving requests from the old servers alone.

use futures_util::future::join_all;

use super::old::{Held, OldServers, ServerId, UNREACHABLE, is_placeholder};
use super::state::Era;
use crate::protocol::{Arithmetic, Failure, Fetch, Key, Mode, Op, Reply, Store, Token, Ttl};

/// How often a key may leave the server on which it was found before it is used there.
const MAX_MOVES: usize = 4;
const MOVING: Failure = Failure::Server("the key is changing too fast to update");
/// Its small multiples are far apart.
const SCATTER: u32 = 0x9e37_79b9;

pub struct Forwarder<'a> {
    pub old: &'a OldServers,
    pub era: Era,
    /// A placeholder may be left from before the last switch.
    pub expects_placeholders: bool,
}

impl Forwarder<'_> {
    /// Carries out operations on one key, in this order.
    pub async fn run(&self, key: &Key, ops: &[Op]) -> Vec<Reply> {
        let needs_search = self.old.ids().len() > 1 || self.expects_placeholders;
        if !needs_search {
            let server = ServerId(0);
            let session = match self.old[server].session().await {
                Ok(session) => session,
                Err(failure) => return vec![Reply::Failed(failure); ops.len()],
            };
            if ops.iter().all(|op| !op.has_cas() && session.takes_one_step(key, op)) {
                let run = async |op| self.for_client(server, session.run(key, op).await);
                return join_all(ops.iter().map(run)).await;
            }
        }
        let mut replies = Vec::with_capacity(ops.len());
        for op in ops {
            replies.push(match needs_search {
                true => self.find_and_run(key, op).await,
                false => self.run_on(ServerId(0), key, op).await,
            });
        }
        replies
    }

    pub async fn flush(&self, delay: Ttl) -> Reply {
        let replies = join_all(self.old.iter().map(|server| server.flush(delay))).await;
        replies.into_iter().find(|reply| *reply != Reply::Done).unwrap_or(Reply::Done)
    }

    async fn find_and_run(&self, key: &Key, op: &Op) -> Reply {
        let home = self.old.home(key);
        if let Op::Fetch(Fetch { touch: None, vivify: None, .. }) = op {
            return self.read_from_all(key, op, home).await;
        }
        for _ in 0..MAX_MOVES {
            let search = self.old.locate(key, self.old.ids()).await;
            let held = match search.chosen {
                // A second copy would be made, and the first could then be taken for the newer.
                None if !search.failed.is_empty() => return Reply::Failed(UNREACHABLE),
                None => return self.run_on(home, key, op).await,
                Some(held) if is_placeholder(&held.item) => {
                    self.old.remove(key, &held).await;
                    continue;
                }
                Some(held) if held.server == home => return self.run_on(home, key, op).await,
                Some(held) => held,
            };
            if let Some(reply) = self.run_if_still_held(key, op, &held).await {
                join_all(search.duplicates.iter().map(|other| self.old.remove(key, other))).await;
                return reply;
            }
        }
        Reply::Failed(MOVING)
    }

    /// A hit counts as in a search: one at the key's home comes last.
    async fn read_from_all(&self, key: &Key, op: &Op, home: ServerId) -> Reply {
        let read = async |server| (server, self.run_on(server, key, op).await);
        let rank = |(server, reply): &(ServerId, Reply)| match reply {
            Reply::Item(_) => u8::from(*server == home),
            Reply::NotFound => 3,
            _ => 2,
        };
        let replies = join_all(self.old.ids().map(read)).await;
        replies.into_iter().min_by_key(rank).map_or(Reply::NotFound, |(_, reply)| reply)
    }

    /// A key is created only at its home. Otherwise two sidecars could each grant a lock, one where
    /// it was last seen and the other at home. `None` if the key has gone.
    async fn run_if_still_held(&self, key: &Key, op: &Op, held: &Held) -> Option<Reply> {
        let op = match op.clone() {
            Op::Store(Store { mode: Mode::Add, .. }) => return Some(Reply::NotStored),
            Op::Store(store @ Store { mode: Mode::Set, cas: None, .. }) => {
                Op::Store(Store { mode: Mode::Replace, ..store })
            }
            Op::Store(store) => Op::Store(Store { vivify: None, ..store }),
            Op::Fetch(fetch) => Op::Fetch(Fetch { vivify: None, ..fetch }),
            Op::Arithmetic(op) => Op::Arithmetic(Arithmetic { vivify: None, ..op }),
            op @ (Op::Delete(_) | Op::Oversized) => op,
        };
        match self.run_on(held.server, key, &op).await {
            Reply::NotFound => None,
            // An append is also turned down when the value would grow too large.
            Reply::NotStored if self.has_gone(key, held).await => None,
            reply => Some(reply),
        }
    }

    async fn has_gone(&self, key: &Key, held: &Held) -> bool {
        self.old.locate(key, [held.server]).await.chosen.is_none()
    }

    async fn run_on(&self, server: ServerId, key: &Key, op: &Op) -> Reply {
        let mut op = op.clone();
        let may_be_older = matches!(op, Op::Store(Store { invalidate: true, .. }));
        // A longer token is the server's own, from a host that still talks to it.
        if let Some(cas) = op.cas_mut().filter(|cas| cas.is_short() && **cas != Token(0)) {
            let search = self.old.locate_token(key, server).await;
            *cas = match search.chosen.map(|held| held.item.token) {
                _ if !search.failed.is_empty() => return Reply::Failed(UNREACHABLE),
                Some(own) if self.shortened(server, own) == *cas => own,
                Some(own) if may_be_older => Token(own.0.saturating_sub(1)),
                _ => Token(u64::MAX),
            };
        }
        self.for_client(server, self.old[server].run(key, &op).await)
    }

    /// A client's token is the low 32 bits of the server's. Each server counts its tokens from 1,
    /// and again after a restart, so they are mixed with the server's number and the era. Those of
    /// one server in the first era are not, for the hosts that still talk to it.
    fn shortened(&self, server: ServerId, token: Token) -> Token {
        let earlier = (self.era.0 / 2).wrapping_mul(self.old.ids().len() as u64);
        let mask = (earlier.wrapping_add(server.0 as u64) as u32).wrapping_mul(SCATTER);
        match token.0 as u32 ^ mask {
            _ if token == Token(0) => token,
            0 => Token(u32::MAX.into()),
            short => Token(short.into()),
        }
    }

    fn for_client(&self, server: ServerId, mut reply: Reply) -> Reply {
        match &mut reply {
            Reply::Item(item) if is_placeholder(item) => return Reply::NotFound,
            Reply::Item(item) => item.token = self.shortened(server, item.token),
            Reply::Stored { token, .. } => *token = self.shortened(server, *token),
            _ => {}
        }
        reply
    }
}
