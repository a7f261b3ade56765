//! The encodings as a connection sees them: bytes in, bytes out.

mod binary;
mod framing;
mod meta;
mod text;

use bytes::{Buf, Bytes, BytesMut};

use super::*;

const MAX_VALUE: usize = 100;

fn decoder() -> Decoder {
    let mut decoder = Decoder::default();
    decoder.set_max_value(MAX_VALUE);
    decoder
}

fn drain(decoder: &mut Decoder, buffer: &mut BytesMut) -> Vec<Request> {
    std::iter::from_fn(|| decoder.decode(buffer)).collect()
}

fn decode(input: impl AsRef<[u8]>) -> Vec<Request> {
    drain(&mut decoder(), &mut input.as_ref().into())
}

fn actions(input: impl AsRef<[u8]>) -> Vec<Action> {
    decode(input).into_iter().map(|request| request.action).collect()
}

/// What the client reads if the engine gives `replies`, in order.
fn exchange(input: impl AsRef<[u8]>, replies: &[Reply]) -> Vec<u8> {
    let (mut encoder, mut out, mut replies) =
        (Encoder::default(), Output::default(), replies.iter());
    for Request { action, style } in decode(input) {
        let (key, reply) = match &action {
            Action::Answer(reply) | Action::Close(reply) => (None, reply),
            Action::Item(key, _) => (Some(key), replies.next().expect("a reply for the request")),
            _ => (None, replies.next().expect("a reply for the request")),
        };
        encoder.encode(&style, key, reply, &mut out);
    }
    assert_eq!(replies.next(), None, "a request never reached the engine");
    out.copy_to_bytes(out.remaining()).to_vec()
}

fn transcript(input: &str, replies: &[Reply]) -> String {
    String::from_utf8(exchange(input, replies)).unwrap()
}

fn on(key: &[u8], op: Op) -> Action {
    Action::Item(Key::new(key).unwrap(), op)
}

fn item(value: &'static str) -> Item {
    let (value, token) = (Bytes::from(value), Token(9));
    Item { value, flags: 5, token, ttl: Some(60), ..Item::default() }
}

fn hit(value: &'static str) -> Reply {
    Reply::Item(item(value))
}

const STORED: Reply = Reply::Stored { token: Token(9), size: 4 };
const NO_NODES: Reply = Reply::Failed(Failure::Server("no nodes"));
