//! A text protocol client that records what it sees.

use std::cell::{Cell, RefCell};
use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::time::{Instant, timeout};
use tracing::debug;

use crate::history::{Call, Data, Input, Moment, Outcome};
use crate::process::{Life, Process};

/// Longer than any pause.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Recorder {
    origin: Instant,
    order: Cell<u64>,
    pub calls: RefCell<Vec<Call>>,
}

impl Recorder {
    pub fn new(origin: Instant) -> Self {
        Self { origin, order: Cell::new(0), calls: RefCell::default() }
    }

    pub fn now(&self) -> Moment {
        Moment { time: self.origin.elapsed(), order: self.order.replace(self.order.get() + 1) }
    }

    /// Sends the commands in one write, on a connection of their own.
    pub async fn exchange(&self, process: &Process, commands: Vec<(String, Input)>) -> Vec<Call> {
        let mut stream = BufReader::with_capacity(512, process.connect());
        let (connection, pauses) = (self.now().order, process.pauses());
        let starts: Vec<Moment> = commands.iter().map(|_| self.now()).collect();
        let text: String = commands.iter().map(|(key, input)| encode(key, input)).collect();
        // If this fails, so does the read that follows.
        let _ = stream.write_all(text.as_bytes()).await;

        let mut calls = Vec::new();
        for ((key, input), start) in commands.into_iter().zip(starts) {
            let outcome = match timeout(PATIENCE, read_reply(&mut stream, &key, &input)).await {
                Ok(Ok(outcome)) => outcome,
                Ok(Err(_)) if process.life() == Life::Killed => Outcome::Killed,
                Ok(Err(error)) => Outcome::Garbled(error.to_string()),
                Err(_) => Outcome::Garbled("no reply".into()),
            };
            let (end, sidecar, paused) = (self.now(), process.number, process.pauses() != pauses);
            let call = Call { key, input, outcome, start, end, sidecar, connection, paused };
            debug!("{call}");
            calls.push(call);
        }
        self.calls.borrow_mut().extend_from_slice(&calls);
        calls
    }
}

fn encode(key: &str, input: &Input) -> String {
    let store = |verb: &str, Data { value, flags }: &Data, ttl: &u32, token: &str| {
        format!("{verb} {key} {flags} {ttl} {}{token}\r\n{value}\r\n", value.len())
    };
    match input {
        Input::Get => format!("get {key}\r\n"),
        Input::Gets => format!("gets {key}\r\n"),
        Input::Set(data, ttl) => store("set", data, ttl, ""),
        Input::Add(data, ttl) => store("add", data, ttl, ""),
        Input::Replace(data, ttl) => store("replace", data, ttl, ""),
        Input::Cas(data, ttl, token) => store("cas", data, ttl, &format!(" {token}")),
        Input::Append(tail) => store("append", &Data { value: tail.clone(), flags: 0 }, &0, ""),
        Input::Incr => format!("incr {key} 1\r\n"),
        Input::Delete => format!("delete {key}\r\n"),
        Input::Touch(ttl) => format!("touch {key} {ttl}\r\n"),
        Input::Flush => "flush_all\r\n".into(),
    }
}

type Stream = BufReader<DuplexStream>;

async fn read_line(stream: &mut Stream) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line).await?;
    Ok(line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.into())
}

async fn read_reply(stream: &mut Stream, key: &str, input: &Input) -> io::Result<Outcome> {
    let line = read_line(stream).await?;
    let is_read = matches!(input, Input::Get | Input::Gets);
    let success = match input {
        Input::Delete => "DELETED",
        Input::Touch(_) => "TOUCHED",
        Input::Flush => "OK",
        _ => "STORED",
    };
    Ok(match line.split(' ').collect::<Vec<_>>()[..] {
        ["VALUE", name, flags, size, ref token @ ..] if is_read && name == key => {
            let (value, end) = (read_line(stream).await?, read_line(stream).await?);
            let token = token.first().and_then(|token| token.parse().ok());
            let whole = end == "END"
                && size.parse() == Ok(value.len())
                && token.is_some() == (*input == Input::Gets);
            match flags.parse() {
                Ok(flags) if whole => Outcome::Hit(Data { value, flags }, token),
                _ => Outcome::Garbled(format!("{line} {value} {end}")),
            }
        }
        ["END"] if is_read => Outcome::Missing,
        [word] if word == success => Outcome::Done,
        ["NOT_FOUND"] if !is_read => Outcome::Missing,
        ["NOT_STORED"] => Outcome::NotStored,
        ["EXISTS"] => Outcome::Exists,
        ["SERVER_ERROR", ..] => Outcome::Error(line),
        ["CLIENT_ERROR", "cannot", "increment", ..] => Outcome::NotANumber,
        _ => line.parse().map_or(Outcome::Garbled(line), Outcome::Number),
    })
}
