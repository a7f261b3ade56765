//! ElastiCache's auto discovery, which needs no credentials: `config get cluster`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::Poll;
use crate::node::{Address, Dialer, Endpoint, Member};

/// For each of the endpoint's addresses.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REPLY: u64 = 1 << 20;
/// The endpoint leads to any one node, and that may lag behind the others. But a cluster that is
/// made anew counts from 1 again, so an older version is believed once it has come this often.
const OLDER_ANSWERS: u32 = 3;

pub struct ConfigEndpoint {
    address: Address,
    dialer: Arc<dyn Dialer>,
    version: u64,
    older_answers: u32,
}

type Versioned = (u64, Vec<Member>);

impl ConfigEndpoint {
    pub fn new(address: Address, dialer: Arc<dyn Dialer>) -> Self {
        Self { address, dialer, version: 0, older_answers: 0 }
    }

    async fn ask_any(&self) -> io::Result<Versioned> {
        let mut outcome = Err(io::Error::other("its name has no address"));
        for endpoint in self.dialer.resolve(&self.address).await? {
            outcome = timeout(TIMEOUT, self.ask(&endpoint))
                .await
                .unwrap_or_else(|_| Err(io::Error::other(format!("no answer in {TIMEOUT:?}"))));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn ask(&self, endpoint: &Endpoint) -> io::Result<Versioned> {
        let mut stream = self.dialer.connect(endpoint).await?;
        stream.write_all(b"config get cluster\r\n").await?;
        stream.flush().await?;
        read_reply(stream).await
    }

    fn accept(&mut self, version: u64) -> Result<(), String> {
        self.older_answers += 1;
        if version < self.version && self.older_answers < OLDER_ANSWERS {
            return Err(format!("it gave version {version} of its list after {}", self.version));
        }
        (self.version, self.older_answers) = (version, 0);
        Ok(())
    }
}

impl Poll for ConfigEndpoint {
    async fn members(&mut self) -> Result<Vec<Member>, String> {
        let (version, members) = self.ask_any().await.map_err(|error| error.to_string())?;
        self.accept(version).map(|()| members)
    }
}

/// Goes by lines and not by the declared length, which servers count in different ways.
async fn read_reply(stream: impl AsyncRead + Unpin) -> io::Result<Versioned> {
    let mut lines = BufReader::new(stream.take(MAX_REPLY)).lines();
    let mut next = async || {
        lines
            .next_line()
            .await?
            .ok_or_else(|| io::Error::other("its reply is cut short or too long"))
    };
    let unexpected = |text: &str, what: &str| {
        let text: String = text.chars().take(100).collect();
        io::Error::other(format!("it answered {text:?}, which is not {what}"))
    };
    let head = next().await?;
    if !head.starts_with("CONFIG cluster ") {
        return Err(unexpected(
            &head,
            "a cluster's configuration; is this a configuration endpoint?",
        ));
    }
    let version = next().await?;
    let version = version.trim().parse().map_err(|_| unexpected(&version, "a version number"))?;
    let mut members = Vec::new();
    loop {
        let line = next().await?;
        if line == "END" {
            return Ok((version, members));
        }
        for entry in line.split_ascii_whitespace() {
            members.push(member(entry).ok_or_else(|| unexpected(entry, "host|ip|port"))?);
        }
    }
}

/// Named for its host, since the IP address may change.
fn member(entry: &str) -> Option<Member> {
    let [host, ip, port] = entry.split('|').collect::<Vec<_>>()[..] else { return None };
    let address = Address::new(if host.is_empty() { ip } else { host }, port.parse().ok()?).ok()?;
    let ip = if ip.is_empty() { None } else { Some(ip.parse().ok()?) };
    Some(Address { ip, ..address }.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::TcpDialer;

    #[tokio::test]
    async fn a_reply_reads_the_same_with_either_line_ending() {
        for end in ["\n", "\r\n"] {
            let body = format!("12{end}A.test|10.0.0.1|1 b.test||2 |::1|3{end}");
            let reply = format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len());
            let (version, members) = read_reply(reply.as_bytes()).await.unwrap();
            let seen = Vec::from_iter(members.iter().map(|m| (&*m.name, m.address.ip)));
            let ip = |text: &str| text.parse().ok();
            assert_eq!(version, 12);
            assert_eq!(
                seen,
                [("a.test:1", ip("10.0.0.1")), ("b.test:2", None), ("[::1]:3", ip("::1"))]
            );
        }
    }

    #[tokio::test]
    async fn a_damaged_reply_gives_no_partial_list() {
        let after_one_node = |rest: &str| format!("CONFIG cluster 0 9\r\n1\na||1 {rest}");
        for (reply, why) in [
            ("ERROR\r\n".into(), "is this a configuration endpoint?"),
            ("CONFIG cluster 0 9\r\na||1\n\r\nEND\r\n".into(), "a version number"),
            (after_one_node("b||2"), "cut short"),
            (after_one_node(&" ".repeat(2 << 20)) + "\nEND\r\n", "too long"),
            (after_one_node("b|2\n\r\nEND\r\n"), "host|ip|port"),
            (after_one_node("b|x|2\n\r\nEND\r\n"), "host|ip|port"),
            (after_one_node("b||0\n\r\nEND\r\n"), "host|ip|port"),
            (after_one_node("<b>||2\n\r\nEND\r\n"), "host|ip|port"),
        ] {
            let error = read_reply(reply.as_bytes()).await.unwrap_err().to_string();
            assert!(error.contains(why), "{error}");
        }
    }

    #[test]
    fn an_older_version_is_believed_only_when_it_persists() {
        let mut source = ConfigEndpoint::new(Address::loopback(1), Arc::new(TcpDialer::default()));
        let taken = [5, 4, 5, 1, 1, 1, 1].map(|version| source.accept(version).is_ok());
        assert_eq!(taken, [true, false, true, false, false, true, true]);
    }
}
