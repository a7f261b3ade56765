//! Nodes that evict the `migration` mark while no sidecar runs to put it back.

use super::{DOWN, SHORT_TIMEOUT, STALE, from_unlisted_server};
use crate::rig::{Fleet, wait_for};

const LOST: &str = "the nodes have lost the migration's state";

fn stop_and_evict_the_mark(fleet: &mut Fleet<1>) {
    fleet.sidecars[0].kill();
    for node in &fleet.nodes {
        // `memquorum mark migration`
        node.client().ask("md bWVtcXVvcnVtIG1hcmsgbWlncmF0aW9u b");
    }
}

fn restart(fleet: &mut Fleet<1>) {
    fleet.sidecars[0].restart();
    wait_for("readiness", || fleet.sidecars[0].get("/readyz").code == 200);
}

#[test]
fn after_a_take_over_the_nodes_go_on_and_the_old_server_is_stale() {
    let (old, mut fleet) = from_unlisted_server::<1>("");
    [STALE, LOST].iter().for_each(|warning| fleet.allow(warning));
    fleet.take_over("copying");
    fleet.sidecars[0].client().set("changed", "new");
    stop_and_evict_the_mark(&mut fleet);
    // As if it had missed a write and a delete, which only the mark told.
    ["changed", "deleted"].iter().for_each(|key| old.client().set(key, "old"));

    restart(&mut fleet);
    let [mut client] = fleet.clients();
    assert_eq!(client.get("changed").unwrap(), "new");
    assert_eq!(client.get("deleted"), None);
    assert!(fleet.refusal(&["back"]).contains("missed changes"));
    fleet.switch(&["back", "--force"]);
    assert_eq!(client.get("changed"), None);
}

#[test]
fn after_going_back_forwarding_goes_on() {
    let (old, mut fleet) = from_unlisted_server::<1>("");
    fleet.take_over("copying");
    fleet.sidecars[0].kill();
    fleet.switch(&["back"]);
    stop_and_evict_the_mark(&mut fleet);
    old.client().set("k", "v");
    restart(&mut fleet);
    assert_eq!(fleet.sidecars[0].client().get("k").unwrap(), "v");
}

#[test]
fn no_side_answers_until_the_old_server_can_tell_which_should() {
    let (old, mut fleet) = from_unlisted_server::<1>(SHORT_TIMEOUT);
    [DOWN, STALE, LOST].iter().for_each(|warning| fleet.allow(warning));
    fleet.take_over("copying");
    fleet.sidecars[0].client().set("k", "new");
    stop_and_evict_the_mark(&mut fleet);
    old.client().set("k", "old");

    old.freeze();
    fleet.sidecars[0].allow("some nodes have not answered yet");
    fleet.sidecars[0].restart();
    let [mut client] = fleet.clients();
    assert!(client.ask("get k").starts_with("SERVER_ERROR"));
    old.thaw();
    wait_for("readiness", || fleet.sidecars[0].get("/readyz").code == 200);
    assert_eq!(client.get("k").unwrap(), "new");
}
