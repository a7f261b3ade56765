//! Connections that each wait for their replies before they send more.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

pub type Connection = BufReader<TcpStream>;

/// What one connection says.
pub trait Talk {
    /// Sends some commands, and checks their replies.
    async fn exchange(&mut self, connection: &mut Connection) -> Exchange;
}

pub struct Exchange {
    pub keys: usize,
    /// How many of the keys were written.
    pub writes: usize,
    pub round_trip: Duration,
}

#[derive(Default)]
pub struct Served {
    pub keys: usize,
    pub writes: usize,
    /// Round trips, ascending.
    times: Vec<Duration>,
}

impl Served {
    pub fn percentile(&self, percent: usize) -> Duration {
        self.times[self.times.len() * percent / 100]
    }

    fn add(&mut self, exchange: Exchange) {
        self.keys += exchange.keys;
        self.writes += exchange.writes;
        self.times.push(exchange.round_trip);
    }
}

/// Each talker gets a connection. `going` is given the time since all of those were made.
pub fn run(
    address: SocketAddr,
    talkers: impl Iterator<Item = impl Talk + 'static>,
    going: impl Fn(Duration) -> bool + 'static,
) -> Served {
    let going = Rc::new(going);
    let served = Rc::new(RefCell::new(Served::default()));
    tokio::runtime::LocalRuntime::new().unwrap().block_on(async {
        let mut connected = Vec::new();
        for talker in talkers {
            let stream = TcpStream::connect(address).await.unwrap();
            stream.set_nodelay(true).unwrap();
            connected.push((talker, BufReader::with_capacity(1024, stream)));
        }
        let started = Instant::now();
        let mut tasks = JoinSet::new();
        for (mut talker, mut connection) in connected {
            let going = going.clone();
            let served = served.clone();
            tasks.spawn_local(async move {
                while going(started.elapsed()) {
                    let exchange = talker.exchange(&mut connection).await;
                    served.borrow_mut().add(exchange);
                }
            });
        }
        tasks.join_all().await;
    });
    let mut served = served.take();
    served.times.sort_unstable();
    served
}
