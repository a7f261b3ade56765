use super::*;

const NOOP: u8 = 0x0a;

fn header(opcode: u8, extras: u8, key: u16, body: u32) -> Vec<u8> {
    let fields: [&[u8]; 6] = [
        &[0x80, opcode],
        &key.to_be_bytes(),
        &[extras, 0, 0, 0],
        &body.to_be_bytes(),
        b"opaq",
        &[0; 8],
    ];
    fields.concat()
}

pub fn packet(opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Vec<u8> {
    let body = [extras, key, value].concat();
    [header(opcode, extras.len() as u8, key.len() as u16, body.len() as u32), body].concat()
}

/// The opcode and status of each reply to `request` and a no-op behind it.
fn statuses(request: &[u8], replies: &[Reply]) -> Vec<(u8, u8)> {
    let bytes = exchange([request, &packet(NOOP, b"", b"", b"")].concat(), replies);
    let (mut rest, mut found) = (&bytes[..], Vec::new());
    while !rest.is_empty() {
        assert_eq!((rest[0], &rest[12..16]), (0x81, &b"opaq"[..]));
        found.push((rest[1], rest[7]));
        rest = &rest[24 + (&rest[8..]).get_u32() as usize..];
    }
    found
}

#[test]
fn a_malformed_packet_gets_an_error_and_closes_the_connection() {
    let cases = [
        ("a key longer than the body", header(0x00, 0, 5, 4), 0x81),
        ("extras longer than the body", header(0x01, 8, 1, 8), 0x81),
        ("a huge body", header(0x01, 8, 1, u32::MAX), 0x04),
        ("a long key", packet(0x00, b"", &[b'k'; 251], b""), 0x04),
        ("no key", packet(0x00, b"", b"", b""), 0x04),
        ("a get with a value", packet(0x00, b"", b"k", b"v"), 0x04),
        ("a set without extras", packet(0x01, b"", b"k", b"v"), 0x04),
        ("an append with extras", packet(0x0e, &[0; 8], b"k", b"v"), 0x04),
        ("a quiet incr with short extras", packet(0x15, &[0; 19], b"k", b""), 0x04),
        ("a touch with long extras", packet(0x1c, &[0; 5], b"k", b""), 0x04),
        ("a flush with a key", packet(0x08, b"", b"k", b""), 0x04),
    ];
    for (what, request, status) in cases {
        assert_eq!(statuses(&request, &[]), [(request[1], status)], "{what}");
        assert!(matches!(actions(&request)[..], [Action::Close(_)]), "{what}");
    }
}

#[test]
fn a_wrong_magic_byte_closes_the_connection_without_a_word() {
    let mut input = [packet(NOOP, b"", b"", b""), packet(0x08, b"", b"", b"")].concat();
    input[24] = 0x81;
    assert_eq!(statuses(&input, &[]), [(NOOP, 0)]);
}

#[test]
fn a_refused_body_is_skipped() {
    let cases = [
        ("an unknown opcode", packet(0x7f, b"extras", b"key", b"value"), 0x81),
        ("SASL mechanisms", packet(0x20, b"", b"", b""), 0x81),
        ("SASL credentials", packet(0x21, b"", b"PLAIN", b"\0user\0secret"), 0x81),
        ("a large quiet add", packet(0x12, &[0; 8], b"k", &[0x80; MAX_VALUE + 1]), 0x03),
        ("unknown stats", packet(0x10, b"", b"nonsense", b""), 0x01),
    ];
    for (what, request, status) in cases {
        assert_eq!(statuses(&request, &[]), [(request[1], status), (NOOP, 0)], "{what}");
    }
}

#[test]
fn a_quiet_command_reports_a_failure_of_the_nodes() {
    for request in [packet(0x0d, b"", b"k", b""), packet(0x11, &[0; 8], b"k", b"v")] {
        assert_eq!(statuses(&request, &[NO_NODES]), [(request[1], 0x84), (NOOP, 0)]);
    }
}

#[test]
fn a_hit_holds_the_token_flags_key_and_value() {
    let reply = exchange(packet(0x0c, b"", b"a \r\n", b""), &[hit("hi")]);
    assert_eq!(
        reply,
        b"\x81\x0c\0\x04\x04\0\0\0\0\0\0\x0aopaq\0\0\0\0\0\0\0\x09\0\0\0\x05a \r\nhi"
    );
}
