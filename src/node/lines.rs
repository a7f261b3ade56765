//! A connection of its own to a node, on which long answers are read line by line.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use super::{Dialer, Endpoint, NodeError, Stream};

const SILENCE: Duration = Duration::from_secs(10);
const MAX_LINE: usize = 4096;
const READ_SIZE: usize = 64 * 1024;
const ASK_FOR_END_AFTER: Duration = Duration::from_millis(200);

pub struct Lines {
    stream: Box<dyn Stream>,
    input: BytesMut,
    /// How long the node may say nothing.
    pub silence: Duration,
}

impl Lines {
    pub async fn connect(dialer: &dyn Dialer, endpoint: &Endpoint) -> Result<Self, NodeError> {
        let stream = within(SILENCE, dialer.connect(endpoint)).await?;
        Ok(Self { stream, input: BytesMut::new(), silence: SILENCE })
    }

    pub async fn send(&mut self, command: &str) -> Result<(), NodeError> {
        within(SILENCE, self.stream.write_all(format!("{command}\r\n").as_bytes())).await?;
        within(SILENCE, self.stream.flush()).await
    }

    pub async fn next(&mut self) -> Result<BytesMut, NodeError> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.input) {
                return Ok(self.input.split_to(end + 1));
            }
            if self.input.len() > MAX_LINE {
                return Err(NodeError::unexpected(&self.input));
            }
            self.input.reserve(READ_SIZE);
            tokio::task::yield_now().await;
            if within(self.silence, self.stream.read_buf(&mut self.input)).await? == 0 {
                return Err(NodeError::Closed);
            }
        }
    }

    /// The server takes the next command only when its list is over, so the answer to that marks
    /// the end. It drops one that arrives together with the request for the list.
    pub async fn next_or_version(&mut self) -> Result<BytesMut, NodeError> {
        let began = Instant::now();
        while began.elapsed() < self.silence {
            match timeout(ASK_FOR_END_AFTER, self.next()).await {
                Ok(line) => return line,
                Err(_) => self.send("version").await?,
            }
        }
        Err(NodeError::Timeout(self.silence))
    }
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T, NodeError> {
    Ok(timeout(limit, step).await.map_err(|_| NodeError::Timeout(limit))??)
}
