//! Whether and when a key was last read, for the meta protocol's `h` and `l` flags.

use futures_util::FutureExt;

use super::choice::{Lead, candidates};
use crate::node::{Answer, Asked, Command, Want};
use crate::pool::context::Context;
use crate::pool::keys::key_on_nodes;
use crate::pool::responder::Responder;
use crate::protocol::{Key, Reply};

/// Asks the key's replicas now, ahead of the read that `responder` waits for, and adds what they
/// say to its reply. Those that the read asks have answered by then, and no other is waited for.
#[cold]
pub fn adding_usage(context: &Context, key: &Key, responder: Responder) -> Responder {
    let (peers, key) = (context.peers(), key_on_nodes(key.clone()));
    let asked: Vec<Asked> = (candidates(&peers, &key, Lead::Nearest, 0).iter())
        .filter(|replica| !replica.peer.link.is_backed_up())
        .map(|replica| replica.peer.link.ask(Command::Get(&key, Want::Usage)))
        .collect();
    Responder::calling(move |mut reply| {
        if let Reply::Item(item) = &mut reply {
            let mut least_idle: Option<u32> = None;
            for answer in asked.into_iter().filter_map(FutureExt::now_or_never) {
                if let Answer::Done(found) = answer {
                    item.was_read |= found.was_read;
                    least_idle = least_idle.into_iter().chain(found.idle).min();
                }
            }
            item.idle = least_idle.unwrap_or(item.idle);
        }
        responder.complete(reply);
    })
}
