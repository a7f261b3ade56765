//! Handing the sockets and the clients to the next sidecar, directly and through systemd.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::rig::{
    Client, Member, Memcached, Process, Proxy, Traffic, config_for, free_port, http, memquorum,
    wait_for,
};

/// Sends this, and waits until the sidecar has read it.
fn send_unanswered(proxy: &Proxy, client: &mut Client, bytes: impl AsRef<[u8]>) {
    let received = || proxy.metric("memquorum_read_bytes_total") as usize;
    let goal = received() + bytes.as_ref().len();
    client.send(bytes);
    wait_for("the bytes to arrive", || received() >= goal);
}

#[test]
fn each_connection_goes_on_from_where_it_was() {
    let nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, "");
    let [mut in_line, mut in_value, mut in_refused, mut binary] = [(); 4].map(|()| proxy.client());
    let mut idle = Vec::from_iter((0..300).map(|_| proxy.client()));
    idle.iter_mut().for_each(|client| assert_eq!(client.ask("mn"), "MN"));
    let half = "v".repeat(200_000);
    send_unanswered(&proxy, &mut in_line, "set short 0 0");
    send_unanswered(&proxy, &mut in_value, format!("set long 7 0 400000\r\n{half}"));
    send_unanswered(&proxy, &mut in_refused, format!("set huge 0 0 2000000\r\n{half}"));
    assert!(in_refused.line().contains("too large"));
    let noop = [&[0x80, 0x0a][..], &[0; 22]].concat();
    send_unanswered(&proxy, &mut binary, [&noop[..], &noop[..5]].concat());

    proxy.replace();
    proxy.replace();
    assert_eq!(in_line.ask(" 1\r\nv"), "STORED");
    assert_eq!(in_value.ask(&half), "STORED");
    assert_eq!(in_value.get("long").unwrap(), half.repeat(2));
    assert_eq!(in_refused.ask(&format!("{}\r\nmn", half.repeat(9))), "MN");
    binary.send(&noop[5..]);
    assert_eq!(binary.bytes(48).chunks(24).map(|reply| reply[0]).collect::<Vec<_>>(), [0x81; 2]);
    idle.iter_mut().for_each(|client| assert_eq!(client.get("short").unwrap(), "v"));
    assert_eq!(proxy.status()["traffic"]["connections"], 304);
}

#[test]
fn a_pipeline_that_never_pauses_is_answered_whole_and_in_order() {
    let nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, "");
    proxy.client().set("n", "0");
    let traffic = Traffic::through(proxy.client());
    let mut writer = TcpStream::connect(proxy.address).unwrap();
    let mut replies = BufReader::new(writer.try_clone().unwrap()).lines().map(Result::unwrap);
    thread::scope(|scope| {
        let replacing = scope.spawn(|| (0..2).for_each(|_| proxy.replace()));
        let batch = "incr n 1\r\nget n n\r\n".repeat(50);
        let (first, second) = batch.split_at(batch.len() / 2 + 3);
        writer.write_all([&batch, first].concat().as_bytes()).unwrap();
        let mut count = 0;
        while !replacing.is_finished() {
            writer.write_all([second, first].concat().as_bytes()).unwrap();
            for _ in 0..50 {
                count += 1;
                let lines = Vec::from_iter(replies.by_ref().take(6));
                let number = count.to_string();
                assert_eq!(
                    [&*lines[0], &lines[2], &lines[4], &lines[5]],
                    [&*number, &number, &number, "END"]
                );
            }
        }
    });
    traffic.finish();
}

