//! The sources' metrics, which are read from the intakes at each scrape.

use std::sync::{Arc, Weak};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet},
    metrics::MetricType,
};

use super::{Sources, intake::Intake, supervisor::Destination};

pub fn register(sources: &Arc<Sources>) {
    let add = |name, help, kind, value| {
        let metric = ByDcdn {
            sources: Arc::downgrade(sources),
            kind,
            value,
        };
        sources.context.live.register(name, help, metric);
    };
    add(
        "advertisement_age_seconds",
        "Time since a dCDN's source last vouched for its advertisement",
        MetricType::Gauge,
        |intake| Some(intake.in_use()?.checked.age().as_secs()),
    );
    add(
        "advertisement_errors",
        "Advertisements that were refused or could not be fetched",
        MetricType::Counter,
        |intake| Some(intake.errors()),
    );
}

#[derive(Debug)]
struct ByDcdn {
    sources: Weak<Sources>,
    kind: MetricType,
    value: fn(&Intake) -> Option<u64>,
}

impl EncodeMetric for ByDcdn {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        let destinations = self.sources.upgrade().map(|sources| sources.destinations());
        for Destination { intake, .. } in destinations.unwrap_or_default() {
            let Some(value) = (self.value)(&intake) else {
                continue;
            };
            let labels = [("dcdn", intake.name.as_str())];
            let mut encoder = encoder.encode_family(&labels)?;
            match self.kind {
                MetricType::Counter => encoder.encode_counter::<NoLabelSet, _, u64>(&value, None),
                _ => encoder.encode_gauge(&value),
            }?;
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}
