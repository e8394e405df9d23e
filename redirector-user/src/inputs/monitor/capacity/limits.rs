//! A dCDN's capacity limits, each with its usage and its valve.

use std::{
    collections::BTreeMap,
    hash::BuildHasher,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use redirector_cdni::fci::{Advertisement, CapacityLimit};
use redirector_routing::{compiler::Restraint, config::monitor::Telemetry};

use super::{
    stored::{Stored, StoredLimit, StoredReading},
    valve::Valve,
};
use crate::live::{reports::LimitReport, state::Moment};

/// The limits of one dCDN that are followed.
const MAX_LIMITS: usize = 256;

/// Usage by metric name.
pub type Readings = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Limits {
    advertisement: Option<Arc<Advertisement>>,
    tracked: Vec<Tracked>,
}

struct Tracked {
    /// The same for a limit in the next advertisement, even if its figures differ.
    identity: u64,
    /// Its capability's position among the capacity limits.
    group: usize,
    limit: CapacityLimit,
    /// The position of the configured telemetry that measures it.
    source: Option<usize>,
    reading: Option<(u64, Instant)>,
    /// Whether telemetry was asked, and there is no fresh reading.
    stale: bool,
    valve: Valve,
}

impl Limits {
    /// Takes a dCDN's advertisement, unless it is the last one again.
    pub fn adopt(&mut self, advertisement: Option<Arc<Advertisement>>, sources: &[Telemetry]) {
        if advertisement.as_ref().map(Arc::as_ptr) == self.advertisement.as_ref().map(Arc::as_ptr) {
            return;
        }
        let mut old = std::mem::take(&mut self.tracked);
        let hasher = foldhash::fast::FixedState::default();
        let capabilities = advertisement.iter().flat_map(|new| &new.capacity_limits);
        for (group, capability) in capabilities.enumerate() {
            let footprints = hasher.hash_one(&capability.footprints);
            for limit in capability
                .value
                .iter()
                .take(MAX_LIMITS - self.tracked.len())
            {
                // A limit with an id stays itself when its footprints change.
                let place = limit.id.is_none().then_some((footprints, &limit.hosts));
                let identity = hasher.hash_one((&limit.id, &limit.limit_type, place));
                let source = source_of(limit, sources);
                let same = old
                    .iter()
                    .position(|old| (old.identity, old.source) == (identity, source));
                let same = same.map(|position| old.remove(position));
                let (reading, stale, mut valve) = same
                    .map(|old| (old.reading, old.stale, old.valve))
                    .unwrap_or_default();
                // Otherwise telemetry moves the valve, at its next poll.
                if source.is_none() || reading.is_none() && limit.current.is_some() {
                    valve.set(limit, limit.current.unwrap_or(0));
                }
                self.tracked.push(Tracked {
                    identity,
                    group,
                    limit: limit.clone(),
                    source,
                    reading,
                    stale,
                    valve,
                });
            }
        }
        self.advertisement = advertisement;
    }

    /// Goes on where an earlier watcher of the same limits left off.
    pub fn restore(&mut self, stored: &Stored, now: Instant) {
        let mut old: Vec<_> = stored
            .limits
            .iter()
            .filter(|it| it.valve.is_sound())
            .collect();
        for tracked in &mut self.tracked {
            let limit = &tracked.limit;
            let is_same =
                |it: &&StoredLimit| it.id == limit.id && it.limit_type == limit.limit_type;
            let Some(old) = old.iter().position(is_same).map(|at| old.remove(at)) else {
                continue;
            };
            tracked.valve = old.valve;
            if tracked.source.is_some() {
                let read = |it: StoredReading| {
                    Some((it.usage, now.checked_sub(Moment::at(it.time).age())?))
                };
                (tracked.reading, tracked.stale) = (old.reading.and_then(read), old.stale);
            }
            let is_unmeasured = tracked.reading.is_none() && !tracked.stale;
            if tracked.source.is_none() || is_unmeasured && limit.current.is_some() {
                tracked.valve.set(limit, limit.current.unwrap_or(0));
            }
        }
    }

    pub fn to_stored(&self, now: Instant) -> Stored {
        let seconds = Moment::of(SystemTime::now()).seconds();
        let stored = |tracked: &Tracked| StoredLimit {
            id: tracked.limit.id.clone(),
            limit_type: tracked.limit.limit_type.clone(),
            valve: tracked.valve,
            reading: tracked.reading.map(|(usage, at)| StoredReading {
                usage,
                time: seconds.saturating_sub((now - at).as_secs()),
            }),
            stale: tracked.stale,
        };
        match self.keep_percent() {
            None | Some(100) => Stored::default(),
            Some(_) => Stored {
                limits: self.tracked.iter().map(stored).collect(),
            },
        }
    }

    /// Takes the outcome of one poll of a source; a failed one has no readings.
    ///
    /// A missing reading leaves the share alone until the last one is `max_age` old. Then `current`
    /// counts, or else no usage, so that dead telemetry cannot keep a dCDN out for ever.
    pub fn measure(&mut self, source: usize, readings: &Readings, max_age: Duration, now: Instant) {
        for tracked in self
            .tracked
            .iter_mut()
            .filter(|tracked| tracked.source == Some(source))
        {
            let limit = &tracked.limit;
            let usage = readings.get(metric(limit)).copied();
            if usage.is_none() && tracked.reading.is_some_and(|(_, at)| now - at < max_age) {
                continue;
            }
            tracked.reading = usage.map(|usage| (usage, now));
            tracked.stale = usage.is_none();
            tracked
                .valve
                .step(limit, usage.or(limit.current).unwrap_or(0));
        }
    }

    /// For each capability and set of hosts, what its tightest limit calls for. They all apply (RFC 9808 §2.2.1).
    pub fn restraints(&self) -> Vec<Restraint> {
        let restraint = |group: &[Tracked]| {
            let tightest = group
                .iter()
                .min_by_key(|tracked| tracked.valve.keep_percent)?;
            let (kind, keep_percent) = (&tightest.limit.limit_type, tightest.valve.keep_percent);
            let capability = &self.advertisement.as_ref()?.capacity_limits[tightest.group];
            (keep_percent < 100).then(|| Restraint {
                reason: match keep_percent {
                    0 => format!("{kind} has reached its hard limit"),
                    _ => format!("{kind} has passed its soft limit"),
                },
                footprints: capability.footprints.clone(),
                outside: false,
                hosts: tightest.limit.hosts.clone(),
                keep_percent,
            })
        };
        self.tracked
            .chunk_by(|a, b| (a.group, &a.limit.hosts) == (b.group, &b.limit.hosts))
            .filter_map(restraint)
            .collect()
    }

    /// The least share under any limit, if there are limits.
    pub fn keep_percent(&self) -> Option<u8> {
        self.tracked
            .iter()
            .map(|tracked| tracked.valve.keep_percent)
            .min()
    }

    /// Each limit, for `status`.
    pub fn report(&self) -> Vec<LimitReport> {
        let report = |Tracked {
                          limit,
                          reading,
                          valve,
                          ..
                      }: &Tracked| {
            let measured = reading.map(|(usage, _)| (usage, "telemetry"));
            let (usage, from) = measured
                .or(limit.current.map(|usage| (usage, "current")))
                .unzip();
            LimitReport {
                id: limit.id.clone(),
                limit_type: limit.limit_type.clone(),
                maximum_soft: limit.maximum_soft,
                maximum_hard: limit.maximum_hard,
                usage,
                usage_from: from.map(Into::into),
                keep_percent: valve.keep_percent,
            }
        };
        self.tracked.iter().map(report).collect()
    }

    /// The first reason why a limit is not being kept.
    pub fn warning(&self) -> Option<String> {
        let advertisement = self.advertisement.as_ref()?;
        let limits = advertisement
            .capacity_limits
            .iter()
            .map(|capability| capability.value.len());
        if limits.sum::<usize>() > MAX_LIMITS {
            return Some(format!(
                "only its first {MAX_LIMITS} capacity limits are followed"
            ));
        }
        self.tracked.iter().find_map(|Tracked { limit, source, stale, .. }| {
            let (kind, metric) = (&limit.limit_type, metric(limit));
            if *stale {
                let hint = if is_advertised(advertisement, limit) { "" } else { ", nor does its FCI.Telemetry list that" };
                return Some(format!("its telemetry has no fresh {metric:?} for the {kind} limit{hint}"));
            }
            let unknown = source.is_none() && limit.current.is_none() && limit.maximum_hard > 0;
            unknown.then(|| format!("the {kind} limit has no effect, as its usage is unknown; configure `telemetry`"))
        })
    }
}

/// The source with the limit's source id, or else the one without an id.
fn source_of(limit: &CapacityLimit, sources: &[Telemetry]) -> Option<usize> {
    let with = |id: Option<&String>| sources.iter().position(|source| source.id.as_ref() == id);
    with(limit.telemetry_source.as_ref().map(|named| &named.id)).or_else(|| with(None))
}

/// The name under which telemetry gives a limit's usage.
fn metric(limit: &CapacityLimit) -> &str {
    let named = limit.telemetry_source.as_ref().map(|named| &named.metric);
    named.or(limit.id.as_ref()).unwrap_or(&limit.limit_type)
}

/// Whether the metric that a limit names, if any, is among the advertised ones.
fn is_advertised(advertisement: &Advertisement, limit: &CapacityLimit) -> bool {
    let mut sources = advertisement
        .telemetry
        .iter()
        .flat_map(|capability| &capability.value);
    limit.telemetry_source.as_ref().is_none_or(|named| {
        sources.any(|source| source.id == named.id && source.metrics.contains(&named.metric))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use redirector_cdni::fci::{Footprint, Place};

    use super::*;

    const MAX_AGE: Duration = Duration::from_secs(60);

    fn advertisement(limits: Value) -> Option<Arc<Advertisement>> {
        let document = json!({"capabilities": [{
            "capability-type": "FCI.CapacityLimits",
            "capability-value": {"limits": limits},
            "footprints": [{"footprint-type": "asn", "footprint-value": ["as64496"]}],
        }]});
        Some(Arc::new(
            redirector_cdni::fci::from_value(&document).unwrap(),
        ))
    }

    fn egress(current: Option<u64>) -> Value {
        json!({
            "limit-type": "egress", "maximum-soft": 600, "maximum-hard": 1000, "current": current,
            "telemetry-source": {"id": "east", "metric": "bits"},
        })
    }

    fn sources() -> Vec<Telemetry> {
        let source =
            |id| toml::from_str(&format!("id = '{id}'\nurl = 'https://a.example/'")).unwrap();
        vec![source("west"), source("east")]
    }

    fn bits(usage: u64) -> Readings {
        [("bits".into(), usage)].into()
    }

    #[test]
    fn the_tightest_limit_restrains_its_footprint() {
        let mut limits = Limits::default();
        let sessions = json!({"limit-type": "sessions", "maximum-hard": 10, "current": 1});
        limits.adopt(advertisement(json!([sessions, egress(Some(800))])), &[]);
        let expected = Restraint {
            reason: "egress has passed its soft limit".into(),
            footprints: vec![Footprint::Places(vec![Place::Asn(64496)])].into(),
            outside: false,
            hosts: Vec::new(),
            keep_percent: 50,
        };
        assert_eq!(limits.restraints(), [expected]);
        limits.adopt(None, &[]);
        assert_eq!(limits.restraints(), []);
    }

    #[test]
    fn a_limit_keeps_its_margin_from_one_advertisement_to_the_next() {
        let mut limits = Limits::default();
        let keep = |current| {
            limits.adopt(advertisement(json!([egress(current)])), &[]);
            limits.keep_percent().unwrap()
        };
        let currents = [
            Some(1000),
            Some(990),
            Some(800),
            Some(790),
            Some(500),
            Some(1000),
            None,
        ];
        assert_eq!(currents.map(keep), [0, 0, 40, 45, 100, 0, 100]);
        assert!(limits.warning().unwrap().contains("configure `telemetry`"));
    }

    #[test]
    fn a_restart_keeps_the_margin_and_the_reading() {
        let now = Instant::now();
        let restart = |old: &Limits, sources: &[Telemetry]| {
            let mut new = Limits::default();
            new.adopt(old.advertisement.clone(), sources);
            new.restore(&old.to_stored(now), now);
            new
        };
        let mut limits = Limits::default();
        for current in [1000, 990] {
            limits.adopt(advertisement(json!([egress(Some(current))])), &[]);
        }
        assert_eq!(restart(&limits, &[]).keep_percent(), Some(0));

        limits.adopt(advertisement(json!([egress(Some(0))])), &sources());
        limits.measure(1, &bits(800), MAX_AGE, now);
        let mut limits = restart(&limits, &sources());
        limits.measure(1, &Readings::new(), MAX_AGE * 60, now);
        assert_eq!(limits.keep_percent(), Some(50));
    }

    #[test]
    fn telemetry_beats_current_until_it_is_stale() {
        let (mut limits, start) = (Limits::default(), Instant::now());
        limits.adopt(advertisement(json!([egress(Some(100))])), &sources());
        limits.measure(0, &bits(1000), MAX_AGE, start);
        assert_eq!(limits.keep_percent(), Some(100));
        limits.measure(1, &bits(1000), MAX_AGE, start);
        limits.adopt(advertisement(json!([egress(Some(0))])), &sources());
        limits.measure(1, &Readings::new(), MAX_AGE, start + MAX_AGE / 2);
        assert_eq!((limits.keep_percent(), limits.warning()), (Some(0), None));
        limits.measure(1, &Readings::new(), MAX_AGE, start + MAX_AGE);
        assert_eq!(limits.keep_percent(), Some(5));
        assert!(limits.warning().unwrap().contains("no fresh \"bits\""));
    }
}
