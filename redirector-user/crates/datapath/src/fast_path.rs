//! The fast path's life: starting, following the table and the host, and stopping.

use std::{
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use arc_swap::ArcSwapOption;
use redirector_cdni::base::lock;
use redirector_common::{
    maps::Sample,
    rate_limit::{Admission, Buckets, RateLimit},
};
use redirector_routing::config::xdp::Mode;

use crate::{
    cache::{Cache, CacheEntry, Said},
    kernel::{self, Maps},
    links::Links,
    network::Network,
    plan::Plan,
    program::Program,
    report::{AttachMode, Counts, InterfaceReport, Report, Tally},
};

const UNREADABLE: &str = "XDP does not follow this host's interfaces and addresses";

/// With no interface configured, every method is cheap and needs no privileges.
#[derive(Default)]
pub struct FastPath {
    /// Held for the whole of an update, so nothing that answers a query may take it.
    state: Mutex<Option<State>>,
    maps: ArcSwapOption<Maps>,
    report: Mutex<Report>,
    tally: Mutex<Tally>,
    sample_every: AtomicU32,
    /// Counts the programs loaded. Each starts with an empty cache of recursive answers.
    loads: AtomicU64,
    cache: Cache,
}

struct State {
    plan: Plan,
    network: Network,
    program: Option<Program>,
    /// Why there is no program, though there are interfaces.
    load_error: Option<String>,
    /// Replaced, but packets may still be running them.
    retired: Vec<Program>,
    links: Links,
}

impl FastPath {
    /// Loads and attaches, taking over from a program that was left answering. Where the mode is
    /// `auto`, a failure leaves the work to userspace and shows in the report.
    pub fn start(&self, plan: Plan) -> anyhow::Result<()> {
        let network = Network::read(&plan.config);
        let network = network.inspect_err(|cause| tracing::warn!("{UNREADABLE}: {cause}"));
        self.start_in(network.unwrap_or_default(), plan)
    }

    /// Starts as if the host had these devices, and the addresses that it listens on.
    #[cfg(feature = "testing")]
    pub fn start_on(&self, devices: crate::devices::Devices, plan: Plan) -> anyhow::Result<()> {
        self.start_in(Network::of(&plan.config, devices), plan)
    }

    fn start_in(&self, network: Network, plan: Plan) -> anyhow::Result<()> {
        let insists = plan.config.xdp.mode != Mode::Auto;
        let mut state = State {
            network,
            program: None,
            load_error: None,
            retired: Vec::new(),
            links: Links::new(&plan.config.xdp.pin_dir),
            plan,
        };
        if let Err(cause) = self.sync(&mut state, None) {
            if insists {
                if !state.links.took_over() {
                    state.links.detach_all();
                }
                return Err(cause);
            }
            state.load_error = Some(format!("{cause:#}"));
        }
        self.attach(&mut state);
        let failed = self
            .report()
            .interfaces
            .into_iter()
            .find_map(|interface| interface.error);
        *lock(&self.state) = Some(state);
        match failed {
            Some(cause) if insists => {
                self.abandon();
                Err(anyhow::anyhow!(cause)
                    .context("XDP cannot run in the mode that [xdp] insists on"))
            }
            _ => Ok(()),
        }
    }

    /// Returns once XDP answers by the plan. On an error it goes on answering by the last one.
    pub fn apply(&self, plan: Plan) -> anyhow::Result<()> {
        let mut state = lock(&self.state);
        let Some(state) = state.as_mut() else {
            return Ok(());
        };
        let reloaded = !Arc::ptr_eq(&plan.config, &state.plan.config);
        if state.program.is_some() {
            self.sync(state, Some(plan))?;
        } else {
            // Userspace is serving alone, and must not be held up. A reload tries XDP again.
            state.plan = plan;
            if reloaded {
                state.load_error = self
                    .sync(state, None)
                    .err()
                    .map(|cause| format!("{cause:#}"));
            }
        }
        self.attach(state);
        Ok(())
    }

    /// Frees what the last update replaced, once no packet can be reading it.
    pub fn settle(&self) {
        let mut state = lock(&self.state);
        let Some(state) = state.as_mut() else { return };
        if let Some(program) = &mut state.program {
            program.settle();
        }
        for program in state.retired.drain(..) {
            let maps = program.retire();
            lock(&self.tally).retire(&maps);
        }
    }

    /// Follows the host: interfaces that come and go, its addresses, and steps of its clock.
    pub fn maintain(&self) {
        let mut state = lock(&self.state);
        let Some(state) = state.as_mut().filter(|state| state.program.is_some()) else {
            return;
        };
        self.follow_network(state);
        let suits = |program: &Program| program.suits_root(&state.plan);
        if !state.program.as_ref().is_some_and(suits)
            && let Err(cause) = self.sync(state, None)
        {
            tracing::warn!("XDP cannot follow the root program's new array: {cause:#}");
        }
        self.attach(state);
        if let Some(program) = &state.program {
            program.maps().set_clock();
            program.maps().log_events();
        }
    }

    fn follow_network(&self, state: &mut State) {
        let followed = Network::read(&state.plan.config)
            .map_err(anyhow::Error::from)
            .and_then(
                |now| match std::mem::replace(&mut state.network, now) == state.network {
                    true => Ok(()),
                    false => self.sync(state, None),
                },
            );
        if let Err(cause) = followed {
            tracing::warn!("{UNREADABLE}: {cause:#}");
        }
    }

    /// Takes the program off every interface, for good.
    pub fn detach(&self) {
        if let Some(state) = lock(&self.state).take() {
            state.links.detach_all();
        }
    }

    /// Undoes a start that failed later on. Where a program was answering before, XDP goes on
    /// answering, so that a failed upgrade is no outage.
    pub fn abandon(&self) {
        if let Some(state) = lock(&self.state).take_if(|state| !state.links.took_over()) {
            state.links.detach_all();
        }
    }

    pub fn report(&self) -> Report {
        lock(&self.report).clone()
    }

    /// What XDP has counted since this agent started.
    pub fn counts(&self) -> Counts {
        lock(&self.tally).total()
    }

    /// The same, by host counter. It is empty if no host has ever had one.
    pub fn host_answers(&self) -> Vec<u64> {
        lock(&self.tally).host_answers()
    }

    /// Charges a reply to the buckets that XDP uses too, unless XDP has charged it.
    pub fn admit(&self, limit: &RateLimit, source: u128, port: u16) -> Admission {
        static WITHOUT_XDP: LazyLock<Box<Buckets<AtomicU64>>> = LazyLock::new(bytemuck::zeroed_box);
        let maps = self.maps.load();
        let buckets = maps
            .as_ref()
            .and_then(|maps| maps.buckets())
            .unwrap_or_else(|| &WITHOUT_XDP);
        limit.admit_once(buckets, (source.into(), port), kernel::monotonic_now())
    }

    /// Has XDP sample one reply or drop in `every`; 0 stops it.
    pub fn set_sampling(&self, every: u32) {
        self.sample_every.store(every, Relaxed);
        if let Some(maps) = &*self.maps.load() {
            maps.set_sampling(every);
        }
    }

    /// Waits up to `timeout` for XDP's samples, and hands over those that there are.
    pub fn read_samples(&self, timeout: Duration, each: impl FnMut(&Sample)) {
        match self.maps.load_full() {
            Some(maps) => maps.read_samples(timeout, each),
            None => std::thread::sleep(timeout),
        }
    }

    /// Has XDP answer with what a dCDN said, or with `None` stop that. XDP narrows the ECS scope to
    /// where the offer is the choice. What finds no room is left to userspace.
    pub fn cache(&self, entry: &CacheEntry, said: Option<&Said>) {
        if let Some(maps) = &*self.maps.load() {
            self.cache.set(maps, entry, said);
        }
    }

    /// Says that the last calls of [`Self::cache`] replaced answers that had not expired.
    pub fn supersede_cached(&self) {
        if let Some(maps) = &*self.maps.load() {
            self.cache.supersede(maps);
        }
    }

    /// Brings the cache's index up to date. It blocks, and must be called at least once a second.
    pub fn index_cache(&self) -> anyhow::Result<()> {
        let maps = self.maps.load_full();
        maps.map_or(Ok(()), |maps| self.cache.index(&maps))
    }

    /// Changes when the kernel's cache has been emptied, by the loading of another program.
    pub fn cache_epoch(&self) -> u64 {
        self.loads.load(Relaxed)
    }

    /// Runs the program on a frame, and gives the verdict and the frame afterwards.
    #[cfg(feature = "testing")]
    pub fn test_run(&self, frame: &[u8]) -> (u32, Vec<u8>) {
        self.test_run_split(frame, frame.len()).unwrap()
    }

    /// The same, with all after the first `linear` bytes in a fragment.
    #[cfg(feature = "testing")]
    pub fn test_run_split(&self, frame: &[u8], linear: usize) -> std::io::Result<(u32, Vec<u8>)> {
        kernel::syscall::test_run(self.maps.load().as_ref().unwrap().program(), frame, linear)
    }

    /// Brings the maps to `plan`, or to the present plan, in place if it can and else by a new program.
    fn sync(&self, state: &mut State, plan: Option<Plan>) -> anyhow::Result<()> {
        let plan = plan.unwrap_or_else(|| state.plan.clone());
        let updated = match &mut state.program {
            _ if !plan.config.xdp.is_on() => {
                self.replace(state, None);
                true
            }
            Some(program) => program
                .update(&plan, &state.network)
                .context("cannot update the XDP maps")?,
            None => false,
        };
        if !updated {
            let program = Self::load(state, &plan).context("cannot load the XDP program")?;
            self.replace(state, Some(program));
        }
        state.plan = plan;
        Ok(())
    }

    /// A program that replaces another is whole before it does. Where there is none, XDP starts on the
    /// index alone, as filling the trie takes most of the time.
    fn load(state: &mut State, plan: &Plan) -> anyhow::Result<Program> {
        let (mut program, xdp) = (Program::load(plan, &state.network)?, &plan.config.xdp);
        state.links.open(xdp);
        if state.program.is_none() && state.links.is_empty() {
            state
                .links
                .reconcile(xdp, &state.network.devices, Ok(program.maps()));
        }
        program.fill_trie()?;
        Ok(program)
    }

    fn replace(&self, state: &mut State, program: Option<Program>) {
        let maps = program.as_ref().map(|program| Arc::clone(program.maps()));
        lock(&self.tally).add(maps.clone());
        self.maps.store(maps);
        self.loads.fetch_add(1, Relaxed);
        self.set_sampling(self.sample_every.load(Relaxed));
        state
            .retired
            .extend(std::mem::replace(&mut state.program, program));
    }

    /// What XDP may answer depends on the mode that an interface got, and on devices that may be newer
    /// than the last look at them.
    fn attach(&self, state: &mut State) {
        let before = self.report().interfaces;
        self.attach_once(state);
        let is_new = |it: &InterfaceReport| it.mode != AttachMode::None && !before.contains(it);
        if self.report().interfaces.iter().any(is_new) {
            self.follow_network(state);
            self.attach_once(state);
        }
    }

    fn attach_once(&self, state: &mut State) {
        let xdp = &state.plan.config.xdp;
        let maps = state.program.as_ref().map(Program::maps);
        let interfaces = state.links.reconcile(
            xdp,
            &state.network.devices,
            maps.ok_or(state.load_error.as_deref().unwrap_or_default()),
        );
        let report = Report {
            interfaces,
            lookup: Some(xdp.lookup),
            pinned: state.links.is_pinned(),
            pin_error: state.links.pin_error(),
            ..state
                .program
                .as_ref()
                .map(Program::report)
                .unwrap_or_default()
        };
        let before = std::mem::replace(&mut *lock(&self.report), report.clone());
        report.log_changes(&before);
    }
}
