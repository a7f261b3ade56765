//! Conditions that last through a run, beside its faults: full nodes and a wrong clock.

use std::rc::Rc;
use std::time::Duration;

use memquorum::timing::SHORTEST_STAY;
use rand::prelude::*;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::info;

use crate::fleet::Fleet;
use crate::plan::Plan;
use crate::random::{Random, span};

/// A part of the key index that has fewer than three copies is evicted only once it has not been
/// used for this long. Any key of a client is evicted however it is used.
const INDEX_UNUSED_FOR: Duration = Duration::from_secs(20);

/// Evictions and steps of the clock end when this is dropped.
pub struct Background {
    _tasks: JoinSet<()>,
}

impl Background {
    pub fn start(plan: &Plan, fleet: &Rc<Fleet>, random: &mut Random) -> Self {
        let mut tasks = JoinSet::new();
        if plan.full_nodes {
            fleet.network.lock().hosts.iter_mut().for_each(|host| host.refusals = plan.refusals);
            tasks.spawn_local(evict(fleet.clone(), Random::from_rng(random)));
        }
        if plan.wrong_clocks {
            tasks.spawn_local(step_clock(fleet.clone(), Random::from_rng(random)));
        }
        Self { _tasks: tasks }
    }
}

/// Takes any item, be it a mark or a tombstone, from one node or from several at once.
async fn evict(fleet: Rc<Fleet>, mut random: Random) {
    loop {
        sleep(span(&mut random, 50, 2000)).await;
        let hosts = &mut fleet.network.lock().hosts;
        let first = *fleet.all_members().choose(&mut random).unwrap();
        let Some(item) = hosts[first].older_than(SHORTEST_STAY).choose(&mut random).cloned() else {
            continue;
        };
        if item.is_of_index() && !hosts[first].is_unused_for(&item, INDEX_UNUSED_FOR) {
            let members = fleet.all_members();
            if members.iter().filter(|&&node| hosts[node].holds(&item)).count() < 3 {
                continue;
            }
        }
        for (node, host) in hosts.iter_mut().enumerate() {
            let is_drawn = node == first || !item.is_mark && random.random();
            if is_drawn && host.older_than(SHORTEST_STAY).contains(&item) {
                info!("fault: n{node} evicts {}", item.key);
                host.evict(&item);
            }
        }
    }
}

/// The first sidecar's clock goes wrong and is put right, again and again.
async fn step_clock(fleet: Rc<Fleet>, mut random: Random) {
    loop {
        for millis in [far_off(&mut random), 0] {
            sleep(span(&mut random, 100, 15_000)).await;
            info!("fault: the clock of s0 is off by {millis} ms");
            fleet.clocks[0].set_off_by(millis);
        }
    }
}

/// A minute or a day, ahead or behind, in milliseconds.
pub fn far_off(random: &mut Random) -> i64 {
    *[60_000, -60_000, 86_400_000, -86_400_000].choose(random).unwrap()
}
