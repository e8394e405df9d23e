//! The long-running process: wires the parts together, and handles signals and commands.

mod allocator;
mod caller;
pub mod control;
mod load;
mod reload;
mod service;
mod state_dir;

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
use redirector_routing::config::Config;
use tokio::{
    signal::unix::{SignalKind, signal},
    task::spawn_blocking,
};

pub use self::load::{Offline, offline};
use self::state_dir::StateDir;
use crate::{
    inputs::{
        dnssec, monitor,
        sources::{self, Purpose, Sources},
        transfers::Transfers,
    },
    live::{Draft, Live, Reports, state::Store},
    operate::{
        admin::{self, Vitals},
        status::TableSize,
    },
    peers::{downstream, ri},
    servers::{dns, http, peering},
};

/// How soon a new interface or address is noticed.
const MAINTENANCE: Duration = Duration::from_millis(500);

/// Is told each stage of the start, and then `None`.
pub type Progress = fn(Option<&'static str>);

struct Agent {
    vitals: Arc<Vitals>,
    live: Arc<Live>,
    sources: Arc<Sources>,
    dns: dns::Server,
    signatures: Arc<dnssec::Keeper>,
    /// The configuration at the start, which the listeners still follow.
    started_with: Arc<Config>,
    /// Keeps an earlier reading of the configuration from being applied after a later one.
    reloading: tokio::sync::Mutex<()>,
}

pub fn serve(path: &Path, progress: Progress) -> anyhow::Result<()> {
    allocator::share_large_buffers();
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let outcome = runtime.block_on(run(path, progress));
    // What is under way is crash-safe, and need not be waited for.
    runtime.shutdown_background();
    outcome
}

async fn run(path: &Path, progress: Progress) -> anyhow::Result<()> {
    // Caught from the start, so that a signal during a long load is acted on after it.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;

    let config = Config::load(path)?;
    let state_dir = StateDir::lock(&config.state_dir)?;
    let store = Store::new(&config.state_dir);
    let stage = |stage| {
        progress(Some(stage));
        service::status(stage);
    };
    let started = Agent::start(config, stage).await;
    progress(None);
    let agent = started?;
    allocator::trim();
    agent.vitals.note_serving(&agent.live);
    let reports = &agent.live.reports;
    state_dir.warn_while_unwritable(reports);
    tokio::spawn(store.clone().keep_up(Arc::clone(reports)));
    tokio::spawn(control::serve(state_dir.listen()?, Arc::clone(&agent)));
    tokio::spawn(maintain(Arc::clone(&agent)));
    tokio::spawn(service::feed_watchdog(Arc::clone(&agent.vitals)));
    let snapshot = agent.live.snapshot();
    tracing::info!(
        "serving {}",
        TableSize::of(&snapshot.table, snapshot.generation)
    );
    drop(snapshot);
    service::ready("Serving");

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
    service::stopping();
    if detach {
        agent.vitals.note_stopping();
        agent.live.fast_path.detach();
    }
    agent.dns.stop();
    agent.signatures.save();
    store.retry(reports);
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
    async fn start(config: Config, stage: impl Fn(&'static str)) -> anyhow::Result<Arc<Self>> {
        let vitals = Vitals::new(service::patience());
        if let Some(admin) = &config.admin {
            admin::start(admin.listen, &vitals)?;
        }
        if config.xdp.is_on() {
            redirector_datapath::prepare_loader();
        }
        stage("Reading zones, geo databases and advertisements");
        let reports = Arc::new(Reports::default());
        let mut draft = Draft::new(config)?;
        load::inputs(&mut draft, &reports, Purpose::Start)?;
        let started_with = Arc::clone(&draft.config);
        stage("Compiling the table");
        let live = Live::start(
            load::first_snapshot(draft, &reports, Purpose::Start)?,
            reports,
        )?;
        live.current()
            .table
            .warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));

        // Userspace answers while the maps fill.
        let ri = ri::Client::start(&live);
        let transfers = Transfers::new(&live);
        let dns = dns::start(&live, &ri, &transfers)?;
        http::start(&live, &ri)?;
        stage("Loading XDP and filling its maps");
        live.fast_path.start(live.current().plan())?;

        let rest = || {
            let sources = sources::start(&live)?;
            monitor::start(&live);
            tokio::spawn(Arc::clone(&transfers).follow());
            peering::start(&live, &sources, &downstream::start(&live)?, &ri)?;
            anyhow::Ok(sources)
        };
        let sources = rest().inspect_err(|_| live.fast_path.abandon())?;
        Ok(Arc::new(Self {
            signatures: dnssec::start(&live),
            vitals,
            live,
            sources,
            dns,
            started_with,
            reloading: Default::default(),
        }))
    }

    /// Tells the service manager and the metrics of a reload.
    async fn announcing_reload<T>(
        &self,
        reload: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        service::reloading();
        let outcome = reload.await;
        self.vitals.reload_refused.store(outcome.is_err(), Relaxed);
        service::ready(match outcome {
            Ok(_) => "Serving",
            Err(_) => "Serving the configuration from before a refused reload",
        });
        outcome
    }
}

async fn maintain(agent: Arc<Agent>) {
    loop {
        tokio::time::sleep(MAINTENANCE).await;
        let fast_path = Arc::clone(&agent.live.fast_path);
        let maintained = spawn_blocking(move || {
            fast_path.maintain();
            fast_path.settle();
        });
        if maintained.await.is_err() {
            return;
        }
        agent.vitals.note_maintained();
    }
}
