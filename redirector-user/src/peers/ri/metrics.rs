//! Labels hold only configured names and fixed words, so a peer cannot add series.

use std::time::Duration;

use prometheus_client::metrics::{counter::Counter, family::Family, histogram::Histogram};

use super::model::Outcome;
use crate::live::Live;

/// Upper bounds in seconds, from a lookup in the table to a peer on another continent.
const BUCKETS: [f64; 9] = [0.0001, 0.001, 0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];

pub type Counters = Family<[(&'static str, String); 2], Counter>;
type Histograms = Family<[(&'static str, String); 1], Histogram, fn() -> Histogram>;

/// The requests of one side of the interface.
pub struct Requests {
    /// `dcdn` or `ucdn`.
    peer_label: &'static str,
    counts: Counters,
    seconds: Histograms,
}

impl Requests {
    pub fn register(live: &Live, side: &str, peer_label: &'static str, what: &str) -> Self {
        let requests = Self {
            peer_label,
            counts: Counters::default(),
            seconds: Family::new_with_constructor(|| Histogram::new(BUCKETS)),
        };
        let (name, help) = (format!("ri_{side}_requests"), format!("{what}, by outcome"));
        live.register(&name, &help, requests.counts.clone());
        let (name, help) = (format!("ri_{side}_seconds"), format!("{what}, by duration"));
        live.register(&name, &help, requests.seconds.clone());
        requests
    }

    pub fn count(&self, peer: &str, outcome: &str, took: Duration) {
        let peer = || (self.peer_label, peer.to_owned());
        (self.seconds.get_or_create(&[peer()])).observe(took.as_secs_f64());
        (self
            .counts
            .get_or_create(&[peer(), ("outcome", outcome.to_owned())]))
        .inc();
    }
}

pub fn label(outcome: &Outcome) -> &'static str {
    match outcome.as_ref().map_err(|refusal| refusal.code) {
        Ok(_) => "answered",
        Err(..=499) => "error-400",
        Err(500 | 507..) => "error-500",
        Err(501) => "error-501",
        Err(502) => "error-502",
        Err(503) => "error-503",
        Err(504) => "error-504",
        Err(505) => "error-505",
        Err(506) => "error-506",
    }
}
