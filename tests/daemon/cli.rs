//! Flags, subcommands and exit codes.

use std::fs;
use std::path::Path;

use memquorum::config::Draft;

use crate::rig::{Authority, Memcached, Proxy, free_port, run, static_source};

/// The words of the table's row that starts with `first`.
fn row<'a>(table: &'a str, first: &str) -> Vec<&'a str> {
    let line = table.lines().find(|line| line.starts_with(first));
    line.unwrap_or_else(|| panic!("no {first} in:\n{table}")).split_whitespace().collect()
}

#[test]
fn help_version_and_completions_are_printed() {
    assert!(run(&["--help"]).1.contains("Examples:\n  memquorum "));
    assert_eq!(run(&["--version"]).1, format!("memquorum {}\n", env!("CARGO_PKG_VERSION")));
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&["completions", shell]).1.contains("check-config"), "{shell}");
    }
}

#[test]
fn the_manual_page_has_the_subcommands_and_the_exit_codes() {
    let (code, page, _) = run(&["man"]);
    assert_eq!(code, 0);
    for heading in [".TH MEMQUORUM 1", ".SS \"memquorum status\"", ".SH \"EXIT CODES\""] {
        assert!(page.contains(heading), "no {heading} in:\n{page}");
    }
}

#[test]
fn a_bad_flag_or_config_exits_with_2_and_says_where() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "\n[replication]\ntimeout = \"soon\"\n").unwrap();
    let path = file.path().to_str().unwrap();
    let place = format!("{path}, line 3: replication.timeout: expected a duration");
    for (args, message) in [
        (["check-config", path], &*place),
        (["--config", path], &place),
        (["--config", "/no/such.toml"], "/no/such.toml: cannot read"),
        (["--config", "/dev/zero"], "at most 1 MiB"),
        (["--node", "a:port"], "the port must be a number"),
        (["--config", "/dev/null"], "names no source"),
        (["check-config", "/dev/null"], "names no source"),
        (["--node", "127.0.0.1:1,127.0.0.1:2"], "replication: each key would have two copies"),
        (["--require-majority", "maybe"], "--require-majority"),
        (["--threads", "0"], "--threads"),
        (["inspect", ""], "1 to 250 bytes"),
    ] {
        let (code, output, errors) = run(&args);
        assert_eq!((code, &*output), (2, ""), "{args:?}");
        assert!(errors.contains(message), "{errors}");
    }
    assert_eq!(run(&["check-config"]).0, 2);
    assert!(run(&["--config", path, "check-config"]).2.contains(&place));
}

#[test]
fn a_flag_chooses_for_two_copies_and_overrides_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let check = |flags: &[&str]| {
        run(&[&["--node=a,b,A"], flags, &["check-config", file.path().to_str().unwrap()]].concat())
    };
    assert_eq!(check(&[]).0, 2);
    for text in ["", "replication.require_majority = true", "replication.require_majority = false"]
    {
        fs::write(&file, text).unwrap();
        assert!(check(&["--require-majority"]).1.contains("require_majority = true"));
        assert!(check(&["--require-majority", "false"]).1.contains("require_majority = false"));
    }
}

#[test]
fn every_example_config_is_valid_and_prints_as_it_reads() {
    let examples = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap();
    let examples = Vec::from_iter(examples.map(|entry| entry.unwrap().path()));
    assert!(!examples.is_empty());
    for example in examples {
        let (code, printed, errors) = run(&["check-config", example.to_str().unwrap()]);
        assert_eq!((code, &*errors), (0, ""), "{example:?}");
        let copy = tempfile::NamedTempFile::new().unwrap();
        fs::write(&copy, printed).unwrap();
        let load = |file| Draft::load(file).unwrap().finish().unwrap();
        assert_eq!(load(copy.path()), load(&example));
    }
}

#[test]
fn the_services_config_is_valid_with_its_settings_uncommented() {
    let uncomment = |line: &'static str| match line.strip_prefix('#') {
        // The example names a file that does not exist here.
        Some(setting) if !setting.starts_with(' ') && !setting.starts_with("ca_file") => setting,
        _ => line,
    };
    let lines = include_str!("../../deploy/systemd/memquorum.toml").lines().map(uncomment);
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = Vec::from_iter(lines).join("\n").replace("nodes = []", "nodes = ['a']");
    fs::write(&file, config).unwrap();
    let (code, printed, errors) = run(&["check-config", file.path().to_str().unwrap()]);
    assert_eq!((code, &*errors), (0, ""));
    assert!(printed.contains("[migration]") && printed.contains("old.example.com"), "{printed}");
}

