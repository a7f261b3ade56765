//! What the clients do: bursts of racing calls on a few hot keys, and on new ones, and rare
//! calls on cold keys.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::prelude::*;
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::client::Recorder;
use crate::fleet::Fleet;
use crate::history::{Data, Input, Outcome};
use crate::plan::Plan;
use crate::process::{Life, Process};
use crate::random::{Random, span};
use crate::second_pool;

const HOT_KEYS: usize = 4;
const COLD_KEYS: usize = 12;
/// Keeps the checker's search small. Clients beyond this many on one key turn away.
const MAX_IN_FLIGHT: usize = 7;

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Text,
    Counter,
    Lock,
    /// Sets, and little else.
    Page,
}

struct KeyState {
    name: String,
    usage: Use,
    /// Whether it is given short TTLs.
    expires: bool,
    /// The last token that any client saw, through any sidecar.
    token: Option<u64>,
    in_flight: usize,
}

impl KeyState {
    fn new(name: String, usage: Use, fleet: &Fleet, random: &mut Random) -> Self {
        let is_second = fleet.second_pool.is_some() && random.random();
        let name = if is_second { format!("{}{name}", second_pool::PREFIX) } else { name };
        let expires = random.random_ratio(1, 3);
        Self { name, usage, expires, token: None, in_flight: 0 }
    }
}

/// Which sidecars a client's calls go through.
#[derive(Clone, Copy, PartialEq)]
enum Route {
    Any,
    /// Always the same, which can then recall the key.
    One,
}

pub struct Workload {
    fleet: Rc<Fleet>,
    pub recorder: Recorder,
    random: RefCell<Random>,
    /// The hot keys, then the cold ones, and then the new ones as they come.
    keys: RefCell<Vec<KeyState>>,
    serial: Cell<u32>,
    running: Cell<usize>,
    /// An `append` makes an old server's item take on the TTL that was assumed for it.
    assumes_ttls: bool,
}

impl Workload {
    pub fn new(fleet: Rc<Fleet>, plan: &Plan, mut random: Random) -> Rc<Self> {
        let key = |index| {
            let (prefix, usage) = match index {
                0 => ("text", Use::Text),
                1 => ("counter", Use::Counter),
                2 => ("lock", Use::Lock),
                3 => ("page", Use::Page),
                _ => ("cold", Use::Text),
            };
            let name = format!("{prefix}{index}-{}", random.random::<u8>());
            KeyState::new(name, usage, &fleet, &mut random)
        };
        Rc::new(Self {
            keys: RefCell::new((0..HOT_KEYS + COLD_KEYS).map(key).collect()),
            recorder: Recorder::new(fleet.origin),
            fleet,
            random: RefCell::new(random),
            serial: Cell::new(0),
            running: Cell::new(0),
            assumes_ttls: plan.assumes_ttls(),
        })
    }

    /// Starts a few clients that race on one hot key, one that visits cold keys, and now and then
    /// some that use a new key.
    pub fn burst(self: &Rc<Self>) {
        let random = &mut *self.random.borrow_mut();
        let hot = random.random_range(0..HOT_KEYS);
        for _ in 0..random.random_range(2..=4) {
            self.spawn_client(vec![hot; random.random_range(1..=4)], Route::Any);
        }
        let cold = (HOT_KEYS..HOT_KEYS + COLD_KEYS).sample(random, 2);
        self.spawn_client(cold[..random.random_range(0..=2)].to_vec(), Route::Any);
        if random.random_ratio(1, 3) {
            let new = self.keys.borrow().len();
            let usage = *[Use::Lock, Use::Lock, Use::Text, Use::Counter].choose(random).unwrap();
            let key = KeyState::new(format!("new{new}"), usage, &self.fleet, random);
            self.keys.borrow_mut().push(key);
            for _ in 0..random.random_range(1..=3) {
                self.spawn_client(vec![new; random.random_range(2..=6)], Route::One);
            }
        }
    }

    pub fn flush(self: &Rc<Self>) {
        self.spawn(async |this| {
            if let Some(process) = this.pick_sidecar() {
                this.recorder.exchange(&process, vec![(String::new(), Input::Flush)]).await;
            }
        });
    }

    /// Gives every key a value, so that there is something to lose.
    pub async fn fill(&self) {
        let Some(process) = self.pick_sidecar() else { return };
        for key in 0..HOT_KEYS + COLD_KEYS {
            let data = self.data(self.keys.borrow()[key].usage);
            self.send(&process, key, vec![Input::Set(data, 0)]).await;
        }
    }

