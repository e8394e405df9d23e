//! Choosing the one node that calls a dCDN.
//!
//! The holder rewrites the record at each beat. A node that sees no beat for the length of the lease,
//! by its own clock, takes over. No two clocks are ever compared.

use std::{sync::Arc, time::Duration};

use anyhow::Context;

use serde_json::Value;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::advertisement::{Entry, Holder, Shared};
use crate::{
    inputs::{
        fleet,
        sources::{
            context::blocking,
            delivery::{Delivery, ready},
            raw::printable,
        },
    },
    live::state::unix_now,
    transport::client::jitter,
};

/// A holder that has failed for this many leases lets another node try: the fault may be its own.
const FAILING_LEASES: u32 = 3;

pub struct Lease {
    shared: Arc<Shared>,
    term: u64,
    /// What the last holder left.
    pub note: Value,
    news: watch::Sender<News>,
}

/// What the next renewal tells the fleet.
#[derive(Clone, Default)]
struct News {
    /// The version that the dCDN last vouched for, and when.
    vouched: Option<(String, u64)>,
    error: Option<String>,
    failing_since: Option<Instant>,
}

impl Lease {
    pub async fn acquire(shared: &Arc<Shared>) -> Self {
        let (fleet, mut watch) = (&shared.fleet, shared.watch());
        let holder_in = |entry: Result<Option<Entry>, _>| entry.ok()??.holder;
        let mut seen = holder_in(watch.next().await);
        let mut since = Instant::now();
        loop {
            let patience = match &seen {
                Some(holder) if holder.instance != fleet.instance => jitter(fleet.lease()),
                _ => Duration::from_millis(fastrand::u64(..100)),
            };
            if let Ok(entry) = timeout_at(since + patience, watch.next()).await {
                let holder = holder_in(entry);
                if holder != seen {
                    (seen, since) = (holder, Instant::now());
                }
                continue;
            }
            if let Some(lease) = Self::take(shared, &seen).await {
                tracing::info!("dCDN {}: this node follows it now", shared.intake.name);
                return lease;
            }
            sleep(jitter(fleet.beat())).await;
        }
    }

    async fn take(shared: &Arc<Shared>, from: &Option<Holder>) -> Option<Self> {
        let (fleet, term) = (&shared.fleet, fleet::random());
        let change = fleet.modify(&shared.key, |entry: Option<Entry>| {
            let mut entry = Some(entry.unwrap_or_default()).filter(|it| it.holder == *from)?;
            entry.holder = Some(Holder {
                node: fleet.node.clone(),
                instance: fleet.instance,
                term,
                beat: 0,
            });
            Some(entry)
        });
        let entry = change.await.ok()??;
        Some(Self {
            shared: Arc::clone(shared),
            term,
            note: entry.note,
            news: watch::Sender::new(News {
                error: entry.error,
                ..News::default()
            }),
        })
    }

    /// Renews the lease, and returns once it is lost or may have been.
    pub async fn keep(&self) {
        let fleet = &self.shared.fleet;
        let (mut urgent, mut renewed) = (self.news.subscribe(), Instant::now());
        loop {
            let _ = timeout(fleet.beat(), urgent.changed()).await;
            let failing_since = self.news.borrow().failing_since;
            if failing_since.is_some_and(|since| since.elapsed() > fleet.lease() * FAILING_LEASES) {
                // If this fails, the lease runs out instead.
                let _ = self.write(|entry| entry.holder = None).await;
                break;
            }
            let attempt = Instant::now();
            let renewal = self.write(|entry| {
                let News { vouched, error, .. } = self.news.borrow().clone();
                let published = entry.published.as_ref().map(|it| &it.label.version);
                // A peer that is there keeps the version that serves in place of its own.
                let ruling = self
                    .shared
                    .intake
                    .ledger
                    .ruling()
                    .in_force(published.map(String::as_str));
                let stands =
                    |(it, _): &(String, u64)| Some(it) == published || ruling.sets_aside(it);
                if let Some((_, at)) = vouched.filter(stands) {
                    // A time in the future would hide every check until the clock had caught up.
                    entry.checked = at.max(entry.checked.min(unix_now()));
                }
                entry.error = error;
            });
            match timeout_at(renewed + fleet.lease(), renewal).await {
                Ok(Ok(true)) => renewed = attempt,
                Ok(Err(_)) if renewed.elapsed() < fleet.lease() => {}
                _ => break,
            }
        }
        tracing::info!("dCDN {}: this node's lease ended", self.shared.intake.name);
    }

    pub async fn publish(&self, delivery: Delivery) -> anyhow::Result<()> {
        let (advertisement, raw) = self.shared.intake.read(delivery).await?;
        let raw = blocking(raw).await;
        let (shared, version) = (&self.shared, raw.label.version.clone());
        // The first of a term is always uploaded, which mends an object that NATS has lost.
        let known = self.news.borrow().vouched.clone();
        if known.is_none_or(|(known, _)| known != version) {
            self.tell(|news| news.vouched = None);
            let delivery = Delivery::Parsed(advertisement, ready(raw));
            shared.publish(delivery, Some(self.term)).await?;
        }
        self.tell(|news| news.vouched = Some((version, 0)));
        self.confirm();
        Ok(())
    }

    pub fn confirm(&self) {
        self.tell(|news| {
            news.vouched.iter_mut().for_each(|(_, at)| *at = unix_now());
            (news.error, news.failing_since) = (None, None);
        });
    }

    /// A dCDN that asked to be left alone is not handed to a node that would not know.
    pub fn fail(&self, cause: &anyhow::Error, asked_to_wait: bool) {
        self.tell(|news| {
            news.error = Some(printable(&format!("{cause:#}")));
            let since = news.failing_since.unwrap_or_else(Instant::now);
            news.failing_since = (!asked_to_wait).then_some(since);
        });
    }

    pub async fn leave_note(&self, note: Value) -> anyhow::Result<()> {
        let written = self.write(|entry| entry.note = note.clone()).await?;
        written.then_some(()).context("another node has the lease")
    }

    /// Only a change of the error brings the next renewal forward.
    fn tell(&self, change: impl FnOnce(&mut News)) {
        self.news.send_if_modified(|news| {
            let error = news.error.clone();
            change(news);
            news.error != error
        });
    }

    /// Changes the record if the lease is still ours, which renews it.
    async fn write(&self, change: impl Fn(&mut Entry)) -> Result<bool, fleet::Error> {
        let Shared { fleet, key, .. } = &*self.shared;
        let written = fleet.modify(key, |entry: Option<Entry>| {
            let mut entry = entry?;
            let holder = entry.holder.as_mut().filter(|it| it.term == self.term)?;
            holder.beat = holder.beat.wrapping_add(1);
            change(&mut entry);
            Some(entry)
        });
        Ok(written.await?.is_some())
    }
}
