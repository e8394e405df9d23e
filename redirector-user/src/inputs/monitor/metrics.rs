//! The monitor's metrics. Labels hold only configured names and fixed words, so a peer cannot add series.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};

use crate::live::Live;

pub type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
pub struct Metrics {
    /// By `dcdn` and `state`.
    pub targets: Family<Labels, Gauge>,
    /// By `dcdn` and `outcome`.
    pub checks: Family<Labels, Counter>,
    /// By `dcdn`.
    pub share: Family<Labels, Gauge>,
    /// By `dcdn` and `outcome`.
    pub polls: Family<Labels, Counter>,
}

impl Metrics {
    pub fn register(live: &Live) -> Self {
        let metrics = Self::default();
        let help = "Targets by the state of their health check";
        live.register("health_targets", help, metrics.targets.clone());
        live.register(
            "health_checks",
            "Health checks made",
            metrics.checks.clone(),
        );
        let help = "What a dCDN keeps of its share under its tightest capacity limit";
        live.register("capacity_keep_percent", help, metrics.share.clone());
        live.register(
            "telemetry_polls",
            "Requests for telemetry",
            metrics.polls.clone(),
        );
        metrics
    }
}

pub fn labels(dcdn: &str, more: &[(&'static str, &str)]) -> Labels {
    let all = [("dcdn", dcdn)].into_iter().chain(more.iter().copied());
    all.map(|(label, value)| (label, value.to_owned()))
        .collect()
}