#[test]
fn a_sidecar_that_cannot_get_ready_or_listen_changes_nothing() {
    let nodes = Memcached::cluster(3);
    // By the names that `--node` gives them.
    let proxy = Proxy::start(
        nodes.iter().map(|node| Member::new(&node.address.to_string(), node.address)),
        "",
    );
    let traffic = Traffic::through(proxy.client());
    let taken = format!("--listen={}", nodes[0].address);
    let refusal = |flags: &[&str]| {
        let output = proxy.successor().args(flags).stderr(Stdio::piped()).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(refusal(&[&taken]).contains("cannot listen"));
    let misspelt = format!("--node=127.0.0.1:{},127.0.0.1:{}", free_port(), free_port());
    assert!(
        refusal(&[&format!("--node={}", nodes[0].address), &misspelt]).contains("was not replaced")
    );
    let bare =
        memquorum().args(["--replace", &format!("--listen={}", proxy.address)]).output().unwrap();
    assert!(String::from_utf8(bare.stderr).unwrap().contains("embedded nodes would start empty"));
    assert!(!proxy.log().contains("keys are moving"));
    traffic.finish();
    assert_eq!(proxy.get("/readyz").code, 200);
    assert_eq!(proxy.client().ask("mn"), "MN");
}

#[test]
fn with_no_sidecar_to_replace_it_starts_and_a_unix_socket_is_passed_on_too() {
    let (nodes, folder) = (Memcached::cluster(1), tempfile::tempdir().unwrap());
    let (path, admin) = (folder.path().join("socket"), format!("--admin-listen={}", free_port()));
    let flags =
        [format!("--node={}", nodes[0].address), format!("--listen=unix:{}", path.display())];
    let start = || {
        Process::spawn(memquorum().args(&flags).args([&admin, "--replace"]).stderr(Stdio::null()))
    };
    let ask = |mut client: &UnixStream| {
        client.write_all(b"mn\r\n").unwrap();
        assert_eq!(BufReader::new(client).lines().next().unwrap().unwrap(), "MN");
    };
    let mut first = start();
    wait_for("the socket", || UnixStream::connect(&path).is_ok());
    let client = UnixStream::connect(&path).unwrap();
    ask(&client);
    let mut second = start();
    assert!(first.wait_for_exit().success());
    ask(&client);
    ask(&UnixStream::connect(&path).unwrap());
    second.signal(Signal::TERM);
    assert!(second.wait_for_exit().success() && !path.exists());
}

#[test]
fn another_user_gets_no_socket() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "");
    let script = "import socket, sys\n\
                  channel = socket.socket(socket.AF_UNIX)\n\
                  channel.connect('\\0memquorum ' + sys.argv[1])\n\
                  print(socket.recv_fds(channel, 1, 9)[:2])";
    let sudo: &[&str] = if rustix::process::geteuid().is_root() { &[] } else { &["sudo"] };
    let words =
        [sudo, &["setpriv", "--reuid=65534", "/usr/bin/python3", "-I", "-c", script]].concat();
    let output = Command::new(words[0]).args(&words[1..]).arg(proxy.address.to_string()).output();
    assert_eq!(String::from_utf8(output.unwrap().stdout).unwrap(), "(b'', [])\n");
    proxy.expect_log("another user");
}

#[test]
fn django_logs_nobody_out_through_node_deaths_and_replacements() {
    let mut nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, "");
    proxy.allow("node is down");
    let mut django = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/python/bin/python"))
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/with_django_sessions.py"))
        .arg(proxy.address.port().to_string())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("scripts/test installs Django");
    let mut input = django.stdin.take().unwrap();
    let mut said = BufReader::new(django.stdout.take().unwrap()).lines();
    let mut check = || {
        input.write_all(b"\n").unwrap();
        assert_eq!(said.next().unwrap().unwrap(), "all logged in");
    };
    check();
    for node in &mut nodes[..2] {
        node.kill();
        check();
        proxy.replace();
        check();
        node.start();
        proxy.settle();
        proxy.replace();
        check();
    }
    drop(input);
    assert!(django.wait().unwrap().success());
}

/// What a systemd service keeps from one process to the next.
struct Service {
    folder: TempDir,
    admin: SocketAddr,
}

