use super::*;

#[test]
fn a_bad_command_gets_its_error_and_the_next_one_its_reply() {
    const FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
    const EXPIRY: &str = "CLIENT_ERROR invalid exptime argument\r\n";
    const MANAGE: &str = "CLIENT_ERROR command not allowed: send it to a node\r\n";
    let long = "k".repeat(Key::MAX_LEN + 1);
    let large = "x".repeat(MAX_VALUE + 1);
    let cases = [
        ("", "ERROR\r\n"),
        ("GET k", "ERROR\r\n"),
        ("get", "ERROR\r\n"),
        ("get  ", "ERROR\r\n"),
        (&format!("get a {long} b"), FORMAT),
        (&format!("gats 1 {long}"), FORMAT),
        ("gat", "ERROR\r\n"),
        ("gat 1", "END\r\n"),
        ("gat soon k", EXPIRY),
        ("set k 0 0", "ERROR\r\n"),
        ("set k 0 0 -1", FORMAT),
        ("set k 0 0 2147483647", FORMAT),
        ("set k 0 0 x noreply", ""),
        ("set k x 0 9\r\nflush_all", FORMAT),
        ("set k 0 99999999999999999999 9\r\nflush_all", FORMAT),
        (&format!("set {long} 0 0 9\r\nflush_all"), FORMAT),
        ("cas k 0 0 9\r\nflush_all", FORMAT),
        ("cas k 0 0 9 -1\r\nflush_all", FORMAT),
        ("set k 0 0 1\r\nabc", "CLIENT_ERROR bad data chunk\r\nERROR\r\n"),
        (&format!("add k 0 0 101\r\n{large}"), "SERVER_ERROR object too large for cache\r\n"),
        (&format!("cas k 0 0 101 1 noreply\r\n{large}"), ""),
        ("incr k", "ERROR\r\n"),
        ("incr k -1", "CLIENT_ERROR invalid numeric delta argument\r\n"),
        ("decr k 18446744073709551616", "CLIENT_ERROR invalid numeric delta argument\r\n"),
        ("incr k noreply", ""),
        ("touch k 1.5", EXPIRY),
        ("delete k 5", "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n"),
        ("delete a b c d", "ERROR\r\n"),
        (&format!("delete {long}"), FORMAT),
        ("flush_all now", EXPIRY),
        ("verbosity", "ERROR\r\n"),
        ("stats nonsense", "ERROR\r\n"),
        ("stats cachedump 1", "CLIENT_ERROR bad command line\r\n"),
        ("stats cachedump 64 0", "CLIENT_ERROR Illegal slab id\r\n"),
        ("stats cachedump 2 0", "END\r\n"),
        ("lru_crawler metadump 2,x", FORMAT),
        ("shutdown", "ERROR: shutdown not enabled\r\n"),
        ("lru_crawler crawl all", MANAGE),
        ("cache_memlimit 8", MANAGE),
        ("slabs automove 0 noreply", ""),
    ];
    for (command, error) in cases {
        let replies = transcript(&format!("{command}\r\nmn\r\n"), &[]);
        assert_eq!(replies, format!("{error}MN\r\n"), "{command}");
    }
}

#[test]
fn commands_decode_to_what_they_ask_for() {
    let store = |mode, ttl| Store::new(mode, "a\r\nb".into(), 7, Ttl(ttl));
    let cases = [
        ("set k 7 60 4\r\na\r\nb\r\n", on(b"k", Op::Store(store(Mode::Set, 60)))),
        ("  add  k +7 -1 4 noreply\na\r\nb\r\n", on(b"k", Op::Store(store(Mode::Add, -1)))),
        (
            "cas k 7 0 4 12\r\na\r\nb\r\n",
            on(b"k", Op::Store(Store { cas: Some(Token(12)), ..store(Mode::Set, 0) })),
        ),
        ("delete k 0\r\n", on(b"k", Op::Delete(Delete::default()))),
        ("delete noreply\r\n", on(b"noreply", Op::Delete(Delete::default()))),
        ("touch k 5\r\n", on(b"k", Op::Fetch(Fetch { touch: Some(Ttl(5)), ..Fetch::default() }))),
        ("flush_all noreply\r\n", Action::Flush(Ttl(0))),
        ("flush_all 30 noreply\r\n", Action::Flush(Ttl(30))),
        ("stats cachedump 1 10\r\n", Action::List(10)),
        ("lru_crawler metadump 3,1\r\n", Action::List(usize::MAX)),
        ("stats settings\r\n", Action::Stats(StatsGroup::Settings)),
        ("set k 0 0 101\r\n", on(b"k", Op::Oversized)),
    ];
    for (input, action) in cases {
        assert_eq!(actions(input), [action], "{input}");
    }
}

#[test]
fn a_failed_key_ends_its_retrieval_with_one_error_line() {
    let replies = [hit("1"), NO_NODES, hit("3"), NO_NODES, Reply::NotFound, hit("5")];
    assert_eq!(
        transcript("get a b c d\r\ngets a e\r\n", &replies),
        "VALUE a 5 1\r\n1\r\nSERVER_ERROR no nodes\r\nVALUE e 5 1 9\r\n5\r\nEND\r\n"
    );
}

#[test]
fn noreply_silences_a_failure_of_the_nodes() {
    assert_eq!(
        transcript("set k 0 0 1 noreply\r\nx\r\nincr k 1\r\n", &[NO_NODES, hit("2")]),
        "2\r\n"
    );
}

#[test]
fn nothing_is_run_after_quit_or_an_http_request_line() {
    for first in ["quit", "POST / HTTP/1.1"] {
        let input = format!("{first}\r\nflush_all\r\n");
        assert_eq!(actions(&input), [Action::Close(Reply::Done)]);
        assert_eq!(transcript(&input, &[]), "");
    }
}
