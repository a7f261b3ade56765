//! A link on a connection in memory, whose other end the test plays.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Mutex;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::io::{DuplexStream, duplex};
use tokio::time::advance;

use super::*;
use crate::node::{Address, Command, Listener, Patience, Timing};

const TIMEOUT: Duration = Duration::from_millis(100);

impl Stream for DuplexStream {}

struct OneConnection(Mutex<Option<DuplexStream>>);

impl Dialer for OneConnection {
    fn resolve<'a>(&'a self, _: &'a Address) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
        unreachable!()
    }

    fn connect<'a>(&'a self, _: &'a Endpoint) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async { Ok(Box::new(self.0.lock().unwrap().take().unwrap()) as _) })
    }
}

#[derive(Default)]
struct Failure(RefCell<Option<NodeError>>);

impl Owner for Failure {
    fn timing(&self) -> Timing {
        Timing { timeout: TIMEOUT, keepalive: Duration::from_secs(60) }
    }

    fn timeout(&self) -> Duration {
        TIMEOUT
    }

    fn note_delay(&self, _: Duration) {}

    fn writing(&self) {}

    fn unknown_error(&self, _: &str) {}

    fn failed(&self, error: NodeError) {
        self.0.replace(Some(error));
    }
}

/// The pump, which the test polls by hand, and the node's end of its connection.
fn start<'a>(link: &'a Link, owner: &'a Failure) -> (LocalBoxFuture<'a, ()>, DuplexStream) {
    let (near, far) = duplex(1024);
    let endpoint = Endpoint { host: "node".into(), socket: ([127, 0, 0, 1], 1).into() };
    let dialer = OneConnection(Mutex::new(Some(near)));
    (Box::pin(async move { pump(link, &dialer, &endpoint, owner).await }), far)
}

#[tokio::test(start_paused = true)]
async fn a_listener_that_panics_leaves_nobody_waiting() {
    struct Panics;
    impl Listener for Panics {
        fn answered(self: Rc<Self>, _: u64, _: Answer) {
            panic!("a bug");
        }
    }
    let (link, owner) = (Link::default(), Failure::default());
    let (mut pump, mut node) = start(&link, &owner);
    link.send(Command::Noop, Some(Rc::new(Panics)), 0, Patience::Wait);
    let next = link.ask(Command::Noop);
    assert_eq!((&mut pump).now_or_never(), None);
    node.write_all(b"MN\r\n").await.unwrap();
    pump.await;
    assert_eq!(next.await, Answer::Lost);
    assert!(matches!(owner.0.take(), Some(NodeError::Panicked)));
}

#[tokio::test(start_paused = true)]
async fn a_node_does_not_lag_for_commands_that_a_busy_sidecar_has_yet_to_send() {
    let (link, owner) = (Link::default(), Failure::default());
    let (mut pump, mut node) = start(&link, &owner);
    link.send(Command::Noop, None, 0, Patience::Wait);
    assert_eq!((&mut pump).now_or_never(), None);
    node.write_all(b"MN\r\n").await.unwrap();
    link.send(Command::Noop, None, 0, Patience::Wait);
    for _ in 0..=YIELDS_BEFORE_WRITE {
        advance(TIMEOUT).await;
        assert_eq!((&mut pump).now_or_never(), None);
    }
    assert!(link.awaits_sent_command() && !link.is_lagging());
}

#[tokio::test(start_paused = true)]
async fn a_pump_that_is_dropped_lets_its_listeners_go() {
    struct Waits;
    impl Listener for Waits {
        fn answered(self: Rc<Self>, _: u64, _: Answer) {}
    }
    let (link, owner, listener) = (Link::default(), Failure::default(), Rc::new(Waits));
    link.send(Command::Noop, Some(listener.clone()), 0, Patience::Wait);
    let (pump, _node) = start(&link, &owner);
    assert_eq!(pump.now_or_never(), None);
    assert_eq!(Rc::strong_count(&listener), 1);
}
