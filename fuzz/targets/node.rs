//! A node's bytes. How they are split must not change the answers.
#![no_main]

use bytes::BytesMut;
use libfuzzer_sys::fuzz_target;
use memquorum::node::{AnswerParser, Parsed};

/// The answers, and whether an error followed them.
fn parse(input: &[u8], piece: usize) -> (Vec<Parsed>, bool) {
    let (mut parser, mut buffer, mut answers) =
        (AnswerParser::default(), BytesMut::new(), Vec::new());
    for chunk in input.chunks(piece) {
        buffer.extend_from_slice(chunk);
        loop {
            match parser.parse(&mut buffer) {
                Ok(Some(answer)) => answers.push(answer),
                Ok(None) => break,
                Err(error) => {
                    assert!(!error.to_string().contains(char::is_control), "unfit for a log");
                    return (answers, true);
                }
            }
        }
    }
    (answers, false)
}

fuzz_target!(|data: &[u8]| {
    let [piece, input @ ..] = data else { return };
    assert_eq!(parse(input, usize::from(*piece) + 1), parse(input, usize::MAX));
});
