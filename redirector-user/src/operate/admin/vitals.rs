//! Whether the router is alive, and whether it should be sent traffic.

use std::{
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use redirector_cdni::base::lock;
use redirector_datapath::AttachMode;
use redirector_routing::config::{dcdn::Dcdn, xdp::Mode};

use crate::live::Live;

/// The longest that a new node waits for advertisements. A dead peer must not keep it out for good.
const FIRST_FETCH: Duration = Duration::from_secs(30);

pub struct Vitals {
    pub started_at: SystemTime,
    pub reload_refused: AtomicBool,
    stopping: AtomicBool,
    started: Instant,
    /// Work that takes longer than this is taken to be stuck.
    patience: Duration,
    /// With the time at which it began to answer.
    live: OnceLock<(Arc<Live>, Instant)>,
    maintained: Mutex<Instant>,
    /// Latched, so that adding a dCDN never withdraws a node.
    has_fetched: AtomicBool,
}

impl Vitals {
    pub fn new(patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            started_at: SystemTime::now(),
            reload_refused: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            started: Instant::now(),
            patience,
            live: OnceLock::new(),
            maintained: Mutex::new(Instant::now()),
            has_fetched: AtomicBool::new(false),
        })
    }

    pub fn note_serving(&self, live: &Arc<Live>) {
        self.note_maintained();
        let _ = self.live.set((Arc::clone(live), Instant::now()));
    }

    pub fn note_maintained(&self) {
        *lock(&self.maintained) = Instant::now();
    }

    pub fn note_stopping(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub fn live(&self) -> Option<&Arc<Live>> {
        self.live.get().map(|(live, _)| live)
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Why the agent should be restarted.
    pub fn stuck(&self) -> Option<String> {
        let updating = self.live()?.updating_for();
        let work = [
            ("an update of the table", updating),
            ("upkeep of the interfaces", lock(&self.maintained).elapsed()),
        ];
        let (what, time) = work.into_iter().find(|(_, time)| *time > self.patience)?;
        Some(format!("{what} has been stuck for {} s", time.as_secs()))
    }

    /// Why this node should get no traffic. Only its own state counts: what all nodes share, such as a
    /// dCDN that is down, would withdraw them all at once.
    pub fn unready(&self) -> Option<String> {
        let Some((live, since)) = self.live.get() else {
            return Some("the router is starting".into());
        };
        if self.stopping.load(Relaxed) {
            return Some("the router is stopping".into());
        }
        (self.stuck())
            .or_else(|| detached(live))
            .or_else(|| self.fetching(live, *since))
    }

    fn fetching(&self, live: &Live, since: Instant) -> Option<String> {
        if self.has_fetched.load(Relaxed) || since.elapsed() > FIRST_FETCH {
            return None;
        }
        let snapshot = live.current();
        let is_awaited = |dcdn: &&Arc<Dcdn>| {
            // Without a fleet to fetch it from, a push comes when the peer pleases.
            let is_fetched =
                (dcdn.fci.as_ref()).is_some_and(|fci| !fci.push || snapshot.config.fleet.is_some());
            let is_settled = (snapshot.inputs.dcdns.get(&dcdn.name))
                .is_some_and(|state| state.drained || state.advertisement.is_some());
            let has_failed = (live.reports.dcdn(&dcdn.name).source.get())
                .is_some_and(|source| source.error.is_some());
            is_fetched && !is_settled && !has_failed
        };
        let awaited = snapshot.config.dcdns.iter().find(is_awaited);
        self.has_fetched.fetch_or(awaited.is_none(), Relaxed);
        awaited.map(|dcdn| format!("the first advertisement of {} is awaited", dcdn.name))
    }
}

/// With the mode `auto`, the operator has said that userspace will do.
fn detached(live: &Live) -> Option<String> {
    if live.current().config.xdp.mode == Mode::Auto {
        return None;
    }
    let mut interfaces = live.fast_path.report().interfaces.into_iter();
    let interface = interfaces.find(|interface| interface.mode == AttachMode::None)?;
    let (name, cause) = (interface.name, interface.error.unwrap_or_default());
    Some(format!("XDP is not attached to {name}: {cause}"))
}