    /// Reads every key through every sidecar.
    pub async fn read_all(&self) {
        let read = async |key: usize| {
            for process in self.fleet.serving() {
                self.send(&process, key, vec![Input::Gets]).await;
            }
        };
        let count = self.keys.borrow().len();
        join_all((0..count).map(read)).await;
    }

    pub fn key_names(&self) -> Vec<String> {
        self.keys.borrow().iter().map(|key| key.name.clone()).collect()
    }

    /// Returns at a moment when no client is waiting.
    pub async fn idle(&self) {
        while self.running.get() > 0 {
            sleep(Duration::from_millis(5)).await;
        }
    }

    fn spawn(self: &Rc<Self>, client: impl AsyncFnOnce(&Self) + 'static) {
        let this = self.clone();
        this.running.set(this.running.get() + 1);
        spawn_local(async move {
            client(&this).await;
            this.running.set(this.running.get() - 1);
        });
    }

    fn spawn_client(self: &Rc<Self>, keys: Vec<usize>, route: Route) {
        self.spawn(async move |this| {
            let own = this.pick_sidecar().filter(|_| route == Route::One);
            for key in keys {
                let (think, depth) = {
                    let mut random = this.random.borrow_mut();
                    let think = random.random_ratio(1, 3).then(|| span(&mut random, 1, 30));
                    (think, if random.random_ratio(1, 6) { 3 } else { 1 })
                };
                if let Some(think) = think {
                    sleep(think).await;
                }
                let has_room = this.keys.borrow()[key].in_flight + depth <= MAX_IN_FLIGHT;
                let own = own.clone().filter(|own| own.serving.get() && own.life() != Life::Killed);
                if let Some(process) = own.or_else(|| this.pick_sidecar()).filter(|_| has_room) {
                    this.send(&process, key, (0..depth).map(|_| this.choose(key)).collect()).await;
                }
            }
        });
    }

    fn pick_sidecar(&self) -> Option<Rc<Process>> {
        self.fleet.serving().choose(&mut *self.random.borrow_mut()).cloned()
    }

    async fn send(&self, process: &Process, key: usize, inputs: Vec<Input>) {
        let commands = {
            let state = &mut self.keys.borrow_mut()[key];
            state.in_flight += inputs.len();
            inputs.into_iter().map(|input| (state.name.clone(), input)).collect()
        };
        let calls = self.recorder.exchange(process, commands).await;
        let state = &mut self.keys.borrow_mut()[key];
        state.in_flight -= calls.len();
        for call in calls {
            if let Outcome::Hit(_, Some(token)) = call.outcome {
                state.token = Some(token);
            }
        }
    }

    /// No two values are alike, nor do two counters ever meet.
    fn data(&self, usage: Use) -> Data {
        let serial = self.serial.replace(self.serial.get() + 1) + 1;
        let value =
            if usage == Use::Counter { format!("{serial}000") } else { format!("v{serial}.") };
        Data { value, flags: serial }
    }

    fn choose(&self, key: usize) -> Input {
        let state = &self.keys.borrow()[key];
        let mut random = self.random.borrow_mut();
        let data = self.data(state.usage);
        let ttl = if state.expires && !self.assumes_ttls {
            *[0, 1, 2, 3, 6, 20].choose(&mut *random).unwrap()
        } else {
            0
        };
        // The odds of: get, gets, set, add, replace, cas, append, incr, delete, touch.
        let odds = match state.usage {
            Use::Text => [4, 4, 3, 2, 1, 3, 3, 0, 3, 1],
            Use::Counter => [2, 2, 1, 2, 1, 2, 0, 12, 1, 1],
            Use::Lock => [3, 1, 1, 8, 0, 1, 0, 1, 6, 1],
            Use::Page => [6, 2, 6, 1, 0, 0, 0, 0, 1, 0],
        };
        let verbs: [usize; 10] = std::array::from_fn(|verb| verb);
        match (verbs.choose_weighted(&mut *random, |&verb| odds[verb]).unwrap(), state.token) {
            (0, _) => Input::Get,
            (2, _) => Input::Set(data, ttl),
            (3, _) => Input::Add(data, ttl),
            (4, _) => Input::Replace(data, ttl),
            (5, Some(token)) => Input::Cas(data, ttl, token),
            (6, _) => Input::Append(data.value),
            (7, _) => Input::Incr,
            (8, _) => Input::Delete,
            (9, _) => Input::Touch(ttl),
            _ => Input::Gets,
        }
    }
}
