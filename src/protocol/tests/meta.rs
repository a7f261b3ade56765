use super::*;

#[test]
fn a_bad_meta_command_gets_its_error_even_when_quiet() {
    const NO_E: &str = "flag E is not supported: replicas are ordered by their CAS values";
    let long = "k".repeat(Key::MAX_LEN + 1);
    let cases = [
        (&*format!("mg {long} q"), "bad command line format"),
        ("mg k q Y", "invalid flag"),
        ("mg k q v v", "duplicate flag"),
        ("mg k q \u{e9}", "duplicate flag"),
        ("mg k q Tx", "bad token in command line format"),
        ("mg aw q b", "error decoding key"),
        ("mg ==== q b", "error decoding key"),
        (&format!("mg k q O{}", "1".repeat(32)), "opaque token too long"),
        ("mg k N30 E7", NO_E),
        ("ms k", "bad command line format"),
        ("ms k -1", "bad command line format"),
        (&format!("ms {long} 9\r\nflush_all"), "bad command line format"),
        ("ms k 9 q MX\r\nflush_all", "invalid mode for ms M token"),
        ("ms k 9 q MSS\r\nflush_all", "incorrect length for M token"),
        ("ms k 9 q E7\r\nflush_all", NO_E),
        ("ms k 1 q\r\nab\r\r\n", "bad data chunk\r\nERROR\r\nERROR"),
        ("md k q Y", "invalid or duplicate flag"),
        ("md k I E7", NO_E),
        ("ma k q Dx", "invalid or duplicate flag"),
        ("ma k q MX", "invalid mode for ma M token"),
        ("me", "bad command line format"),
    ];
    for (command, error) in cases {
        let replies = transcript(&format!("{command}\r\nmn\r\n"), &[]);
        assert_eq!(replies, format!("CLIENT_ERROR {error}\r\nMN\r\n"), "{command}");
    }
}

#[test]
fn replies_carry_the_flags_asked_for_in_their_order() {
    let stale = |recache| Reply::Item(Item { stale: true, recache, ttl: None, ..item("") });
    let cases = [
        ("mg k s v Oab t k f c", hit("hi"), "VA 2 s2 Oab t60 kk f5 c9\r\nhi\r\n"),
        ("mg k v h l f", hit("hi"), "VA 2 h0 l0 f5\r\nhi\r\n"),
        ("mg k v C9", hit("hi"), "HD\r\n"),
        ("mg k v C8 q", hit("hi"), "VA 2\r\nhi\r\n"),
        ("mg k s O1 k", Reply::NotFound, "EN O1 kk\r\n"),
        ("mg k v q", Reply::NotFound, ""),
        ("mg k v q", NO_NODES, "SERVER_ERROR no nodes\r\n"),
        ("mg k t", stale(Recache::Won), "HD t-1 X W\r\n"),
        ("mg k", stale(Recache::Taken), "HD Z X\r\n"),
        ("mg YSANCg== k b", hit("hi"), "HD kYSANCg== b\r\n"),
        ("ms k 1 MA c s\r\nx", STORED, "HD c9 s4\r\n"),
        ("ms k 1 q\r\nx", STORED, ""),
        ("ms k 1 q ME c s\r\nx", Reply::NotStored, "NS c0 s1\r\n"),
        ("md k q", Reply::Deleted, ""),
        ("md k q O1 c", Reply::NotFound, "NF O1\r\n"),
        ("ma k v t f", hit("12"), "VA 2 t60\r\n12\r\n"),
        ("ma k q v", hit("12"), ""),
        ("ma k C1 c", Reply::Exists, "EX\r\n"),
        ("me k", hit("hi"), "ME k exp=60 cas=9 size=2\r\n"),
        ("me k", Reply::NotFound, "EN\r\n"),
    ];
    for (command, reply, spelled) in cases {
        assert_eq!(transcript(&format!("{command}\r\n"), &[reply]), spelled, "{command}");
    }
}

#[test]
fn a_base64_key_may_hold_spaces_and_line_ends() {
    assert_eq!(actions("md YSANCg== b\r\n"), [on(b"a \r\n", Op::Delete(Delete::default()))]);
}

#[test]
fn only_an_unconditional_set_that_is_too_large_removes_the_old_value() {
    assert_eq!(actions("ms k 101\r\n"), [on(b"k", Op::Oversized)]);
    for flags in ["ME", "MA", "C5"] {
        let refusal = Action::Answer(Reply::Failed(Failure::TooLarge));
        assert_eq!(actions(format!("ms k 101 {flags}\r\n")), [refusal]);
    }
}
