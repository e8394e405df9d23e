//! The long-running process: wires the parts together, and handles signals and commands.

pub mod control;
mod load;
mod reload;
mod state_dir;

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use tokio::{
    signal::unix::{SignalKind, signal},
    task::spawn_blocking,
};

pub use self::load::{Offline, offline};
use self::state_dir::StateDir;
use crate::{
    config::Config,
    dns, downstream, http,
    live::{Board, Draft, Live},
    monitor, peering,
    sources::{self, Purpose, Sources},
    status::TableSize,
};

/// How soon a new interface or address is noticed.
const MAINTENANCE: Duration = Duration::from_millis(500);

struct Agent {
    live: Arc<Live>,
    sources: Arc<Sources>,
    dns: dns::Server,
    /// The configuration at the start, which the listeners still follow.
    started_with: Arc<Config>,
    /// Keeps an earlier reading of the configuration from being applied after a later one.
    reloading: tokio::sync::Mutex<()>,
}

pub fn serve(path: &Path) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let outcome = runtime.block_on(run(path));
    // What is under way is crash-safe, and need not be waited for.
    runtime.shutdown_background();
    outcome
}

async fn run(path: &Path) -> anyhow::Result<()> {
    // Caught from the start, so that a signal during a long load is acted on after it.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;

    let config = Config::load(path)?;
    let state_dir = StateDir::lock(&config.state_dir)?;
    let agent = Agent::start(config).await?;
    tokio::spawn(control::serve(state_dir.listen()?, Arc::clone(&agent)));
    tokio::spawn(maintain(Arc::clone(&agent.live)));
    let snapshot = agent.live.snapshot();
    tracing::info!(
        "serving {}",
        TableSize::of(&snapshot.table, snapshot.generation)
    );
    drop(snapshot);

    let detach = loop {
        tokio::select! {
            _ = terminate.recv() => break true,
            _ = interrupt.recv() => break true,
            _ = hand_over.recv() => break false,
            _ = hang_up.recv() => {
                let agent = Arc::clone(&agent);
                // The outcome is logged.
                tokio::spawn(async move { drop(agent.reload().await) });
            }
        }
    };
    if detach {
        agent.live.fast_path.detach();
    }
    let left_answering = !detach && agent.live.fast_path.report().pinned;
    tracing::info!(
        "stopped{}",
        if left_answering {
            "; XDP goes on answering"
        } else {
            ""
        }
    );
    Ok(())
}

impl Agent {
    async fn start(config: Config) -> anyhow::Result<Arc<Self>> {
        let board = Arc::new(Board::default());
        let mut draft = Draft::new(config)?;
        load::inputs(&mut draft, &board, Purpose::Start)?;
        let started_with = Arc::clone(&draft.config);
        let live = Live::start(draft, board)?;
        live.current()
            .table
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));

        // Userspace answers while the maps fill.
        let dns = dns::start(&live)?;
        http::start(&live)?;
        live.fast_path.start(live.current().plan())?;

        let rest = || {
            let sources = sources::start(&live)?;
            monitor::start(&live);
            peering::start(&live, &sources, &downstream::start(&live)?)?;
            anyhow::Ok(sources)
        };
        let sources = rest().inspect_err(|_| live.fast_path.abandon())?;
        Ok(Arc::new(Self {
            live,
            sources,
            dns,
            started_with,
            reloading: Default::default(),
        }))
    }
}

async fn maintain(live: Arc<Live>) {
    loop {
        tokio::time::sleep(MAINTENANCE).await;
        let fast_path = Arc::clone(&live.fast_path);
        let maintained = spawn_blocking(move || {
            fast_path.maintain();
            fast_path.settle();
        });
        if maintained.await.is_err() {
            return;
        }
    }
}
