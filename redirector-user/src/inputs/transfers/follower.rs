//! Keeps one zone current (RFC 1034 §4.3.5).

use std::{
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, Result};
use domain::{base::Serial, tsig::Key};
use redirector_cdni::base::{lock, name::Name, printable::printable};
use redirector_routing::{config::dns::Primary, zone::Transfer};
use tokio::{
    sync::{Notify, Semaphore},
    task::{JoinSet, spawn_blocking},
    time::{sleep, timeout},
};

use super::{
    client::Client,
    key,
    metrics::{Metrics, labels},
    stored::{self, Check, time_left},
};
use crate::live::{Draft, Live, state::Store};

/// The least time between two refreshes, however many NOTIFYs come.
const PACE: Duration = Duration::from_secs(1);
/// The longest wait between attempts while there is no zone to serve.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// Over all zones. Each transfer holds a whole zone in memory.
const MAX_TRANSFERS: usize = 4;
const MAX_QUERIES: usize = 64;

/// What all followers work with.
pub struct Shared {
    pub live: Arc<Live>,
    store: Store,
    metrics: Metrics,
    transfers: Semaphore,
    queries: Semaphore,
}

impl Shared {
    pub fn new(live: &Arc<Live>) -> Self {
        Self {
            live: Arc::clone(live),
            store: Store::new(&live.current().config.state_dir),
            metrics: Metrics::register(live),
            transfers: Semaphore::new(MAX_TRANSFERS),
            queries: Semaphore::new(MAX_QUERIES),
        }
    }
}

pub struct Follower {
    shared: Arc<Shared>,
    apex: Name,
    woken: Notify,
    /// As its file was at the last refresh.
    key: Mutex<Option<Arc<Key>>>,
    /// Held while the zone is changed, so that its records and their age change together.
    check: tokio::sync::Mutex<Option<Check>>,
    /// Served, but not yet stored.
    unsaved: Mutex<Option<Transfer>>,
}

impl Follower {
    pub(super) fn new(shared: &Arc<Shared>, apex: &Name) -> Arc<Self> {
        Arc::new(Self {
            shared: Arc::clone(shared),
            apex: apex.clone(),
            woken: Notify::new(),
            key: Mutex::default(),
            check: Default::default(),
            unsaved: Mutex::default(),
        })
    }

