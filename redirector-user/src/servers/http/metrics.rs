//! Counts of HTTP requests. Each thread adds to a shard of its own, and a scrape sums them.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet},
    metrics::MetricType,
};
use redirector_common::DCDN_SLOTS;
use redirector_routing::table::Offer;

use crate::{
    live::{Live, reports::HttpReport},
    transport::server::Server,
};

const SHARDS: usize = 16;
const OUTCOMES: [&str; 7] = [
    "dcdn",
    "surrogate",
    "default",
    "fallback",
    "unknown-host",
    "bad-request",
    "preflight",
];
/// Upper bounds. A lookup takes about a microsecond, and asking a dCDN some milliseconds.
const BUCKET_NANOS: [u64; 9] = [
    1_000,
    5_000,
    25_000,
    100_000,
    1_000_000,
    10_000_000,
    50_000_000,
    250_000_000,
    1_000_000_000,
];
const STATUS_INTERVAL: Duration = Duration::from_millis(500);

/// Every request ends in exactly one. A number is the chosen one's slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Dcdn(u16),
    Surrogate(u16),
    Default,
    /// Sent back to the uCDN.
    Fallback,
    UnknownHost,
    BadRequest,
    Preflight,
}

impl Outcome {
    pub fn of(offer: &Offer) -> Self {
        match offer.dcdn.surrogate {
            true => Self::Surrogate(offer.slot),
            false => Self::Dcdn(offer.slot),
        }
    }

    pub fn label(self) -> &'static str {
        OUTCOMES[self.position()]
    }

    pub fn slot(self) -> Option<u16> {
        match self {
            Self::Dcdn(slot) | Self::Surrogate(slot) => Some(slot),
            _ => None,
        }
    }

    /// The position in [`OUTCOMES`].
    fn position(self) -> usize {
        match self {
            Self::Dcdn(_) => 0,
            Self::Surrogate(_) => 1,
            Self::Default => 2,
            Self::Fallback => 3,
            Self::UnknownHost => 4,
            Self::BadRequest => 5,
            Self::Preflight => 6,
        }
    }
}

pub struct Metrics {
    shards: Vec<Shard>,
    live: Weak<Live>,
    server: Arc<Server>,
}

#[repr(align(128))]
struct Shard {
    outcomes: [AtomicU64; OUTCOMES.len()],
    nanos: AtomicU64,
    buckets: [AtomicU64; BUCKET_NANOS.len() + 1],
    redirects: [AtomicU64; DCDN_SLOTS],
}

impl Metrics {
    /// Adds the counts to `/metrics` and to `status`.
    pub fn start(live: &Arc<Live>, server: &Arc<Server>) -> Arc<Self> {
        let shard = || Shard {
            outcomes: Default::default(),
            nanos: AtomicU64::new(0),
            buckets: Default::default(),
            redirects: [const { AtomicU64::new(0) }; DCDN_SLOTS],
        };
        let metrics = Arc::new(Self {
            shards: std::iter::repeat_with(shard).take(SHARDS).collect(),
            live: Arc::downgrade(live),
            server: Arc::clone(server),
        });
        for (name, help, series) in [
            (
                "http_requests",
                "HTTP requests, by outcome",
                Series::Requests,
            ),
            (
                "http_redirects",
                "HTTP redirects, by dCDN or surrogate",
                Series::Redirects,
            ),
            (
                "http_request_duration_seconds",
                "Time from a request to its response",
                Series::Duration,
            ),
            (
                "http_connections",
                "Open connections to the redirector",
                Series::Connections,
            ),
        ] {
            live.register(name, help, View(Arc::clone(&metrics), series));
        }
        let (reports, counts) = (Arc::clone(&live.reports), Arc::clone(&metrics));
        let report = move || {
            let status = HttpReport {
                requests: counts.requests(),
                redirects: counts.redirects(),
                connections: counts.server.connections(),
            };
            reports.report(|it| it.http.set(status));
        };
        report();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(STATUS_INTERVAL).await;
                report();
            }
        });
        metrics
    }

    pub fn count(&self, outcome: Outcome, took: Duration) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let shard = &self.shards[SHARD.with(|&shard| shard)];
        shard.outcomes[outcome.position()].fetch_add(1, Relaxed);
        if let Some(slot) = outcome.slot() {
            shard.redirects[usize::from(slot) % DCDN_SLOTS].fetch_add(1, Relaxed);
        }
        let nanos = took.as_nanos() as u64;
        shard.nanos.fetch_add(nanos, Relaxed);
        shard.buckets[BUCKET_NANOS.partition_point(|&bound| bound < nanos)].fetch_add(1, Relaxed);
    }

    fn sum(&self, counter: impl Fn(&Shard) -> &AtomicU64) -> u64 {
        let counts = self.shards.iter().map(|shard| counter(shard).load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }

    fn requests(&self) -> BTreeMap<String, u64> {
        let count =
            |(at, label): (usize, &str)| (label.into(), self.sum(|shard| &shard.outcomes[at]));
        OUTCOMES.into_iter().enumerate().map(count).collect()
    }

    fn redirects(&self) -> BTreeMap<String, u64> {
        let slots = self.live.upgrade().map(|live| live.current().slots.clone());
        let count = |slot: u16| self.sum(|shard| &shard.redirects[usize::from(slot) % DCDN_SLOTS]);
        let slots = slots.into_iter().flatten();
        slots.map(|(name, slot)| (name, count(slot))).collect()
    }
}

#[derive(Clone, Copy, Debug)]
enum Series {
    Requests,
    Redirects,
    Duration,
    Connections,
}

struct View(Arc<Metrics>, Series);

impl EncodeMetric for View {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let Self(metrics, series) = self;
        let (label, counts) = match series {
            Series::Requests => ("outcome", metrics.requests()),
            Series::Redirects => ("dcdn", metrics.redirects()),
            Series::Connections => {
                return encoder.encode_gauge(&(metrics.server.connections() as i64));
            }
            Series::Duration => {
                let bounds = BUCKET_NANOS.map(|nanos| nanos as f64 / 1e9).into_iter();
                let buckets: Vec<_> = (bounds.chain([f64::MAX]).enumerate())
                    .map(|(at, bound)| (bound, metrics.sum(|shard| &shard.buckets[at])))
                    .collect();
                let count = buckets.iter().map(|&(_, count)| count).sum();
                let seconds = metrics.sum(|shard| &shard.nanos) as f64 / 1e9;
                return encoder.encode_histogram::<NoLabelSet>(seconds, count, &buckets, None);
            }
        };
        for (value, count) in counts {
            let labels = [(label, value)];
            let mut member = encoder.encode_family(&labels)?;
            member.encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        match self.1 {
            Series::Requests | Series::Redirects => MetricType::Counter,
            Series::Duration => MetricType::Histogram,
            Series::Connections => MetricType::Gauge,
        }
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}
