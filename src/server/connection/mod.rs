//! One client: bytes in, requests started in order, replies out in order.

mod memory;

use std::cell::RefCell;
use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Buf;
use tokio::io::{AsyncRead, AsyncWrite};
use tracing::info;

use super::Worker;
use super::account::Account;
use super::client::{Client, Ending, Progress};
use super::cluster::describe_cluster;
use super::hold::Hold;
use super::input::Input;
use super::order::Access;
use super::pipeline::{Pipeline, Slot, State, UNSENT_LIMIT, cost_of_request};
use super::stall::StallWatch;
use crate::clock::Timestamp;
use crate::hot::Pace;
use crate::listing::{Listing, STALLED};
use crate::metrics::{Command, Event, Meter};
use crate::node::flush_output;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::protocol::{Action, Encoder, Key, Op, Output, Reply, Request, Style};
use crate::routing::Lanes;

/// Replies to requests that came together leave together, up to this much.
const HELD_BACK: usize = 32 * 1024;
/// Passes that one poll may make before other connections get their turn.
const PASSES: usize = 16;

pub struct Connection<'a, S> {
    worker: &'a Worker,
    stream: S,
    address: Box<str>,
    own_address: Option<SocketAddr>,
    has_logged_in: bool,
    input: Input,
    output: Output,
    encoder: Encoder,
    pipeline: Rc<RefCell<Pipeline>>,
    /// Decoded, and waiting for an earlier request.
    next: Option<Box<Request>>,
    /// That request takes the place of one that was refused for lack of memory.
    is_next_refused: bool,
    /// That request is a flush, and the other connections have been told of it.
    expects_flush: bool,
    /// The keys that are being listed, which come before any later request.
    listing: Option<Box<(Listing, Style)>>,
    intake: Intake,
    /// The socket has failed. The writes that had come by then are still carried out, since a
    /// client may send an unlock and leave without waiting.
    broken: bool,
    hold: Hold,
    /// The last pass needed more from the client, and nothing had come.
    is_starved: bool,
    /// The last pass had more for the client than the socket would take.
    is_clogged: bool,
    stall: StallWatch,
}

#[derive(Clone, Copy, PartialEq)]
enum Intake {
    Open,
    /// The sidecar is stopping, and has read what had come by then.
    Draining,
    /// The next sidecar is to go on from the first point between two requests.
    Pausing,
    /// Nothing more is read, but what has been is served.
    Ended,
    /// Nothing more is served.
    Closed,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Connection<'a, S> {
    pub fn new(worker: &'a Worker, stream: S, client: Client) -> Self {
        let Client { address, own_address, progress, .. } = client;
        worker.context.meter.count(Event::ConnectionOpened);
        let mut pipeline = Pipeline::new(Account::new(worker.budget.clone(), worker.share.clone()));
        pipeline.order.locks = progress.locks;
        Self {
            worker,
            stream,
            address,
            own_address,
            has_logged_in: progress.has_logged_in,
            input: Input::new(progress.position, progress.unread),
            output: Output::default(),
            encoder: Encoder::default(),
            pipeline: Rc::new(RefCell::new(pipeline)),
            next: None,
            is_next_refused: false,
            expects_flush: false,
            listing: None,
            intake: Intake::Open,
            broken: false,
            hold: Hold::default(),
            is_starved: false,
            is_clogged: false,
            stall: StallWatch::default(),
        }
    }