    /// Has the primaries asked now, or again if they are being asked.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub fn has_primary_at(&self, source: IpAddr) -> bool {
        let primary = self.primary();
        primary.is_some_and(|it| it.addresses.iter().any(|address| address.ip() == source))
    }

    pub fn key(&self) -> Option<Arc<Key>> {
        lock(&self.key).clone()
    }

    pub(super) async fn run(self: Arc<Self>) {
        let this = Arc::clone(&self);
        let recall =
            move || stored::check(&this.shared.store, &this.apex, &this.shared.live.reports);
        *self.check.lock().await = spawn_blocking(recall).await.ok().flatten();
        let watch_age = async {
            loop {
                self.settle().await;
                sleep(PACE).await;
            }
        };
        tokio::join!(self.keep_current(), watch_age);
    }

    async fn keep_current(self: &Arc<Self>) {
        let (reports, mut backoff) = (&self.shared.live.reports, PACE);
        let errors = self
            .shared
            .metrics
            .errors
            .get_or_create(&labels(&self.apex))
            .clone();
        loop {
            let faults = self.refresh().await.unwrap_or_else(|cause| vec![cause]);
            if faults.is_empty() {
                reports.clear_warning(&self.subject("refresh"));
            } else {
                errors.inc();
                let faults: Vec<_> = faults.iter().map(|cause| format!("{cause:#}")).collect();
                let warning = format!("zone {}: {}", self.apex, faults.join("; "));
                reports.warn(&self.subject("refresh"), printable(&warning));
            }
            self.settle().await;
            let wait = match self.held() {
                Some((transfer, false)) if faults.is_empty() => transfer.refresh,
                Some((transfer, false)) => transfer.retry,
                _ => {
                    backoff = MAX_BACKOFF.min(backoff * 2);
                    backoff
                }
            };
            // A little early, so that the nodes of a fleet drift apart.
            let wait = wait.mul_f64(1.0 - fastrand::f64() / 10.0);
            sleep(PACE).await;
            let _ = timeout(wait.saturating_sub(PACE), self.woken.notified()).await;
        }
    }

    /// Asks all primaries at once, as any of them may be ahead. Gives what went wrong with each.
    async fn refresh(self: &Arc<Self>) -> Result<Vec<anyhow::Error>> {
        let primary = self.primary().context("it has no primary any more")?;
        let settings = primary.clone();
        let key = spawn_blocking(move || key::of(&settings)).await??;
        lock(&self.key).clone_from(&key);
        let mut answers = JoinSet::new();
        for &address in &primary.addresses {
            let client = Client {
                primary: address,
                apex: self.apex.clone(),
                key: key.clone(),
                may_loop: self
                    .shared
                    .live
                    .current()
                    .config
                    .dns
                    .wildcard_covers(address),
            };
            let shared = Arc::clone(&self.shared);
            answers.spawn(async move {
                let _room = shared.queries.acquire().await;
                (client.serial().await, client)
            });
        }
        let (mut faults, mut behind, mut is_current) = (Vec::new(), Vec::new(), false);
        while let Some(answer) = answers.join_next().await {
            let (serial, client) = answer?;
            let address = client.primary;
            let outcome = match serial {
                Ok(serial) => self.catch_up(&primary, &client, serial).await,
                Err(cause) => Err(cause.context(format!("cannot get the serial from {address}"))),
            };
            match outcome {
                Ok(None) => is_current = true,
                Ok(Some(lag)) => behind.push(anyhow::Error::msg(lag)),
                Err(cause) => faults.push(cause),
            }
        }
        // One of several may lag for a while.
        faults.extend(behind.into_iter().filter(|_| !is_current));
        faults.sort_by_cached_key(ToString::to_string);
        Ok(faults)
    }

    /// Acts on a primary's serial. If that is behind ours, it says so.
    async fn catch_up(
        self: &Arc<Self>,
        primary: &Primary,
        client: &Client,
        serial: Serial,
    ) -> Result<Option<String>> {
        let (address, last) = (client.primary, *self.check.lock().await);
        // The serials of a former primary say nothing of this one's.
        let is_comparable = last.is_some_and(|last| primary.addresses.contains(&last.primary));
        let changed = match self.held().filter(|_| is_comparable) {
            Some((held, _)) if held.serial == serial => None,
            Some((held, false)) if serial < held.serial => {
                let ours = held.serial;
                return Ok(Some(format!(
                    "{address} has serial {serial}, which is behind our {ours}; raise it there"
                )));
            }
            _ => Some(self.shared.transfers.acquire().await?),
        };
        let check = match changed {
            None => *self.check.lock().await.insert(Check::now(address)),
            Some(_room) => (self.transfer(client).await)
                .with_context(|| format!("the transfer from {address} failed"))?,
        };
        self.save(check).await;
        Ok(None)
    }

    async fn transfer(&self, client: &Client) -> Result<Check> {
        let room = self.shared.live.current().zones.room_for(&self.apex);
        let transfer = client.transfer(room).await?;
        let mut check = self.check.lock().await;
        self.install(transfer.clone(), false).await?;
        tracing::info!(
            "zone {}: serial {} with {} records came from {}",
            self.apex,
            transfer.serial,
            transfer.count,
            client.primary
        );
        *lock(&self.unsaved) = Some(transfer);
        Ok(*check.insert(Check::now(client.primary)))
    }

    /// Builds the zone off the updater's thread, unless another change of zones comes between.
    async fn install(&self, transfer: Transfer, expired: bool) -> Result<()> {
        let live = &self.shared.live;
        let build = move |draft: &Draft| {
            draft
                .zones
                .with_transfers(&draft.config, [(&transfer, expired)])
        };
        let (before, ahead) = (live.snapshot(), build.clone());
        let old = Arc::clone(&before.zones);
        let new = spawn_blocking(move || ahead(&before)).await??;
        let change = move |draft: &mut Draft| {
            draft.zones = match Arc::ptr_eq(&draft.zones, &old) {
                true => Arc::clone(&new),
                false => build(draft)?,
            };
            Ok(())
        };
        Ok(live.try_update(change).await?)
    }

    /// What cannot be stored is tried again at the next refresh.
    async fn save(self: &Arc<Self>, check: Check) {
        let this = Arc::clone(self);
        let save = move || {
            let (mut unsaved, apex) = (lock(&this.unsaved), &this.apex);
            let reports = &this.shared.live.reports;
            match stored::save(&this.shared.store, apex, unsaved.as_ref(), check) {
                Ok(()) => {
                    *unsaved = None;
                    reports.clear_warning(&stored::subject(apex));
                }
                Err(cause) => {
                    let warning =
                        format!("zone {apex} would not be current after a restart: {cause:#}");
                    reports.warn(&stored::subject(apex), warning);
                }
            }
        };
        let _ = spawn_blocking(save).await;
    }

    /// Lets the zone expire, or come back, as its age demands, and reports on it.
    async fn settle(&self) {
        let (check, apex) = (self.check.lock().await, &self.apex);
        let (metrics, reports) = (&self.shared.metrics, &self.shared.live.reports);
        let (labels, mut left) = (labels(apex), Duration::ZERO);
        let mut warning = Some("has not been transferred yet, so its static names get SERVFAIL");
        if let Some((transfer, expired)) = self.held() {
            left = time_left(&transfer, *check);
            let age = check.map_or(transfer.expire, |check| check.age());
            metrics
                .serial
                .get_or_create(&labels)
                .set(transfer.serial.into_int().into());
            metrics.age.get_or_create(&labels).set(age.as_secs() as i64);
            warning = match left {
                Duration::ZERO => {
                    Some("has expired, so its static names get SERVFAIL until a primary answers")
                }
                _ if left < age && age > transfer.refresh + PACE => {
                    Some("is past half the time to its expiry without word from a primary")
                }
                _ => None,
            };
            if expired != left.is_zero()
                && let Err(cause) = self.install(transfer, !expired).await
            {
                tracing::warn!("zone {apex}: {cause:#}");
            }
        }
        metrics
            .time_left
            .get_or_create(&labels)
            .set(left.as_secs_f64().ceil() as i64);
        match warning {
            Some(warning) => reports.warn(&self.subject("age"), format!("zone {apex} {warning}")),
            None => reports.clear_warning(&self.subject("age")),
        }
    }

    fn primary(&self) -> Option<Primary> {
        let snapshot = self.shared.live.current();
        let mut zones = snapshot.config.zones.iter();
        zones.find(|zone| zone.name == self.apex)?.primary.clone()
    }

    /// The zone that is served, and whether it has expired.
    fn held(&self) -> Option<(Transfer, bool)> {
        let snapshot = self.shared.live.current();
        let (transfer, expired) = snapshot.zones.transferred(&self.apex)?;
        Some((transfer.clone(), expired))
    }

    fn subject(&self, topic: &str) -> String {
        format!("zone {} {topic}", self.apex)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.shared.metrics.remove(&self.apex);
        for subject in [
            self.subject("refresh"),
            self.subject("age"),
            stored::subject(&self.apex),
        ] {
            self.shared.live.reports.clear_warning(&subject);
        }
    }
}
