//! One consistent state of the router, and the draft that the next is made from.

use std::{
    collections::BTreeMap,
    hash::BuildHasher,
    net::IpAddr,
    ops::Deref,
    sync::{Arc, Mutex, OnceLock},
};

use redirector_cdni::base::{lock, name::Name};
use redirector_common::{DCDN_SLOTS, cookie::Secrets, rate_limit::RateLimit};
use redirector_datapath::Plan;
use redirector_routing::{
    compiler::{self, CompileCache, Explanation, Inputs, Slots},
    config::Config,
    counters::HostCounters,
    reach::{Offered, Reach},
    table::Table,
    zone::Zones,
};

use super::state::unix_now;

/// What a change may alter.
#[derive(Clone)]
pub struct Draft {
    pub config: Arc<Config>,
    pub zones: Arc<Zones>,
    pub inputs: Inputs,
    /// Present if DNS cookies are on.
    pub cookie_secrets: Option<Secrets>,
}

/// A draft with its table. It derefs to the draft.
pub struct Snapshot {
    pub generation: u64,
    pub table: Arc<Table>,
    /// Each dCDN's counter slot.
    pub slots: Slots,
    pub host_counters: Arc<HostCounters>,
    pub rate_limit: Option<RateLimit>,
    draft: Draft,
    cache: CompileCache,
    rate_limit_seed: u64,
    /// By dCDN. Both are measured when first asked for, which keeps them out of the time to go live.
    offered: Mutex<BTreeMap<String, Arc<Offered>>>,
    reach: OnceLock<BTreeMap<String, Reach>>,
}

impl Draft {
    /// Reads the zones. There are no advertisements yet.
    pub fn new(config: Config) -> anyhow::Result<Self> {
        let zones = Arc::new(Zones::load(&config)?);
        Ok(Self {
            config: Arc::new(config),
            zones,
            inputs: Inputs {
                now: unix_now(),
                ..Inputs::default()
            },
            cookie_secrets: None,
        })
    }
}

impl Snapshot {
    pub fn first(draft: Draft) -> anyhow::Result<Self> {
        let seed = std::hash::RandomState::new().hash_one(0);
        Self::compile(
            draft,
            1,
            &Slots::new(),
            &HostCounters::default(),
            &CompileCache::default(),
            seed,
        )
    }

    /// Compiles what has changed. It does not make the result live.
    pub fn next(&self, draft: Draft) -> anyhow::Result<Self> {
        Self::compile(
            draft,
            self.generation + 1,
            &self.slots,
            &self.host_counters,
            &self.cache,
            self.rate_limit_seed,
        )
    }

    fn compile(
        mut draft: Draft,
        generation: u64,
        slots: &Slots,
        host_counters: &HostCounters,
        cache: &CompileCache,
        rate_limit_seed: u64,
    ) -> anyhow::Result<Self> {
        let config = &draft.config;
        draft
            .inputs
            .dcdns
            .retain(|name, _| config.dcdn(name).is_some());
        let slots = assign_slots(config, slots);
        let (table, cache) = compiler::compile(config, &draft.zones, &draft.inputs, &slots, cache)?;
        // From here on, each table takes them from the one before.
        draft.inputs.stored_signatures = Arc::default();
        Ok(Self {
            generation,
            table: Arc::new(table),
            cache,
            host_counters: Arc::new(host_counters.next(config, &slots)),
            slots,
            rate_limit: config
                .dns
                .rate_limit
                .as_ref()
                .map(|limit| limit.parameters(rate_limit_seed)),
            draft,
            rate_limit_seed,
            offered: Mutex::default(),
            reach: OnceLock::new(),
        })
    }

    /// What a dCDN offers each host, if it is configured.
    pub fn offered(&self, dcdn: &str) -> Option<Arc<Offered>> {
        let mut known = lock(&self.offered);
        if !known.contains_key(dcdn) {
            let survey = self.cache.survey(&self.config, &self.zones, &self.inputs);
            known.insert(dcdn.to_owned(), Arc::new(survey.ok()?.offered(dcdn)?));
        }
        known.get(dcdn).cloned()
    }

    pub fn reach(&self, dcdn: &str) -> Reach {
        let all = self.reach.get_or_init(|| {
            let survey = self.cache.survey(&self.config, &self.zones, &self.inputs);
            survey.map(|survey| survey.reach()).unwrap_or_default()
        });
        all.get(dcdn).copied().unwrap_or_default()
    }

    pub fn explain(&self, name: &Name, address: IpAddr) -> anyhow::Result<Explanation> {
        compiler::explain(
            &self.config,
            &self.zones,
            &self.inputs,
            (&self.table, &self.cache),
            name,
            address,
        )
    }

    /// What the data path needs of this.
    pub fn plan(&self) -> Plan {
        Plan {
            config: Arc::clone(&self.config),
            zones: Arc::clone(self.table.signed.served(&self.zones)),
            table: Arc::clone(&self.table),
            host_counters: Arc::clone(&self.host_counters),
            rate_limit: self.rate_limit,
            cookie_secrets: self.cookie_secrets,
        }
    }
}

impl Deref for Snapshot {
    type Target = Draft;

    fn deref(&self) -> &Draft {
        &self.draft
    }
}

/// A dCDN keeps its slot. A new one gets the next after those in use, so that it does not inherit
/// the counts of one that has just gone.
fn assign_slots(config: &Config, old: &Slots) -> Slots {
    let highest = old.values().copied().max().unwrap_or(0);
    let mut free = (highest + 1..DCDN_SLOTS as u16)
        .chain(1..highest)
        .filter(|slot| !old.values().any(|used| used == slot));
    let mut slot = |name| old.get(name).copied().or_else(|| free.next()).unwrap_or(0);
    config
        .dcdns
        .iter()
        .map(|dcdn| (dcdn.name.clone(), slot(&dcdn.name)))
        .collect()
}
