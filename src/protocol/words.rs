//! The words and numbers that text and meta command lines are made of.

use nom::bytes::complete::{take_till1, take_while};
use nom::character::complete as number;
use nom::combinator::{all_consuming, opt};
use nom::sequence::preceded;
use nom::{IResult, Parser};

use super::Ttl;

/// What is left of a line. Only a space parts words, and a run of spaces counts as one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (rest, word) = word(self.0).ok()?;
        self.0 = rest;
        Some(word)
    }
}

impl<'a> Words<'a> {
    /// All the words, unless there are more than `slots` holds.
    #[inline]
    pub fn fill<'s>(self, slots: &'s mut [&'a [u8]]) -> Option<&'s [&'a [u8]]> {
        let mut count = 0;
        for word in self {
            *slots.get_mut(count)? = word;
            count += 1;
        }
        slots.get(..count)
    }
}

#[inline]
fn word(input: &[u8]) -> IResult<&[u8], &[u8], ()> {
    preceded(take_while(|byte| byte == b' '), take_till1(|byte| byte == b' ')).parse(input)
}

/// What `parser` makes of `word`, if it takes all of it.
#[inline]
pub(super) fn whole<'a, T>(
    parser: impl Parser<&'a [u8], Output = T, Error = ()>,
    word: &'a [u8],
) -> Option<T> {
    all_consuming(parser).parse(word).ok().map(|(_, value)| value)
}

#[inline]
pub(super) fn unsigned(word: &[u8]) -> Option<u64> {
    whole(preceded(opt(number::char('+')), number::u64), word)
}

/// A client's flags. memcached reads 64 bits and keeps the low 32.
#[inline]
pub(super) fn flags(word: &[u8]) -> Option<u32> {
    unsigned(word).map(|flags| flags as u32)
}

/// An expiry. memcached reads 64 bits and keeps the low 32, signed.
#[inline]
pub(super) fn ttl(word: &[u8]) -> Option<Ttl> {
    whole(number::i64, word).map(|seconds| Ttl((seconds as i32).into()))
}

/// The length of a data block, which with its line end must fit a C `int`.
#[inline]
pub(super) fn length(word: &[u8]) -> Option<usize> {
    unsigned(word).filter(|&length| length <= i32::MAX as u64 - 2).map(|length| length as usize)
}