#[test]
fn status_lists_each_node_and_checks_readiness() {
    let mut nodes = Memcached::cluster(2);
    let mut proxy =
        Proxy::start(&nodes, "health.interval = '50ms'\nreplication.require_majority = false");
    proxy.allow("node is down");
    let admin = format!("--admin-listen={}", proxy.admin);
    nodes[1].kill();
    proxy.wait_for_state("n1", "down");

    let (code, table, _) = run(&["status", "--check", &admin]);
    assert_eq!(code, 0);
    assert_eq!(row(&table, "n0")[1..4], [&nodes[0].address.to_string(), "-", "up"]);
    assert_eq!(row(&table, "n1")[3], "down");

    // No sidecar would start on these files without flags, but they give its address.
    for sources in [String::new(), static_source(&nodes)] {
        let file = proxy.config_file();
        fs::write(&file, format!("admin.listen = '{}'\n{sources}", proxy.admin)).unwrap();
        let (_, json, _) = run(&["status", "--json", "--config", file.to_str().unwrap()]);
        let status: serde_json::Value = serde_json::from_str(&json).unwrap();
        assert_eq!(status["nodes"][0]["name"], "n0");
    }

    nodes[0].kill();
    proxy.wait_for_state("n0", "down");
    assert_eq!(run(&[&admin, "status"]).0, 0);
    assert_eq!(run(&["status", "--check", &admin]).0, 1);
}

#[test]
fn status_without_a_sidecar_says_how_to_name_one() {
    let (code, _, errors) = run(&["status", "--admin-listen", &free_port().to_string()]);
    assert_eq!(code, 1);
    assert!(errors.contains("cannot ask the sidecar at 127.0.0.1:"), "{errors}");
    assert!(errors.contains("--admin-listen"), "{errors}");
}

#[test]
fn inspect_shows_each_copy_and_never_the_value() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let (admin, key) = (format!("--admin-listen={}", proxy.admin), "../a?b#%41");
    proxy.client().set(key, "secret");
    assert_eq!(nodes[2].client().ask(&format!("delete {key}")), "DELETED");

    let (code, table, _) = run(&["inspect", key, &admin]);
    assert_eq!(code, 0);
    assert_eq!(row(&table, "n0")[1..3], ["value", "yes"]);
    assert_eq!(row(&table, "n0")[6], "6");
    assert_eq!(row(&table, "n2")[1..3], ["missing", "no"]);
    let (_, json, _) = run(&["inspect", key, "--json", &admin]);
    assert!(json.contains("\"size\": 6") && !json.contains("secret"), "{json}");
}

#[test]
fn the_configs_within_the_docs_and_the_kubernetes_example_are_valid() {
    let manifest = concat!(
        include_str!("../../deploy/kubernetes/sidecar.yml"),
        include_str!("../../deploy/kubernetes/shared-tier.yml"),
    );
    let in_manifest = manifest.split("memquorum.toml: |").skip(1).map(|rest| rest.split("---"));
    let page = concat!(
        include_str!("../../README.md"),
        include_str!("../../docs/configuration.md"),
        include_str!("../../docs/pools.md"),
        include_str!("../../docs/shared-tier.md"),
    );
    let in_page = page.split("```toml").skip(1).map(|rest| rest.split("```"));
    let configs = Vec::from_iter(in_manifest.chain(in_page).filter_map(|mut parts| parts.next()));
    assert!(configs.len() > 2);
    let secret = tempfile::NamedTempFile::new().unwrap();
    fs::write(&secret, "password").unwrap();
    let authority = Authority::generate();
    fs::write(authority.file("users"), "shop:sesame").unwrap();
    fs::rename(authority.file("leaf.pem"), authority.file("tls.crt")).unwrap();
    fs::rename(authority.file("leaf.key"), authority.file("tls.key")).unwrap();
    for config in configs {
        let config =
            config.replace("/run/secrets/memquorum/", authority.file("").to_str().unwrap());
        let file = tempfile::NamedTempFile::new().unwrap();
        let config = config.replace("/run/secrets/memcached", secret.path().to_str().unwrap());
        fs::write(&file, config).unwrap();
        Draft::load(file.path()).unwrap();
    }
}
