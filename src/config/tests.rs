use std::path::Path;
use std::time::Duration;

use super::*;
use crate::node::tls::Tls;

const EVERYTHING: &str = r#"# Caché for sessions
listen = ["[::1]:11311", "unix:/run/mq.sock", "11411"]
threads = 3
zone = "z1"
max_connections = 1_000
drain_timeout = "1.5s"
replication.replicas = 3
replication.reads = "one"
replication.writes = "majority"
replication.require_majority = false
replication.timeout = "250 ms"
admin = { listen = "localhost", serve_keys = true, show_key_names = true, allowed_hosts = ["Cache.example.com"] }
log = { format = "json", level = "DEBUG" }
clients = { list_keys = false, flush = false, socket_mode = "0660", max_memory = "8MiB" }
health.interval = "2s"
discovery.interval = "1m"
recovery = { keys_per_second = 500, bytes_per_second = "1.5 MB" }
near_cache = { prefixes = ["flags:", 'a"\'], ttl = "50ms", max_size = "1MiB" }
tls.enabled = true
migration = { from = ["Old", "old:1"], tls = true, assumed_ttl = "2h" }

[[source]]
kind = "static"
nodes = ["a", { name = "b", address = "::1", zone = "z2", witness = true }]

[[source]]
kind = "config-endpoint"
address = "cfg.example.com"

[[source]]
kind = "dns"
address = "all.example.com:1"
family = "ipv6"

[[loader]]
prefix = "p:"
url = "https://[::1]:8443?k={key}&v=%20"
ttl = 0
"#;

const POOLS: &str = r#"replication.timeout = "7ms"
source = { kind = "static", nodes = ["a", "b", { address = "w", witness = true }] }

[[pool]]
name = "fragments"
prefixes = ["frag:", "page:"]
replication.replicas = 1
source = { kind = "static", nodes = ["c", "d"] }

[[pool]]
name = "carts"
prefixes = ["frag:cart:"]
tls.enabled = true
source = { kind = "dns", address = "carts" }
"#;

const EMBEDDED: &str = "[[source]]\nkind = 'embedded'\n";
const POLLED: &str = "[[source]]\nkind = 'dns'\naddress = 'all'\n";

fn draft(bytes: impl AsRef<[u8]>) -> Result<Draft, String> {
    Draft::parse(Path::new("mq.toml"), bytes.as_ref()).map_err(|error| error.to_string())
}

fn parse<B: AsRef<[u8]>>(bytes: B) -> Result<Config, String> {
    draft(bytes).map(|draft| draft.config)
}

fn finish(text: &str) -> Result<Config, String> {
    draft(text)?.finish().map_err(|error| error.to_string())
}

fn listing(nodes: &str) -> String {
    format!("[[source]]\nkind = 'static'\nnodes = {:?}\n", Vec::from_iter(nodes.split(' ')))
}

#[test]
fn embedded_nodes_run_with_no_file_or_where_a_file_asks_for_them() {
    let without_file = Draft::default().finish().unwrap();
    assert!(without_file.has_embedded_nodes());
    assert_eq!(finish(EMBEDDED), Ok(without_file));
    for text in ["", "# a comment", "source = []", "threads = 1", "migration.from = 'old'"] {
        assert!(finish(text).unwrap_err().starts_with("mq.toml: source: the file names no"));
    }
    let error = finish(&format!("migration.from = 'old'\n{EMBEDDED}")).unwrap_err();
    assert!(error.contains("no nodes to move to"), "{error}");
}

#[test]
fn the_copies_are_counted_where_the_config_shows_them_and_two_need_a_choice() {
    for (replicas, sources, copies) in [
        ("all", listing("a"), Some(1)),
        ("all", listing("a b"), Some(2)),
        ("all", listing("a b A:11211"), Some(2)),
        ("all", listing("::1 b") + &listing("[0:0::1]:11211"), Some(2)),
        ("all", listing("a b") + &listing("a:1"), Some(3)),
        ("3", listing("a b"), Some(2)),
        ("2", listing("a b c"), Some(2)),
        ("1", listing("a b"), Some(1)),
        ("2", POLLED.into(), Some(2)),
        ("3", listing("a b") + POLLED, Some(3)),
        ("all", listing("a b") + POLLED, None),
        ("all", EMBEDDED.into(), None),
    ] {
        let text = format!("replication.replicas = '{replicas}'\n{sources}");
        let is_refused = finish(&text).is_err_and(|error| error.contains("require_majority"));
        assert_eq!(is_refused, copies == Some(2), "{text}");
        for choice in [true, false] {
            let config = finish(&format!("replication.require_majority = {choice}\n{text}"));
            let settings = &config.as_ref().unwrap().pools[0].settings;
            assert_eq!((settings.intended_copies, settings.require_majority), (copies, choice));
            assert_eq!(finish(&config.as_ref().unwrap().to_string()), config);
        }
    }
}

#[test]
fn every_key_reaches_its_setting() {
    let (ms, s) = (Duration::from_millis, Duration::from_secs);
    let address = |text: &str| text.parse::<crate::node::Address>().unwrap();
    let b = crate::node::Member {
        name: "b".into(),
        address: address("[::1]:11211"),
        zone: Some("z2".into()),
        is_witness: true,
    };
    let config = finish(EVERYTHING).unwrap();
    let listen = [
        Listen::Tcp(address("[::1]:11311")),
        Listen::Unix("/run/mq.sock".into()),
        Listen::Tcp(address("127.0.0.1:11411")),
    ];
    let admin = Admin {
        listen: address("localhost:11280"),
        serve_keys: true,
        show_key_names: true,
        allowed_hosts: vec!["cache.example.com".into()],
    };
    assert_eq!((config.listen, config.admin), (listen.into(), admin));
    assert_eq!((config.threads, config.max_connections, config.drain_timeout), (3, 1000, ms(1500)));
    assert_eq!(config.log, Log { format: LogFormat::Json, level: LogLevel::Debug });
    assert_eq!(config.clients.socket_mode, Some(Mode(0o660)));
    let expected = PoolConfig {
        tls: Some(Tls::default()),
        auth: None,
        sources: vec![
            Source::Static(vec![address("a:11211").into(), b]),
            Source::ConfigEndpoint(address("cfg.example.com:11211")),
            Source::Dns(address("all.example.com:1"), Family::Ipv6),
        ],
        settings: Settings {
            name: DEFAULT_POOL.into(),
            routes: Default::default(),
            allows_flush: false,
            zone: Some("z1".into()),
            replicas: Replicas::Count(3),
            reads: Reads::One,
            writes: Writes::Majority,
            require_majority: false,
            intended_copies: Some(3),
            timeout: ms(250),
            health_interval: s(2),
            discovery_interval: s(60),
            sweep_keys_per_second: 500,
            sweep_bytes_per_second: 1_500_000,
            list_keys: false,
            client_memory: 8 << 20,
            origin_ca_file: None,
            migration: Some(Migration {
                to: DEFAULT_POOL.into(),
                from: vec![address("old:11211"), address("old:1")],
                tls: true,
                assumed_ttl: s(7200),
            }),
            near_cache: Some(NearCache {
                prefixes: vec!["flags:".into(), "a\"\\".into()],
                ttl: ms(50),
                max_size: 1 << 20,
            }),
            loaders: vec![Loader {
                prefix: "p:".into(),
                url: UrlTemplate {
                    origin: "https://[::1]:8443".into(),
                    before: "/?k=".into(),
                    after: "&v=%20".into(),
                },
                ttl: Duration::ZERO,
                miss_ttl: s(5),
                timeout: s(1),
                concurrency: 64,
            }],
        },
    };
    assert_eq!(config.pools, [expected]);
}

#[test]
fn printed_settings_read_back_the_same() {
    for config in [EMBEDDED, EVERYTHING, POOLS].map(|text| finish(text).unwrap()) {
        assert_eq!(finish(&config.to_string()), Ok(config));
    }
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let windows = format!("\u{feff}{}", EVERYTHING.replace('\n', "\r\n"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 5] = [
        windows.clone().into(),
        EVERYTHING.replace('\n', "\r").into(),
        EVERYTHING.chars().map(|c| u8::try_from(c).unwrap()).collect(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
    ];
    for form in forms {
        assert_eq!(parse(form).unwrap(), parse(EVERYTHING).unwrap());
    }
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let error = parse::<Vec<u8>>(utf16(EVERYTHING, unit)).unwrap_err();
        assert!(error.ends_with("save the file as UTF-8"), "{error}");
    }
}

#[test]
fn a_loose_spelling_reads_as_the_plain_one() {
    for (loose, plain) in [
        ("threads = ' 3 '", "threads = 3"),
        ("drain_timeout = 0", "drain_timeout = '0s'"),
        ("replication.replicas = 'ALL'", ""),
        ("recovery.bytes_per_second = 0x400", "recovery.bytes_per_second = '1kib'"),
        ("near_cache.prefixes = 'a'", "near_cache.prefixes = ['a']"),
        ("[source]\nkind = 'DNS'\naddress = ' a '", "[[source]]\nkind = 'dns'\naddress = 'a'"),
    ] {
        assert_eq!(parse(loose), Ok(parse(plain).unwrap()), "{loose}");
    }
    let disabled = finish(&format!("tls = {{ enabled = false, key_file = 'absent' }}\n{POLLED}"));
    assert_eq!(disabled.unwrap().pools[0].tls, None);
}

#[test]
fn a_value_in_a_legacy_encoding_is_refused_and_not_guessed() {
    let error = parse(b"\nzone = \"caf\xe9\"").unwrap_err();
    assert_eq!(error, "mq.toml, line 2: zone: the value is not UTF-8; save the file as UTF-8");
}

#[test]
fn an_error_names_the_file_the_line_the_key_and_what_is_allowed() {
    let nodes = |list| format!("[[source]]\nkind = 'static'\nnodes = [\n{list}]");
    let loader = "[[loader]]\nprefix = 'a'\nurl = 'http://a/{key}'\n";
    for (text, place, allowed) in [
        ("\nlisen = 1", "2: lisen", "unknown key; the keys allowed here are listen, threads"),
        ("[health]\n\nintervall = 1", "3: health.intervall", "allowed here are interval"),
        ("health = 5", "1: health", "expected a table"),
        ("threads = 0", "1: threads", "from 1 to 256, found 0"),
        ("threads = -99999999999999999999", "1: threads", "from 1 to 256"),
        ("listen = []", "1: listen", "such as \"127.0.0.1:11211\""),
        ("listen = ['a:1', 'A:1']", "1: listen", "a:1 is listed twice"),
        ("listen = 'a:70000'", "1: listen", "from 1 to 65535"),
        ("zone = \"a\\nb\"", "1: zone", "no control characters"),
        ("replication.replicas = 0", "1: replication.replicas", "\"all\" or a whole number"),
        ("replication.reads = 'two'", "1: replication.reads", "\"majority\", \"one\""),
        ("replication.writes = 'one'", "1: replication.writes", "\"all\", \"majority\""),
        ("replication.timeout = 100", "1: replication.timeout", "unit, from \"1ms\" to \"1m\""),
        ("replication.timeout = '0s'", "1: replication.timeout", "from \"1ms\""),
        ("admin.serve_keys = 'yes'", "1: admin.serve_keys", "expected a boolean"),
        ("recovery.bytes_per_second = '1 lb'", "1: recovery.bytes_per_second", "\"1KiB\""),
        ("\n[near_cache]", "2: near_cache.prefixes", "expected a list"),
        ("tls.ca_file = '/dev/null'", "1: tls.ca_file", "cannot read certificates"),
        ("tls.key_file = 'k'", "1: tls.cert_file", "both cert_file and key_file"),
        ("auth.username = 'app'", "1: auth", "`password_file` is missing"),
        ("auth.username = 'a b'", "1: auth.username", "no space and no colon"),
        (
            "[auth]\nusername = 'a'\npassword_file = '/dev/null'",
            "3: auth.password_file",
            "one line",
        ),
        ("[auth]\npassword = 'sesame'", "2: auth.password", "username or password_file"),
        ("clients.socket_mode = '999'", "1: clients.socket_mode", "0660"),
        ("clients.auth.users_file = '/dev/null'", "1: clients.auth.users_file", "user"),
        ("clients.tls.cert_file = 'c'", "1: clients.tls", "`key_file` is missing"),
        ("\n[[source]]", "2: source.kind", "missing; expected \"static\""),
        ("[[source]]\nkind = 'consul'", "2: source.kind", "\"elasticache\", \"config-endpoint\""),
        ("[[source]]\nkind = 'dns'\nnodes = 'a'", "3: source.nodes", "kind, address, family"),
        (&format!("{EMBEDDED}nodes = 'a'"), "3: source.nodes", "allowed here are kind"),
        (&format!("{POLLED}{EMBEDDED}"), "5: source.kind", "the only source"),
        (&nodes(""), "3: source.nodes", "at least one node"),
        (&nodes("'a',\n'b:x'"), "5: source.nodes", "the port must be"),
        (&nodes("{ name = 'a' }"), "4: source.nodes", "`address` is missing"),
        (&nodes("'a',\n{ name = 'b', address = 'a' }"), "5: source.nodes", "already listed"),
        (&nodes("'a',\n{ name = 'a:11211', address = 'b' }"), "5: source.nodes", "already names"),
        (&loader.repeat(2), "5: loader.prefix", "has a loader already"),
        (&format!("{loader}[[loader]]\nprefix = 'b'"), "4: loader", "`url` is missing"),
        ("'health.interval' = '5s'", "1: health.interval", "unknown key"),
        ("'*'.zone = 'a'", "1: *", "unknown key"),
        (&format!("{loader}ttl = '10ms'"), "4: loader.ttl", "from \"1s\""),
        ("threads = 1\nthreads = 2", "2: not valid TOML", "`threads = 2`"),
        ("[health]\ninterval = 5s", "2: not valid TOML", "`interval = 5s`"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.starts_with(&format!("mq.toml, line {place}: ")), "{text}: {error}");
        assert!(error.contains(allowed), "{text}: {error}");
    }
}

#[test]
fn each_pool_has_its_own_tables_and_the_longest_prefix_wins() {
    let [default, fragments, carts] = finish(POOLS).unwrap().pools.try_into().unwrap();
    assert!(fragments.settings.is_plain_cache() && !default.settings.is_plain_cache());
    assert_eq!(fragments.settings.timeout, Settings::default().timeout);
    assert_eq!((default.tls, carts.tls), (None, Some(Tls::default())));
    for (key, pool) in [
        ("frag", "default"),
        ("frag:1", "fragments"),
        ("page:", "fragments"),
        ("frag:cart:1", "carts"),
    ] {
        assert_eq!(default.settings.routes.pool_of(key.as_bytes()), pool);
    }
}

#[test]
fn a_bad_pool_is_refused_with_the_reason() {
    for (old, new, why) in [
        ("\"c\", \"d\"", "\"c\", \"A\"", "line 8: pool.source: a:11211 is in pool default too"),
        ("\"carts\"\n", "\"fragments\"\n", "line 11: pool.name: a pool is called"),
        ("\"carts\"\n", "\"default\"\n", "line 11: pool.name: a pool is called"),
        ("\"carts\"\n", "\"a b\"\n", "line 11: pool.name"),
        ("frag:cart:", "page:", "line 12: pool.prefixes: \"page:\" has a pool already"),
        ("[\"frag:cart:\"]", "[]", "line 12: pool.prefixes: expected a list of at least one"),
        ("tls.enabled", "health.interval", "line 13: pool.health: unknown key"),
        ("\"dns\", address = \"carts\"", "\"embedded\"", "only the default pool"),
        ("replicas = 1", "replicas = 2", "in pool fragments, each key would have two copies"),
        ("\"a\", \"b\",", "\"a\",", "witnesses must be fewer than half"),
    ] {
        let error = finish(&POOLS.replace(old, new)).unwrap_err();
        assert!(error.contains(why), "{new}: {error}");
    }
}

fn old_servers(count: usize) -> String {
    format!("from = {:?}", Vec::from_iter((0..count).map(|n| format!("old{n}"))))
}

#[test]
fn a_migration_needs_only_one_old_server() {
    let from = vec!["old:11211".parse().unwrap()];
    let assumed_ttl = Migration::DEFAULT_ASSUMED_TTL;
    let expected = Migration { to: DEFAULT_POOL.into(), from, tls: false, assumed_ttl };
    let config = finish(&format!("migration.from = 'old'\n{POLLED}")).unwrap();
    assert_eq!(config.pools[0].settings.migration, Some(expected));
}

#[test]
fn a_migration_at_its_limits_reads_and_prints() {
    for keys in [
        &old_servers(Migration::MAX_SERVERS),
        "from = 'old'\nassumed_ttl = '2s'",
        "from = 'old'\nassumed_ttl = '30d'",
        "from = '127.0.0.1:11212'",
        "from = 'a:1'\n[[source]]\nkind = 'static'\nnodes = 'a:2'",
    ] {
        let config = parse(format!("[migration]\n{keys}")).unwrap();
        assert_eq!(parse(config.to_string()), Ok(config));
    }
}

#[test]
fn a_bad_migration_is_refused_at_the_line_at_fault() {
    let node = "[[source]]\nkind = 'static'\nnodes = { name = 'n', address = 'A:11211' }";
    for (keys, place, why) in [
        ("", "1: migration.from", "a list of at least one old server"),
        ("from = []", "2: migration.from", "at least one old server"),
        (&old_servers(Migration::MAX_SERVERS + 1), "2: migration.from", "at most 64"),
        ("from = ['a',\n'b:x']", "3: migration.from", "the port must be"),
        ("from = ['a',\n'A:11211']", "3: migration.from", "a:11211 is listed twice"),
        (&format!("from = ['b',\n'a']\n{node}"), "3: migration.from", "must not be the nodes"),
        ("from = '127.0.0.1'", "2: migration.from", "where this proxy listens"),
        ("from = 'localhost'", "2: migration.from", "where this proxy listens"),
        ("from = 'a'\ntls = true", "3: migration.tls", "[tls] table"),
        ("from = 'a'\ntls = true\n[tls]\nenabled = false", "3: migration.tls", "[tls] table"),
        ("from = 'a'\nassumed_ttl = '1s'", "3: migration.assumed_ttl", "\"2s\" to \"30days\""),
        ("from = 'a'\nassumed_ttl = '31d'", "3: migration.assumed_ttl", "\"2s\" to \"30days\""),
        ("from = 'a'\nassumed_ttl = 0", "3: migration.assumed_ttl", "\"2s\" to \"30days\""),
        ("form = 'a'", "2: migration.form", "from, tls, assumed_ttl"),
    ] {
        let error = parse(format!("[migration]\n{keys}")).unwrap_err();
        assert!(error.starts_with(&format!("mq.toml, line {place}: ")), "{keys}: {error}");
        assert!(error.contains(why), "{keys}: {error}");
    }
}

#[test]
fn a_listener_is_known_by_its_other_addresses() {
    for (listen, address, is_reached) in [
        ("a:1", "a:1", true),
        ("a:1", "a:2", false),
        ("a:1", "b:1", false),
        ("localhost:1", "127.0.0.1:1", true),
        ("127.0.0.1:1", "127.0.0.2:1", false),
        ("0.0.0.0:1", "localhost:1", true),
        ("0.0.0.0:1", "192.0.2.1:1", false),
        ("0.0.0.0:1", "[::1]:1", false),
        ("[::]:1", "[::1]:1", true),
        ("unix:a", "a:1", false),
    ] {
        let found = listen.parse::<Listen>().unwrap().is_reached_at(&address.parse().unwrap());
        assert_eq!(found, is_reached, "{listen} at {address}");
    }
}

#[test]
fn a_loader_url_keeps_the_key_within_its_path_or_query() {
    for (url, why) in [
        ("ftp://a/{key}", "http:// or https://"),
        ("a/{key}", "http:// or https://"),
        ("http://{key}.example.com/", "in the path or the query"),
        ("http://a:80{key}", "in the path or the query"),
        ("http://user:secret@a/{key}", "user name"),
        ("http:///{key}", "the host"),
        ("http://a:99999/{key}", "the port"),
        ("http://a/", "exactly once"),
        ("http://a/{key}/{key}", "exactly once"),
        ("http://a/#{key}", "fragment"),
        ("http://a/%2{key}", "percent-encoded"),
        ("http://a/b c/{key}", "percent-encoded"),
        ("http://a/{id}/{key}", "percent-encoded"),
        ("http://a/{key}/..", "exactly once"),
    ] {
        let error = url.parse::<UrlTemplate>().unwrap_err();
        assert!(error.contains(why), "{url}: {error}");
    }
}
