use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::binary::packet;
use super::*;

fn decode_in_pieces<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Request> {
    let (mut decoder, mut buffer, mut requests) = (decoder(), BytesMut::new(), Vec::new());
    for piece in pieces {
        buffer.extend_from_slice(piece);
        requests.extend(drain(&mut decoder, &mut buffer));
    }
    requests
}

fn lines() -> Vec<Vec<u8>> {
    let large = format!("set k 0 0 101\r\n{}\r\n", "\n".repeat(101));
    let lines = [
        "get a\r\n",
        "gets  a bb   ccc \n",
        "gat 10 a b\r\n",
        "set k 1 2 4\r\na\r\nb\r\n",
        "cas k 1 2 0 3 noreply\r\n\r\n",
        "add k x 0 3\r\nmn\n\r\n",
        "set k 0 0 1\r\ntoo long\r\n",
        &large,
        "incr k 1\r\n",
        "mg aw== b v k Oab N30\r\n",
        "ms k 2 T5 q\r\nhi\r\n",
        "ms k 2 Y\r\nhi\r\n",
        "\r\n",
    ];
    lines.map(Vec::from).into()
}

fn packets() -> Vec<Vec<u8>> {
    vec![
        packet(0x0d, b"", b"key", b""),
        packet(0x01, &[1; 8], b"key", b"value"),
        packet(0x19, b"", b"key", b""),
        packet(0x01, &[1; 8], b"key", &[0x80; MAX_VALUE + 1]),
        packet(0x05, &[2; 20], b"key", b""),
        packet(0x7f, b"x", b"y", b"z"),
        packet(0x0a, b"", b"", b""),
    ]
}

#[test]
fn every_split_of_the_input_gives_the_same_requests() {
    for seed in 0..200 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let commands = if seed % 2 == 0 { lines() } else { packets() };
        let mut input: Vec<u8> = commands.sample(&mut rng, 5).flatten().copied().collect();
        for _ in 0..rng.random_range(0..3) {
            let at = rng.random_range(0..input.len());
            input[at] = *b"\0\x01 \r\n9\x80\xff".choose(&mut rng).unwrap();
        }
        let whole = decode(&input);
        for at in 0..input.len() {
            assert_eq!(
                decode_in_pieces([&input[..at], &input[at..]]),
                whole,
                "seed {seed} at {at}"
            );
        }
        assert_eq!(decode_in_pieces(input.chunks(1)), whole, "seed {seed}");
    }
}

#[test]
fn a_get_of_fifty_thousand_of_the_longest_keys_is_one_request_per_key() {
    let keys: Vec<String> = (0..50_000).map(|n| format!("{n:0250}")).collect();
    let line = format!("get {}\r\n", keys.join(" "));
    let fetches = keys.iter().map(|key| on(key.as_bytes(), Op::Fetch(Fetch::default())));
    let decoded = decode_in_pieces(line.as_bytes().chunks(1460)).into_iter();
    assert!(decoded.map(|request| request.action).eq(fetches.chain([Action::Answer(Reply::Done)])));
}

#[test]
fn a_line_past_its_limit_closes_the_connection() {
    const RETRIEVAL: usize = 16 << 20;
    let (refusal, format) =
        ("CLIENT_ERROR line too long\r\n", "CLIENT_ERROR bad command line format\r\n");
    for (start, length, end, reply, closes) in [
        ("delete ", 2048, "", "", false),
        ("delete ", 2049, "", "", true),
        ("delete ", 16_383, "\n", format, false),
        ("delete ", 16_384, "\nmn\n", "", true),
        ("gat 0 ", RETRIEVAL - 1, "", "", false),
        ("gat 0 ", RETRIEVAL - 1, "\n", format, false),
        ("gat 0 ", RETRIEVAL, "", refusal, true),
        ("gat 0 ", RETRIEVAL, "\nmn\n", refusal, true),
    ] {
        let input = [start, &"k".repeat(length - start.len()), end].concat();
        assert_eq!(transcript(&input, &[]), reply, "{start}{length}");
        assert_eq!(matches!(actions(&input)[..], [Action::Close(_)]), closes, "{start}{length}");
    }
}

#[test]
fn a_declared_length_reserves_nothing_and_an_oversized_value_is_not_kept() {
    for (length, kept) in [(1_000_000, 1000), (2_000_000_000, 0)] {
        let (mut decoder, mut buffer) = (Decoder::default(), BytesMut::with_capacity(2000));
        buffer.extend_from_slice(format!("set k 0 0 {length}\r\n").as_bytes());
        buffer.extend_from_slice(&[b'x'; 1000]);
        drain(&mut decoder, &mut buffer);
        assert_eq!(buffer.len(), kept);
        assert!(buffer.capacity() <= 2000);
        assert!(!decoder.is_idle());
    }
}

#[test]
fn a_value_that_is_refused_half_way_is_skipped_and_only_a_set_removes_the_old_one() {
    let refusal = || Action::Answer(Reply::Failed(Failure::OutOfMemory));
    for (head, expected) in [
        ("set k 0 0 4", on(b"k", Op::Oversized)),
        ("ms k 4", on(b"k", Op::Oversized)),
        ("add k 0 0 4", refusal()),
        ("cas k 0 0 4 1", refusal()),
    ] {
        for received in 0..6 {
            let (before, after) = "abcd\r\n".split_at(received);
            let mut decoder = decoder();
            let mut buffer = BytesMut::from(&*format!("{head}\r\n{before}"));
            assert_eq!(drain(&mut decoder, &mut buffer), []);
            assert_eq!(decoder.awaited(), Some(6));
            assert_eq!(decoder.refuse_unfinished(&mut buffer).action, expected);
            buffer.extend_from_slice(format!("{after}mn\r\n").as_bytes());
            assert_eq!(drain(&mut decoder, &mut buffer), decode("mn\r\n"));
        }
    }
}
