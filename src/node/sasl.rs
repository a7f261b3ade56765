//! Recognising a node that was started with `-S`. It speaks only the binary protocol.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Stream;

const HEADER_LEN: usize = 24;
const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const LIST_MECHANISMS: u8 = 0x20;

/// `version`, as long as a binary header. Such a node waits for that many bytes, and then hangs up.
pub const PADDED_VERSION: &[u8; HEADER_LEN] = b"version               \r\n";

/// Whether the node lists its SASL mechanisms. Any other memcached refuses to.
pub async fn is_offered(stream: &mut dyn Stream) -> io::Result<bool> {
    let mut header = [0; HEADER_LEN];
    header[..2].copy_from_slice(&[REQUEST, LIST_MECHANISMS]);
    stream.write_all(&header).await?;
    stream.flush().await?;
    stream.read_exact(&mut header).await?;
    Ok(matches!(header, [RESPONSE, LIST_MECHANISMS, _, _, _, _, 0, 0, ..]))
}
