//! Keeping a session up, and the records current.
//!
//! Any failure ends the session, and the next starts from nothing. So there is one way to recover,
//! whether a server died, the network parted, or the buckets were lost.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use async_nats::jetstream::kv;
use bytes::Bytes;
use futures_util::StreamExt;
use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder},
    metrics::MetricType,
};
use redirector_cdni::base::lock;
use tokio::time::{sleep, timeout};

use super::{
    Fleet, describe,
    session::{Session, TIMEOUT},
};
use crate::{
    live::{Reports, reports::FleetReport},
    transport::client::{Backoff, jitter},
};

/// Far more than 256 dCDNs need, even after many changes of source.
const MAX_RECORDS: usize = 16_384;

pub async fn keep_up(fleet: Arc<Fleet>, reports: Arc<Reports>) {
    let mut backoff = Backoff::new(Duration::from_millis(200), fleet.beat());
    report(&fleet, &reports);
    loop {
        let Err(cause) = run(&fleet, &reports).await;
        let cause = describe(&cause);
        let warning = format!("fleet: NATS is unavailable ({cause}); the last good state is kept");
        reports.warn("fleet", warning);
        if fleet.session.send_replace(Err(cause)).is_ok() {
            backoff.reset();
        }
        report(&fleet, &reports);
        sleep(backoff.failed(None)).await;
    }
}

async fn run(fleet: &Fleet, reports: &Reports) -> anyhow::Result<Infallible> {
    let opening = async {
        let session = Arc::new(Session::open(&fleet.config, &fleet.node).await?);
        if let Err(cause) = fleet.report_self(&session).await {
            // A server that is full refuses every write, so no upload would get to make room.
            let _ = session.remove_orphans().await;
            return Err(cause);
        }
        anyhow::Ok((read_all(&session.state).await?, session))
    };
    let limit = TIMEOUT * (3 + fleet.config.nats.len() as u32);
    let opened = timeout(limit, opening).await;
    let ((watch, records), session) = opened.context("it did not answer in time")??;
    let seen = records.values().map(|entry| entry.revision).max();
    let seen = AtomicU64::new(seen.unwrap_or(0));

    fleet.session.send_replace(Ok(Arc::clone(&session))).ok();
    replace_records(fleet, &records);
    reports.clear_warning("fleet");
    report(fleet, reports);
    tracing::info!("fleet: connected to {}", session.server);

    tokio::select! {
        ended = relay(fleet, watch, &seen) => ended,
        ended = check_progress(fleet, &session, &seen) => ended,
        ended = report_often(fleet, &session) => ended,
        () = session.disconnected.notified() => bail!("the connection was lost"),
    }
}

/// The latest entry of each key, and a watch for those that follow.
pub(super) async fn read_all(
    bucket: &kv::Store,
) -> anyhow::Result<(kv::Watch, BTreeMap<String, kv::Entry>)> {
    let stream = bucket.stream.get_info().await?.state;
    let mut watch = bucket.watch_with_history(">").await?;
    let mut entries = BTreeMap::new();
    let mut complete = stream.messages == 0;
    while !complete {
        let entry = timeout(TIMEOUT, watch.next()).await.ok().flatten();
        let entry = entry.context("the watch stalled")??;
        // The server's count of what is to come can stay above zero.
        complete = entry.seen_current || entry.revision >= stream.last_sequence;
        entries.insert(entry.key.clone(), entry);
        ensure!(entries.len() <= MAX_RECORDS, "a bucket has too many keys");
    }
    Ok((watch, entries))
}

/// Wakes every watcher, so that what failed in the last session is tried again.
fn replace_records(fleet: &Fleet, entries: &BTreeMap<String, kv::Entry>) {
    let mut records = lock(&fleet.records);
    records.synced = true;
    records.by_key.retain(|_, sender| !sender.is_closed());
    for key in entries.keys() {
        records.by_key.entry(key.clone()).or_default();
    }
    for (key, sender) in &records.by_key {
        let value = entries.get(key).map(|entry| detached(&entry.value));
        sender.send_replace(Some(value.unwrap_or_default()));
    }
}

async fn relay(
    fleet: &Fleet,
    mut watch: kv::Watch,
    seen: &AtomicU64,
) -> anyhow::Result<Infallible> {
    loop {
        let entry = watch.next().await.context("the watch ended")??;
        seen.fetch_max(entry.revision, Relaxed);
        (fleet.sender(&entry.key)).send_replace(Some(detached(&entry.value)));
        let keys = lock(&fleet.records).by_key.len();
        ensure!(keys <= MAX_RECORDS, "a bucket has too many keys");
    }
}

/// A payload shares the connection's buffer, which it would keep alive.
fn detached(value: &Bytes) -> Bytes {
    Bytes::copy_from_slice(value)
}

/// A watch lives on one server, and falls silent if that one dies or is cut off from the others.
async fn check_progress(
    fleet: &Fleet,
    session: &Session,
    seen: &AtomicU64,
) -> anyhow::Result<Infallible> {
    loop {
        let before = seen.load(Relaxed);
        let stream = session.state.stream.get_info().await?.state;
        ensure!(stream.last_sequence >= before, "the bucket lost records");
        sleep(jitter(fleet.beat())).await;
        let now = seen.load(Relaxed);
        let caught_up = stream.messages == 0 || now >= stream.last_sequence;
        ensure!(caught_up || now > before, "the watch fell behind");
    }
}

async fn report_often(fleet: &Fleet, session: &Session) -> anyhow::Result<Infallible> {
    let mut served = fleet.served.subscribe();
    served.mark_changed();
    loop {
        // A change is told early, but a run of them not each time.
        sleep(fleet.beat() / 10).await;
        let _ = timeout(fleet.beat() * 9 / 10, served.changed()).await;
        fleet.report_self(session).await?;
    }
}

fn report(fleet: &Fleet, reports: &Reports) {
    let session = fleet.session.borrow();
    let report = FleetReport {
        node: fleet.node.clone(),
        connected: session.is_ok(),
        server: session.as_ref().ok().map(|session| session.server.clone()),
        error: session.as_ref().err().cloned(),
    };
    reports.report(|it| it.fleet.set(report));
}

#[derive(Debug)]
pub struct Connected(pub Weak<Fleet>);

impl EncodeMetric for Connected {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        let connected = (self.0.upgrade()).is_some_and(|fleet| fleet.session.borrow().is_ok());
        encoder.encode_gauge(&i64::from(connected))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}