    /// Ends with the connection's progress if that is to be handed over.
    pub fn poll(&mut self, cx: &mut Context<'_>, ending: Option<Ending>) -> Poll<Option<Progress>> {
        if ending == Some(Ending::HandOver) && self.intake == Intake::Open {
            self.intake = Intake::Pausing;
        }
        let draining = ending == Some(Ending::Close);
        self.pipeline.borrow_mut().waker = None;
        let mut passes = 0;
        while self.pass(cx, draining).unwrap_or_else(|error| self.break_off(&error)) {
            passes += 1;
            if passes == PASSES {
                cx.waker().wake_by_ref();
                break;
            }
        }
        let is_idle =
            self.pipeline.borrow().slots.is_empty() && self.output.is_empty() && !self.is_clogged;
        if is_idle && self.next.is_none() && self.intake == Intake::Closed {
            return Poll::Ready(None);
        }
        if is_idle
            && self.has_paused()
            && self.listing.is_none()
            && let Some((position, unread)) = self.input.remainder()
        {
            let (locks, has_logged_in) = (self.pipeline.borrow().order.locks, self.has_logged_in);
            return Poll::Ready(Some(Progress { position, unread, locks, has_logged_in }));
        }
        self.settle_memory(cx);
        let pipeline = &mut *self.pipeline.borrow_mut();
        if !pipeline.slots.is_empty() {
            pipeline.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    /// Whether all further requests are for the next sidecar.
    #[inline]
    fn has_paused(&self) -> bool {
        self.intake == Intake::Pausing
            && self.next.is_none()
            && self.input.decoder.position().is_some()
    }

    #[cold]
    fn break_off(&mut self, error: &io::Error) -> bool {
        tracing::debug!(%error, "client connection broke");
        (self.broken, self.listing) = (true, None);
        if self.intake != Intake::Closed {
            self.intake = Intake::Ended;
        }
        true
    }

    /// Does all that can be done now, and tells whether that made more possible.
    fn pass(&mut self, cx: &mut Context<'_>, draining: bool) -> io::Result<bool> {
        self.is_starved = false;
        self.pipeline.borrow_mut().wanted = 0;
        let blocked = self.send_replies(cx)?;
        let mut hungry = self.start_requests(cx);
        // Some clients send a whole batch before they read any reply, so the requests of one that
        // is not reading are still taken off the socket, while there is memory to spare.
        while self.intake != Intake::Ended && self.intake != Intake::Closed && (hungry || blocked) {
            if self.intake == Intake::Draining && self.input.is_empty() {
                self.intake = Intake::Ended;
                break;
            }
            let read = self.read(cx, hungry)?;
            if draining && self.intake == Intake::Open {
                self.intake = Intake::Draining;
            } else if !read {
                break;
            }
            hungry = self.start_requests(cx);
        }
        if hungry && self.intake == Intake::Ended {
            self.intake = Intake::Closed;
        }
        let pipeline = self.pipeline.borrow();
        Ok(pipeline.slots.front().is_some_and(|slot| matches!(slot.state, State::Done(_))))
    }

    /// Tells whether anything came, or the end did.
    fn read(&mut self, cx: &mut Context<'_>, hungry: bool) -> io::Result<bool> {
        let read = if self.input.has_room() || self.grow_input(hungry) {
            self.input.poll_read(&mut self.stream, cx)?
        } else if !hungry {
            return Ok(false);
        } else {
            // Only a client that has more to say stands in line. One that has none may be stalled.
            let has_more = self.input.poll_more(&mut self.stream, cx)?;
            if has_more == Poll::Ready(true) {
                self.pipeline.borrow_mut().wanted = self.input.needed_size();
                return Ok(false);
            }
            has_more.map(|_| 0)
        };
        self.is_starved = hungry && read.is_pending();
        let Poll::Ready(count) = read else { return Ok(false) };
        self.stall.note_moved(count);
        self.meter().add(Event::BytesRead, count);
        if count == 0 {
            self.intake = Intake::Ended;
        }
        Ok(true)
    }

    /// Starts as many requests as may be. Tells whether it stopped for lack of input.
    fn start_requests(&mut self, cx: &mut Context<'_>) -> bool {
        if self.listing.is_some() && !self.take_listed_keys(cx) {
            return false;
        }
        let nothing_new = self.next.is_none() && self.input.is_empty();
        if nothing_new && self.pipeline.borrow().has_room() {
            return !self.has_paused();
        }
        let (lanes, now) = (self.worker.lanes.get(), self.worker.context.now());
        if self.broken {
            self.pipeline.borrow_mut().fail_dropped();
        }
        self.pipeline.borrow_mut().held_by_buffers = self.held_by_buffers();
        while let Some((id, key, op, style)) = { self.pipeline.borrow_mut().retry() } {
            self.submit(id, (key, op), &style, &lanes, now);
        }
        self.input.decoder.set_max_value(lanes.item_size());
        while self.intake != Intake::Closed
            && !self.has_paused()
            && self.pipeline.borrow().has_room()
        {
            let Some(request) = self.next.take().map(|next| *next).or_else(|| self.input.decode())
            else {
                return true;
            };
            if self.broken && only_reads(&request.action) {
                continue;
            }
            if !self.may_start(&request.action, &lanes) {
                self.next = Some(Box::new(request));
                break;
            }
            self.start(request, &lanes, now);
            if self.listing.is_some() && !self.take_listed_keys(cx) {
                break;
            }
        }
        false
    }

    /// Queues the pages that there is room for. Tells whether the connection is done with them.
    #[cold]
    fn take_listed_keys(&mut self, cx: &mut Context<'_>) -> bool {
        let (mut pipeline, now) = (self.pipeline.borrow_mut(), self.worker.context.now());
        while let Some((listing, style)) = self.listing.as_deref_mut() {
            let next = if pipeline.has_room() { listing.poll_recv(cx) } else { Poll::Pending };
            let Poll::Ready(reply) = next else { return false };
            let (mut reply, style) = (reply.unwrap_or(Reply::Failed(STALLED)), *style);
            match reply {
                Reply::Keys(_) => reply.shorten_tokens(),
                // Some tools read on until `END`, which would tell others that the list is whole.
                Reply::Failed(_) => (self.listing, self.intake) = (None, Intake::Closed),
                _ => self.listing = None,
            }
            pipeline.push(Slot::new(style, Access::None, State::Done(reply), now));
        }
        true
    }

    /// Whether it is a request's turn, and the budget has room for it.
    #[inline]
    fn may_start(&mut self, action: &Action, lanes: &Lanes) -> bool {
        let mut pipeline = self.pipeline.borrow_mut();
        let has_turn = match action {
            Action::Item(key, op) => pipeline.admits(key, Access::of(op)),
            Action::Flush(_) => {
                let has_turn = pipeline.admits_flush();
                if !has_turn && !std::mem::replace(&mut self.expects_flush, true) {
                    lanes.expect_flush();
                }
                has_turn
            }
            Action::Stats(_) | Action::List(_) => pipeline.slots.is_empty(),
            Action::DescribeCluster | Action::Answer(_) | Action::Close(_) => true,
        };
        pipeline.stalled = !has_turn;
        if !has_turn {
            return false;
        }
        let size = action.value_size();
        pipeline.held_by_buffers = self.held_by_buffers();
        let has_room = pipeline.affords(cost_of_request(size));
        if !has_room {
            // The value itself counts as held while its request waits.
            pipeline.wanted = cost_of_request(size) - size;
        }
        has_room
    }

    #[inline]
    fn start(&mut self, Request { action, style }: Request, lanes: &Lanes, now: Timestamp) {
        let mut pipeline = self.pipeline.borrow_mut();
        if pipeline.slots.len() == pipeline.slots.capacity() {
            self.worker.buffers.grow_queue(&mut pipeline.slots);
        }
        let is_refused = take(&mut self.is_next_refused);
        let reply = match action {
            Action::Item(key, op) => {
                let slot = Slot::for_op(&key, &op, style, now);
                let id = pipeline.push(Slot { is_refused, ..slot });
                drop(pipeline);
                let pace = self.submit(id, (key, op), &style, lanes, now);
                if let Some(slot) = self.pipeline.borrow_mut().slots.back_mut() {
                    slot.pace = pace;
                }
                return;
            }
            Action::Flush(delay) => {
                let slot = Slot::new(style, Access::All, State::Waiting, now);
                let id = pipeline.push(Slot { command: Some(Command::Flush), ..slot });
                drop(pipeline);
                self.expects_flush = false;
                info!(client = &*self.address, delay = delay.0, "a client has sent flush_all");
                lanes.flush(delay, Responder::new(self.pipeline.clone(), id));
                return;
            }
            Action::Stats(group) => {
                let id = pipeline.push(Slot::new(style, Access::All, State::Waiting, now));
                let (responder, worker) =
                    (Responder::new(self.pipeline.clone(), id), self.worker.clone());
                tokio::task::spawn_local(async move {
                    responder.complete(worker.statistics.reply(group, &worker.lanes.get()).await);
                });
                return;
            }
            Action::List(limit) => {
                let listing = self
                    .worker
                    .lister
                    .start(lanes.iter().map(|it| it.context.clone()).collect(), limit);
                self.listing = Some(Box::new((listing, style)));
                return;
            }
            Action::DescribeCluster => describe_cluster(self.own_address),
            Action::Answer(reply) => reply,
            Action::Close(reply) => {
                self.intake = Intake::Closed;
                reply
            }
        };
        pipeline.push(Slot::new(style, Access::None, State::Done(reply), now));
    }

    #[inline]
    fn submit(
        &self,
        id: u64,
        (key, op): (Key, Op),
        style: &Style,
        lanes: &Lanes,
        now: Timestamp,
    ) -> Pace {
        let mut responder = Responder::new(self.pipeline.clone(), id);
        if style.shows_usage() {
            responder = lanes.adding_usage(&key, responder);
        }
        let read_for = if style.shows_token() { ReadFor::Token } else { ReadFor::Value };
        lanes.submit(key, op, read_for, responder, now)
    }

    /// Tells whether the client has stopped reading.
    fn send_replies(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let (context, pipeline) = (&self.worker.context, &mut *self.pipeline.borrow_mut());
        let mut now = None;
        while pipeline.pop(|slot, reply| {
            let now = *now.get_or_insert_with(|| {
                self.worker.buffers.lend_output(&mut self.output);
                context.now()
            });
            self.encoder.encode(&slot.style, slot.key.as_ref(), reply, &mut self.output);
            self.hold.note_reply(slot);
            self.worker.count(slot, reply, now);
        }) {}
        if self.broken {
            self.output = Output::default();
        }
        let queued = self.output.remaining();
        let may_wait = (1..HELD_BACK).contains(&queued) && !pipeline.awaits_no_reply();
        let next = pipeline.slots.front().filter(|_| may_wait);
        let held_back = self.hold.waits_for(next, cx);
        // TLS may still hold what it has taken.
        let is_unflushed = take(&mut self.is_clogged) && !self.broken;
        if queued > 0 && !held_back || is_unflushed {
            self.is_clogged = flush_output(&mut self.stream, cx, &mut self.output)?.is_pending();
            let written = queued - self.output.remaining();
            context.meter.add(Event::BytesWritten, written);
            self.stall.note_moved(written);
        }
        pipeline.unsent = self.output.remaining();
        Ok(pipeline.unsent >= UNSENT_LIMIT)
    }

    fn meter(&self) -> &Meter {
        self.worker.meter()
    }
}

/// Such a request is of no use to a client that has gone.
fn only_reads(action: &Action) -> bool {
    match action {
        Action::Item(_, op) => Access::of(op).is_read(),
        action => matches!(action, Action::List(_)),
    }
}

impl<S> Drop for Connection<'_, S> {
    fn drop(&mut self) {
        // Replies that are still to come find no slot, and are not kept.
        self.pipeline.borrow_mut().slots.clear();
        self.worker.context.meter.count(Event::ConnectionClosed);
    }
}
