//! The metrics of the zones that have a primary.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use redirector_cdni::base::name::Name;

use crate::live::Live;

type Labels = [(&'static str, String); 1];

#[derive(Default)]
pub struct Metrics {
    pub serial: Family<Labels, Gauge>,
    pub age: Family<Labels, Gauge>,
    pub time_left: Family<Labels, Gauge>,
    pub errors: Family<Labels, Counter>,
}

pub fn labels(apex: &Name) -> Labels {
    [("zone", apex.to_string())]
}

impl Metrics {
    pub fn register(live: &Live) -> Self {
        let metrics = Self::default();
        for (name, help, gauges) in [
            (
                "zone_serial",
                "The serial of a transferred zone",
                &metrics.serial,
            ),
            (
                "zone_age_seconds",
                "Time since a primary last vouched for a zone",
                &metrics.age,
            ),
            (
                "zone_time_left_seconds",
                "Time until a zone expires",
                &metrics.time_left,
            ),
        ] {
            live.register(name, help, gauges.clone());
        }
        let help = "Attempts to refresh a zone in which a primary failed";
        live.register("zone_refresh_errors", help, metrics.errors.clone());
        metrics
    }

    pub fn remove(&self, apex: &Name) {
        for gauges in [&self.serial, &self.age, &self.time_left] {
            gauges.remove(&labels(apex));
        }
        self.errors.remove(&labels(apex));
    }
}
