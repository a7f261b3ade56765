//! Building the background jobs of a pool, and running their loops.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join;
use tokio::task::JoinSet;

use super::engine::Engine;
use super::handle::SupervisorHandle;
use super::marks::exchange::MarkExchange;
use super::membership::admission::driver::Admitter;
use super::membership::prober::Prober;
use super::membership::resolver::NameResolver;
use super::membership::state::ClusterState;
use super::missed_writes::debtors::Debtors;
use super::missed_writes::recorder::DebtRecorder;
use super::missed_writes::replayer::Replayer;
use super::refill::index::compactor::Compactor;
use super::refill::index::writer::IndexWriter;
use super::refill::key_checker::KeyChecker;
use super::refill::sweep::sweeper::Sweeper;
use super::time::driver::Timekeeper;

pub struct Supervisor {
    state: Rc<ClusterState>,
    resolver: Rc<NameResolver>,
    admitter: Admitter,
    prober: Rc<Prober>,
    exchange: Rc<MarkExchange>,
    recorder: DebtRecorder,
    replayer: Replayer,
    sweeper: Sweeper,
    timekeeper: Rc<Timekeeper>,
    index_writer: IndexWriter,
    compactor: Compactor,
    handle: Arc<SupervisorHandle>,
}

impl Supervisor {
    /// Replays and sweeps go over the links of `engine`, which no client shares.
    pub fn new(engine: Engine, handle: Arc<SupervisorHandle>) -> Self {
        let (context, engine) = (engine.context.clone(), Rc::new(engine));
        let state = Rc::new(ClusterState::new(context.shared.clone(), handle.clone()));
        let prober = Rc::new(Prober::new(state.clone(), context.clone()));
        let debtors = Rc::new(Debtors::new(state.clone(), context.clone()));
        let checker = Rc::new(KeyChecker::new(context.clone()));
        let exchange = Rc::new(MarkExchange::new(
            state.clone(),
            context.clone(),
            prober.clone(),
            debtors.clone(),
        ));
        let timekeeper = Rc::new(Timekeeper::new(state.clone()));
        Self {
            resolver: Rc::new(NameResolver::new(state.clone())),
            admitter: Admitter::new(state.clone(), prober.clone(), timekeeper.clone()),
            recorder: DebtRecorder::new(
                state.clone(),
                context.clone(),
                debtors.clone(),
                exchange.clone(),
            ),
            timekeeper,
            index_writer: IndexWriter::new(context.clone()),
            compactor: Compactor::new(state.clone(), engine.clone(), checker.clone()),
            handle,
            replayer: Replayer::new(state.clone(), context, debtors.clone(), checker.clone()),
            sweeper: Sweeper::new(state.clone(), engine, debtors, exchange.clone(), checker),
            state,
            prober,
            exchange,
        }
    }

    /// Never returns.
    pub async fn run(self) {
        let Self {
            state,
            resolver,
            admitter,
            prober,
            exchange,
            recorder,
            replayer,
            sweeper,
            timekeeper,
            index_writer,
            compactor,
            handle,
        } = self;
        // Each is a task of its own, so that a busy sweep does not keep polling the others.
        let mut loops = JoinSet::new();
        loops.spawn_local(async move { state.run().await });
        loops.spawn_local(async move { resolver.run().await });
        loops.spawn_local(async move { admitter.run().await });
        loops.spawn_local(async move { prober.run().await });
        loops.spawn_local(async move { join(exchange.run(), exchange.serve_requests()).await.0 });
        loops.spawn_local(async move { recorder.run().await });
        loops.spawn_local(async move { replayer.run().await });
        loops.spawn_local(async move {
            join(sweeper.run(), compactor.run()).await;
            handle.has_left_leases.cancel();
            std::future::pending().await
        });
        loops.spawn_local(index_writer.run());
        loops.spawn_local(async move { timekeeper.run().await });
        if let Some(Err(failure)) = loops.join_next().await
            && failure.is_panic()
        {
            std::panic::resume_unwind(failure.into_panic());
        }
    }
}