impl Service {
    fn new(listener: &TcpListener, nodes: &[Memcached]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let admin = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let listen = listener.local_addr().unwrap();
        let config = config_for(nodes, &format!("listen = '{listen}'\nadmin.listen = '{admin}'"));
        fs::write(folder.path().join("memquorum.toml"), config).unwrap();
        Self { folder, admin }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a sidecar as systemd does, with this socket as its descriptor 3.
    fn activate(&self, socket: OwnedFd, environment: &[(&str, &Path)]) -> Process {
        let script = "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\" 3<&0 0</dev/null";
        let log = File::options().create(true).append(true).open(self.path("log"));
        let mut command = Command::new("/bin/sh");
        command.args(["-c", script, "-", env!("CARGO_BIN_EXE_memquorum"), "--config"]);
        command.arg(self.path("memquorum.toml")).env_clear().envs(environment.iter().copied());
        Process::spawn(command.stdin(socket).stderr(log.unwrap()))
    }
}

#[test]
fn behind_a_socket_unit_a_page_view_finishes_and_new_clients_wait_for_the_next_process() {
    let nodes = Memcached::cluster(1);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let service = Service::new(&listener, &nodes);
    let start = || service.activate(listener.try_clone().unwrap().into(), &[]);
    let connect = || Client::connect(listener.local_addr().unwrap());
    let (mut first, mut viewer) = (start(), connect());
    viewer.set("k", "1");
    first.signal(Signal::TERM);
    let log = || fs::read_to_string(service.path("log")).unwrap();
    wait_for("the stop to begin", || log().contains("draining"));
    viewer.set("k", "2");
    drop(viewer);
    let mut waiting = connect();
    assert!(first.wait_for_exit().success());
    let _second = start();
    assert_eq!(waiting.get("k").unwrap(), "2");
}

#[test]
fn systemds_store_keeps_the_listeners_and_the_clients_through_a_restart() {
    let nodes = Memcached::cluster(1);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let service = Service::new(&listener, &nodes);
    let address = listener.local_addr().unwrap();
    let path = service.path("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    let environment = [("NOTIFY_SOCKET", &*path), ("FDSTORE", Path::new("1"))];
    let mut sidecar = service.activate(listener.into(), &environment);
    let start_next = || {
        assert!(notification(&systemd).0.contains("FDSTOREREMOVE=1"));
        let (text, mut stored) = notification(&systemd);
        assert!(text.contains("FDSTORE=1") && text.contains("FDPOLL=0"), "{text}");
        service.activate(stored.remove(0), &environment)
    };
    let mut client = Client::connect(address);
    for turn in ["1", "2"] {
        client.set("k", turn);
        client.send("get ");
        sidecar.signal(Signal::TERM);
        assert!(sidecar.wait_for_exit().success());
        let mut waiting = Client::connect(address);
        sidecar = start_next();
        // This one is stopped before it has served anybody.
        if turn == "2" {
            wait_for("the start", || http(service.admin, "GET /healthz", "localhost").is_ok());
            sidecar.signal(Signal::TERM);
            assert!(sidecar.wait_for_exit().success());
            sidecar = start_next();
        }
        assert_eq!([client.ask("k"), client.line(), client.line()], ["VALUE k 0 1", turn, "END"]);
        assert_eq!(waiting.get("k").unwrap(), turn);
    }
}

fn notification(systemd: &UnixDatagram) -> (String, Vec<OwnedFd>) {
    let (mut text, mut space) = ([0; 256], [MaybeUninit::uninit(); 256]);
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    let size =
        recvmsg(systemd, &mut [IoSliceMut::new(&mut text)], &mut attached, flags).unwrap().bytes;
    let files = attached.drain().flat_map(|message| match message {
        RecvAncillaryMessage::ScmRights(files) => Vec::from_iter(files),
        _ => Vec::new(),
    });
    (String::from_utf8_lossy(&text[..size]).into(), files.collect())
}
