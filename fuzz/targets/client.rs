//! A client's bytes, in any protocol. How they are split must not change the requests, the
//! limits must hold, and every reply must be one that can be spelled.
#![no_main]

use bytes::{Buf, Bytes, BytesMut};
use libfuzzer_sys::fuzz_target;
use memquorum::protocol::{
    Action, Decoder, Encoder, Failure, Item, Op, Output, Recache, Reply, Request, Token,
};

const MAX_VALUE: usize = 64;
/// As in memcached, a longer line is answered if it comes whole and closes the connection if not.
const MAX_UNFINISHED_LINE: usize = 2048;

fn decode(input: &[u8], piece: usize) -> Vec<Request> {
    let (mut decoder, mut buffer, mut requests) = (Decoder::default(), BytesMut::new(), Vec::new());
    decoder.set_max_value(MAX_VALUE);
    for chunk in input.chunks(piece) {
        buffer.extend_from_slice(chunk);
        while let Some(request) = decoder.decode(&mut buffer) {
            requests.push(request);
        }
        assert!(buffer.capacity() <= 4 * input.len() + 8, "room was reserved on a client's word");
    }
    requests
}

fn reply(choice: usize) -> Reply {
    let (value, token) = (Bytes::from_static(b"12"), Token(7));
    let item =
        Item { value, flags: 1, token, stale: true, recache: Recache::Won, ..Item::default() };
    match choice % 7 {
        0 => Reply::Item(item),
        1 => Reply::Stored { token, size: 2 },
        2 => Reply::NotStored,
        3 => Reply::Exists,
        4 => Reply::NotFound,
        5 => Reply::Deleted,
        _ => Reply::Failed(Failure::Server("no nodes")),
    }
}

fuzz_target!(|data: &[u8]| {
    let [piece, input @ ..] = data else { return };
    let requests = decode(input, usize::MAX);
    if input.len() <= MAX_UNFINISHED_LINE {
        assert_eq!(decode(input, usize::from(*piece) + 1), requests);
    }

    let (mut encoder, mut out) = (Encoder::default(), Output::default());
    for (index, Request { action, style }) in requests.iter().enumerate() {
        let outcome = reply(usize::from(*piece) + index);
        match action {
            Action::Item(key, op) => {
                assert!(!matches!(op, Op::Store(store) if store.value.len() > MAX_VALUE));
                encoder.encode(style, Some(key), &outcome, &mut out);
            }
            Action::Answer(reply) => encoder.encode(style, None, reply, &mut out),
            Action::Close(reply) => {
                assert_eq!(index + 1, requests.len(), "a request follows the close");
                encoder.encode(style, None, reply, &mut out);
            }
            Action::Flush(_) | Action::DescribeCluster | Action::Stats(_) | Action::List(_) => {
                encoder.encode(style, None, &Reply::Done, &mut out);
            }
        }
    }

    let mut replies = out.copy_to_bytes(out.remaining());
    if input.first() == Some(&0x80) {
        while !replies.is_empty() {
            assert_eq!(replies[0], 0x81, "a packet's length is wrong");
            replies.advance(24 + (&replies[8..]).get_u32() as usize);
        }
    } else {
        assert!(replies.is_empty() || replies.ends_with(b"\r\n"));
    }
});
