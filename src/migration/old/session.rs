//! A connection to an old server, and the commands that the other end takes.
//!
//! A proxy may know a command and have no route for it. So each that a client would not have sent
//! itself is tried first.

use futures_util::future::{join, join5};

use super::command::{Command, Dialect, Steps, needs_mg, translate};
use super::connection::Connection;
use crate::node::{FIRST_WITH_DISK_READ_FAULT, is_at_least};
use crate::protocol::{Failure, Item, Key, Op, Reply};

pub const LOST: Failure = Failure::Server("the old server failed and the outcome is unknown");
/// It is never stored.
const PROBE: &str = "memquorum:probe";
/// Earlier releases spell `ms` and its answers differently.
const FIRST_WITH_META_WRITES: [u32; 3] = [1, 6, 13];
/// How often a counter may come and go between an `incr` and the `add` that follows it.
const MAX_RACES: usize = 8;

#[derive(Clone)]
pub struct Session {
    connection: Connection,
    pub dialect: Dialect,
    /// Whether `gets` works, and `gats` if the dialect has it.
    gives_tokens: bool,
    has_disk_read_fault: bool,
}

impl Session {
    /// `None` unless the server takes meta commands. The connection is then of no more use, since a
    /// proxy may have closed it, or be about to.
    pub async fn try_meta(connection: Connection) -> Option<Self> {
        connection.ask(Command::bare("mn")).await.filter(|reply| *reply == Reply::Done)?;
        let works = async |verb| is_routed(&connection, verb).await;
        let asking = connection.ask(Command::bare("version"));
        let (version, mg, md, gets, gats) =
            join5(asking, works("mg"), works("md"), works("gets"), works("gats 0")).await;
        let is_from = |release| match &version {
            Some(Reply::Stats(fields)) => fields.iter().all(|(_, v)| is_at_least(v, release)),
            _ => false,
        };
        let dialect = match (mg?, md? && is_from(FIRST_WITH_META_WRITES)) {
            (true, true) => Dialect::Meta,
            (true, false) => Dialect::MetaReads,
            (false, _) => return None,
        };
        let has_disk_read_fault = is_from(FIRST_WITH_DISK_READ_FAULT);
        Some(Self { connection, dialect, gives_tokens: gets? && gats?, has_disk_read_fault })
    }

    /// `None` if the connection fails.
    pub async fn classic(connection: Connection) -> Option<Self> {
        let gives_tokens = is_routed(&connection, "gets").await?;
        Some(Self {
            connection,
            dialect: Dialect::Classic,
            gives_tokens,
            has_disk_read_fault: false,
        })
    }

    pub fn is_open(&self) -> bool {
        self.connection.is_open()
    }

    pub async fn probe(&self) -> Reply {
        let verb = if self.dialect == Dialect::Classic { "get" } else { "mg" };
        self.ask(probing(verb)).await
    }

    /// Reads an item, with its TTL if the server can tell that.
    pub fn read(&self, key: &Key) -> Command {
        Command::read(key, self.dialect)
    }

    /// Reads an item without its TTL. Unlike `mg`, this does not win the right to refill a stale
    /// item, but only `mg` can spell a key that is not one word.
    pub fn peek(&self, key: &Key) -> Command {
        match key.is_one_word() && (self.gives_tokens || self.dialect == Dialect::Classic) {
            true => Command::get(key, self.gives_tokens),
            false => self.read(key),
        }
    }

    /// The same for a client that has a token, and so a route for `gets` if there is no `mg`.
    pub fn peek_at_token(&self, key: &Key) -> Command {
        if self.dialect == Dialect::Classic { Command::get(key, true) } else { self.peek(key) }
    }

    fn translate(&self, key: &Key, op: &Op) -> Result<Steps, Failure> {
        let lacks_gats =
            matches!(op, Op::Fetch(fetch) if !self.gives_tokens && !needs_mg(key, fetch));
        translate(key, op, if lacks_gats { Dialect::Classic } else { self.dialect })
    }

    pub async fn ask(&self, command: Command) -> Reply {
        if self.has_disk_read_fault && command.has_data() {
            drop(self.connection.ask(Command::bare("mn")));
        }
        self.connection.ask(command).await.unwrap_or(Reply::Failed(LOST))
    }

    /// Whether the operation is one command, so that others on its key may follow it at once.
    pub fn takes_one_step(&self, key: &Key, op: &Op) -> bool {
        matches!(self.translate(key, op), Ok(Steps::One(_)))
    }

    /// Gives the reply that the nodes would give, but with the server's own tokens.
    pub async fn run(&self, key: &Key, op: &Op) -> Reply {
        let reply = match self.translate(key, op) {
            Ok(steps) => self.take(steps).await,
            Err(failure) => return Reply::Failed(failure),
        };
        match (op, reply) {
            (_, reply @ Reply::Failed(_)) => reply,
            (Op::Oversized, _) => Reply::Failed(Failure::TooLarge),
            (Op::Delete(_), Reply::Stored { .. }) => Reply::Deleted,
            (Op::Store(store), Reply::Stored { token, size: 0 }) => {
                Reply::Stored { token, size: store.value.len() }
            }
            (_, reply) => reply,
        }
    }

    async fn take(&self, steps: Steps) -> Reply {
        match steps {
            Steps::One(command) => self.ask(command).await,
            Steps::TouchAndRead(touch, read) => {
                // The read comes first, since the new TTL may be past.
                match join(self.ask(read.clone()), self.ask(touch)).await {
                    (hit @ Reply::Item(_), Reply::Done) => hit,
                    (_, Reply::Done) => self.ask(read).await,
                    (_, untouched) => untouched,
                }
            }
            Steps::CountOrCreate(count, create, initial) => {
                for _ in 0..MAX_RACES {
                    match self.ask(count.clone()).await {
                        Reply::NotFound => {}
                        reply => return reply,
                    }
                    match self.ask(create.clone()).await {
                        Reply::NotStored => {}
                        Reply::Stored { .. } => {
                            let value = initial.to_string().into();
                            return Reply::Item(Item { value, ..Item::default() });
                        }
                        reply => return reply,
                    }
                }
                Reply::NotStored
            }
        }
    }
}

fn probing(verb: &str) -> Command {
    let flags = if verb == "mg" { " v" } else { "" };
    Command::bare(&format!("{verb} {PROBE}{flags}"))
}

/// `None` if the connection fails.
async fn is_routed(connection: &Connection, verb: &str) -> Option<bool> {
    Some(!matches!(connection.ask(probing(verb)).await?, Reply::Failed(_)))
}
