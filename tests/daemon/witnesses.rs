//! Two nodes and a witness.

use crate::rig::*;

#[test]
fn a_witness_holds_no_values_until_a_reload_makes_it_a_full_node() {
    let (mut nodes, data) = (Memcached::cluster(3), data(300));
    let members = [(&nodes[0]).into(), (&nodes[1]).into(), Member::from(&nodes[2]).witness()];
    let mut proxy = Proxy::start(members, "");
    proxy.allow("node is down");
    let mut client = proxy.client();
    client.write_all(&data, 0, 0);
    for node in &mut nodes {
        node.kill();
        proxy.wait_for_state(&node.name, "down");
        client.assert_reads(&data);
        node.start();
        proxy.settle();
    }
    let mut witness = nodes[2].client();
    assert_eq!(witness.count_held(&data), data.len());
    let mut values_held = || {
        let held = witness.read_all(&data).into_values().flatten();
        held.filter(|item| item.contains("value ")).count()
    };
    assert_eq!(values_held(), 0);
    assert!(proxy.get("/copies/key:1").body.contains(r#""header""#));

    proxy.reload(&nodes);
    wait_for("the values", || values_held() == data.len());
    proxy.settle();
}
