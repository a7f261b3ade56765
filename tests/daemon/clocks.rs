//! A sidecar whose wall clock is wrong, by libfaketime.

use std::fs;
use std::path::{Path, PathBuf};

use crate::rig::*;

fn libfaketime() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap();
    let mut paths = folders.map(|entry| entry.unwrap().path().join("faketime/libfaketimeMT.so.1"));
    paths.find(|path| path.exists()).expect("scripts/test installs faketime")
}

fn set_offset(file: &Path, seconds: i64) {
    let next = file.with_extension("next");
    fs::write(&next, format!("{seconds:+}\n")).unwrap();
    fs::rename(next, file).unwrap();
}

fn sidecar_on(clock: &Path, nodes: &[Memcached]) -> Proxy {
    let mut command = memquorum();
    command.env("LD_PRELOAD", libfaketime()).env("FAKETIME_TIMESTAMP_FILE", clock);
    command.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let config = format!("[replication]\ntimeout = \"2s\"\n{}", static_source(nodes));
    let mut proxy = Proxy::with_command(command, &config);
    proxy.allow("clock");
    proxy.settle_on(&["n0", "n1", "n2"]);
    proxy
}

#[test]
fn a_wrong_clock_is_reported_and_not_followed_whether_it_starts_wrong_or_jumps() {
    let (nodes, folder) = (Memcached::cluster(3), tempfile::tempdir().unwrap());
    let (clock, sound) = (folder.path().join("clock"), Proxy::start(&nodes, ""));
    set_offset(&clock, 86_400);
    let wrong = sidecar_on(&clock, &nodes);
    for offset in [86_400, 0, -600, 0] {
        set_offset(&clock, offset);
        wait_for("the offset in the metrics", || {
            (wrong.metric("memquorum_clock_offset_seconds") - offset as f64).abs() < 5.0
                && wrong.metric("memquorum_clock_in_doubt") == f64::from(offset != 0)
        });
        assert_eq!(wrong.status()["warnings"].to_string().contains("clock"), offset != 0);
        for (writer, reader) in [(&sound, &wrong), (&wrong, &sound)] {
            assert_eq!(writer.client().store("set", "k", "v", 120), "STORED");
            let reply = reader.client().ask("mg k t");
            let left: u32 = reply.strip_prefix("HD t").expect(&reply).parse().unwrap();
            assert!((60..=125).contains(&left), "{reply} at an offset of {offset}");
        }
    }
}
