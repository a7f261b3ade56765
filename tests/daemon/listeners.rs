//! Where clients connect, and how many may.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr, TcpListener};
use std::process::Command;

use rustix::process::Signal;

use crate::rig::{Client, Memcached, Proxy, free_port, memquorum, run, static_source, wait_for};

const REFUSAL: &str = "ERROR Too many open connections";

fn also_listening_on(address: &str, nodes: &[Memcached]) -> Proxy {
    let mut command = memquorum();
    command.args(["--listen", address]);
    Proxy::with_command(command, &format!("replication.timeout = '1s'\n{}", static_source(nodes)))
}

#[test]
fn a_port_in_use_exits_with_1_and_names_the_flag() {
    let [taken, free] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let _holder = TcpListener::bind(&taken).unwrap();
    for (flag, other) in [("--listen", "--admin-listen"), ("--admin-listen", "--listen")] {
        let (code, _, log) = run(&[flag, &taken, other, &free]);
        assert_eq!(code, 1);
        assert!(log.contains(&format!("cannot listen on {taken}")) && log.contains(flag), "{log}");
    }
}

#[test]
fn a_unix_socket_is_taken_over_from_a_dead_process_and_removed_on_exit() {
    let (nodes, folder) = (Memcached::cluster(1), tempfile::tempdir().unwrap());
    let socket = folder.path().join("socket");
    let mut proxy = also_listening_on(&format!("unix:{}", socket.display()), &nodes);
    Client::connect_unix(&socket).set("k", "v");
    assert_eq!(proxy.client().get("k").unwrap(), "v");

    proxy.restart();
    assert_eq!(Client::connect_unix(&socket).get("k").unwrap(), "v");

    proxy.signal(Signal::TERM);
    proxy.wait_for_exit();
    assert!(!socket.exists());
}

#[test]
fn a_live_socket_or_another_file_at_the_path_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, file) = (folder.path().join("socket"), folder.path().join("file"));
    let _live = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    fs::write(&file, "data").unwrap();
    for path in [socket, file] {
        let (listen, admin) = (format!("unix:{}", path.display()), free_port().to_string());
        let (code, _, log) = run(&["--listen", &listen, "--admin-listen", &admin]);
        assert_eq!(code, 1, "{log}");
        assert!(path.exists());
    }
}

#[test]
fn clients_and_nodes_can_be_on_ipv6() {
    let [listen, node] = [(); 2].map(|()| SocketAddr::from((Ipv6Addr::LOCALHOST, free_port())));
    let nodes = [Memcached::at("a", node, &[])];
    let _proxy = also_listening_on(&listen.to_string(), &nodes);
    Client::connect(listen).set("k", "v");
    assert!(nodes[0].client().get("k").unwrap().ends_with('v'));
}

#[test]
fn listening_beyond_loopback_warns_that_there_is_no_authentication() {
    let (nodes, wide) = (Memcached::cluster(1), format!("0.0.0.0:{}", free_port()));
    let warning = format!("{wide} is open to other hosts, and there is no authentication");
    also_listening_on(&wide, &nodes).expect_log(&warning);
}

#[test]
fn past_max_connections_a_client_is_refused_until_another_leaves() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "max_connections = 2");
    let mut clients = vec![proxy.client(), proxy.client()];
    assert_eq!(proxy.client().rest().trim_end(), REFUSAL);
    proxy.expect_log("raise max_connections");
    assert_eq!(proxy.metric("memquorum_connections_rejected_total"), 1.0);
    clients.iter_mut().for_each(|client| client.set("k", "v"));

    clients.pop();
    wait_for("room", || proxy.client().ask("version").starts_with("VERSION"));
}

#[test]
fn clients_cannot_take_the_files_that_nodes_need() {
    let mut node = Memcached::new("a");
    let mut command = Command::new("sh");
    let limited = "ulimit -Sn 64 && ulimit -Hn 200 && exec \"$@\"";
    command.args(["-c", limited, "sh", env!("CARGO_BIN_EXE_memquorum")]);
    let settings = "health.interval = '50ms'\nreplication.timeout = '1s'";
    let mut proxy =
        Proxy::with_command(command, &format!("{settings}\n{}", static_source([&node])));
    proxy.allow("node is down");

    let mut clients = Vec::from_iter((0..250).map(|_| proxy.client()));
    assert_eq!(clients[249].line(), REFUSAL);
    proxy.expect_log("ulimit -n");

    node.kill();
    proxy.wait_for_state("a", "down");
    node.start();
    proxy.wait_for_state("a", "up");
    // More than the soft limit allowed, so that was raised.
    clients[..90].iter_mut().for_each(|client| client.set("k", "v"));
}

#[test]
#[cfg(target_os = "linux")]
fn running_out_of_files_only_delays_new_clients() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "threads = 1");
    let mut old = proxy.client();
    old.set("k", "v");
    let pid = Pid::from_raw(proxy.pid().try_into().unwrap());
    let none = Rlimit { current: Some(3), ..getrlimit(Resource::Nofile) };
    let usual = prlimit(pid, Resource::Nofile, none).unwrap();

    let mut new = proxy.client();
    proxy.expect_log("cannot accept connections");
    assert_eq!(old.get("k").unwrap(), "v");
    prlimit(pid, Resource::Nofile, usual).unwrap();
    assert_eq!(new.get("k").unwrap(), "v");
}

#[test]
fn localhost_means_both_loopback_addresses() {
    let (nodes, port) = (Memcached::cluster(1), free_port());
    let _proxy = also_listening_on(&format!("localhost:{port}"), &nodes);
    Client::connect(([127, 0, 0, 1], port).into()).set("k", "v");
    assert_eq!(Client::connect((Ipv6Addr::LOCALHOST, port).into()).get("k").unwrap(), "v");
}
