//! An error with what caused it, on one line.

use std::error::Error;

/// The HTTP client's own errors say only "client error (Connect)", and leave the rest to a source.
pub fn describe(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        text = format!("{text}: {cause}");
    }
    text
}
