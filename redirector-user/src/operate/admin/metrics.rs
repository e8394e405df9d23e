//! `/metrics`: the status as Prometheus reads it, then what other parts have registered.
//!
//! Labels hold only configured names and fixed words, so no client or peer can add series.

use std::{fmt, sync::atomic::Ordering::Relaxed, time::UNIX_EPOCH};

use http::StatusCode;
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};
use redirector_cdni::base::lock;
use redirector_common::outcome::Outcome;
use redirector_datapath::AttachMode;

use super::Vitals;
use crate::{
    live::Live,
    operate::status::{State, Status},
    transport::server::{Response, reply, text},
};

const STATES: [State; 6] = [
    State::Active,
    State::Drained,
    State::Waiting,
    State::Unhealthy,
    State::Restrained,
    State::Empty,
];

pub fn scrape(live: &Live, vitals: &Vitals) -> Response {
    let (status, mut families) = (Status::of(live), Families::default());
    families.agent(&status, vitals);
    families.queries(&status);
    families.dcdns(&status);
    families.hosts(live);
    families.coverage(&status);
    families.table(&status);
    families.dnssec(&status);
    families.xdp(&status, live.current().config.xdp.trie_entries);

    let (mut own, mut body) = (Registry::with_prefix("redirector"), String::new());
    own.register_collector(Box::new(families));
    let encoded = prometheus_text::encode(&mut body, &own)
        .and_then(|()| prometheus_text::encode(&mut body, &lock(&live.metrics)));
    match encoded {
        Ok(()) => reply(StatusCode::OK, prometheus_text::CONTENT_TYPE, body),
        Err(cause) => text(StatusCode::INTERNAL_SERVER_ERROR, cause),
    }
}

#[derive(Debug, Default)]
struct Families(Vec<Family>);

#[derive(Debug)]
struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<(Vec<(&'static str, String)>, f64)>,
}

impl Families {
    fn agent(&mut self, status: &Status, vitals: &Vitals) {
        self.gauge("build_info", "The release, as a label")
            .add([("version", &status.version)], 1.0);
        let started = vitals.started_at.duration_since(UNIX_EPOCH);
        self.gauge("start_time_seconds", "When the agent started")
            .set(started.unwrap_or_default().as_secs());
        self.gauge("ready", "Whether /readyz passes")
            .set(vitals.unready().is_none().into());
        self.gauge("reload_refused", "Whether the last reload was refused")
            .set(vitals.reload_refused.load(Relaxed).into());
        self.gauge("warnings", "Standing warnings, which the status lists")
            .set(status.warnings.len() as u64);
    }

    /// What XDP passes up is counted again by userspace, so its reasons are kept apart.
    fn queries(&mut self, status: &Status) {
        let counters = &status.counters;
        let in_xdp = |passed_up: bool| {
            let outcomes = Outcome::ALL.iter();
            let chosen = outcomes.filter(move |it| it.is_passed_up() == passed_up);
            chosen.filter_map(|it| Some((it.label(), *counters.xdp.get(it.label())? as f64)))
        };
        let queries = self.counter("dns_queries", "DNS queries, by where and how they ended");
        for (outcome, count) in in_xdp(false) {
            queries.add([("path", "xdp"), ("outcome", outcome)], count);
        }
        for (outcome, &count) in &counters.userspace {
            queries.add([("path", "userspace"), ("outcome", outcome)], count as f64);
        }
        let passed = self.counter("xdp_passed_up", "DNS packets that XDP left to userspace");
        for (reason, count) in in_xdp(true) {
            passed.add([("reason", reason)], count);
        }
        self.counter(
            "xdp_samples_dropped",
            "Samples that the ring buffer had no room for",
        )
        .set(counters.xdp_samples_dropped);
    }

    fn dcdns(&mut self, status: &Status) {
        let answers = self.counter("dns_answers", "Steered DNS answers, by dCDN or surrogate");
        for dcdn in &status.dcdns {
            answers.add([("dcdn", &dcdn.name)], dcdn.answers as f64);
        }
        self.counter(
            "dns_default_answers",
            "Steered DNS answers that gave a host's default",
        )
        .set(status.counters.default_answers);
        let states = self.gauge("dcdn_state", "Whether a dCDN or surrogate is in a state");
        for dcdn in &status.dcdns {
            for state in STATES {
                let labels = [("dcdn", &dcdn.name), ("state", &state.to_string())];
                states.add(labels, (dcdn.state == state).into());
            }
        }
    }

    /// Those that have `metrics`, each for the services that it has.
    fn hosts(&mut self, live: &Live) {
        let snapshot = live.snapshot();
        if snapshot.host_counters.is_empty() {
            return;
        }
        let in_xdp = live.fast_path.host_answers();
        let (mut dns, mut http) = (Vec::new(), Vec::new());
        for host in snapshot.config.hosts.iter().filter(|host| host.metrics) {
            for (dcdn, counter) in snapshot.host_counters.named(host) {
                let in_xdp = in_xdp.get(usize::from(counter)).unwrap_or(&0);
                let answers = in_xdp + live.dns_counters.hosts.get(counter);
                dns.extend(
                    host.dns_default
                        .is_some()
                        .then_some((&host.name, dcdn, answers)),
                );
                let redirects = live.host_redirects.get(counter);
                http.extend(
                    host.http_default
                        .is_some()
                        .then_some((&host.name, dcdn, redirects)),
                );
            }
        }
        for (name, help, counts, by_dcdn) in [
            (
                "host_dns_answers",
                "A host's steered DNS answers, by dCDN",
                &dns,
                true,
            ),
            (
                "host_dns_default_answers",
                "Those that gave its default",
                &dns,
                false,
            ),
            (
                "host_http_redirects",
                "A host's redirects, by dCDN",
                &http,
                true,
            ),
            (
                "host_http_default_redirects",
                "Those to its default",
                &http,
                false,
            ),
        ] {
            let family = self.counter(name, help);
            for &(host, dcdn, count) in counts.iter().filter(|it| it.1.is_some() == by_dcdn) {
                let (host, count) = (host.to_string(), count as f64);
                match dcdn {
                    Some(dcdn) => family.add([("host", &*host), ("dcdn", dcdn)], count),
                    None => family.add([("host", &*host)], count),
                };
            }
        }
    }

    fn coverage(&mut self, status: &Status) {
        let addresses = self.gauge(
            "dcdn_addresses",
            "Addresses that a dCDN offers to take, or wins",
        );
        for dcdn in &status.dcdns {
            let (name, coverage) = (dcdn.name.as_str(), dcdn.coverage.unwrap_or_default());
            for (kind, it) in [("offered", coverage.offered), ("won", coverage.won)] {
                for (family, count) in [("ipv4", it.ipv4 as f64), ("ipv6", it.ipv6 as f64)] {
                    addresses.add([("dcdn", name), ("kind", kind), ("family", family)], count);
                }
            }
        }
        let guards = self.gauge("dcdn_guard", "Whether a dCDN has a version in a state");
        for dcdn in &status.dcdns {
            for (state, is) in dcdn.reports.guard.get().iter().flat_map(|it| it.states()) {
                guards.add([("dcdn", dcdn.name.as_str()), ("state", state)], is.into());
            }
        }
        let geo = self.gauge(
            "geo_guard",
            "Whether the geo databases have a version in a state",
        );
        if let Some(report) = status.reports.geo_guard.get() {
            geo.add([("state", "held")], report.held.is_some().into());
            geo.add([("state", "exceeded")], report.exceeded.is_some().into());
        }
    }

    fn table(&mut self, status: &Status) {
        let table = &status.table;
        self.counter("table_updates", "Tables compiled since the start")
            .set(table.generation);
        for (name, help, value) in [
            ("table_hosts", "Steered hosts", table.hosts),
            ("table_prefixes", "Flattened prefixes", table.prefixes),
            (
                "table_partitions",
                "Sets of prefixes that hosts share",
                table.partitions,
            ),
        ] {
            self.gauge(name, help).set(value as u64);
        }
    }

    fn dnssec(&mut self, status: &Status) {
        let expiry = self.gauge(
            "dnssec_expiry_time_seconds",
            "When a zone's first signature expires",
        );
        for zone in &status.dnssec {
            expiry.add([("zone", &zone.zone)], zone.expires as f64);
        }
        let held = self.gauge("dnssec_signatures", "Signatures that a zone holds");
        for zone in &status.dnssec {
            held.add([("zone", &zone.zone)], zone.signatures as f64);
        }
        let made = self.counter("dnssec_signatures_made", "Signatures computed for a zone");
        for zone in &status.dnssec {
            made.add([("zone", &zone.zone)], zone.signatures_made as f64);
        }
    }

    fn xdp(&mut self, status: &Status, trie_capacity: u32) {
        let xdp = &status.xdp;
        let modes = self.gauge("xdp_mode", "Whether XDP runs on an interface in a mode");
        for interface in &xdp.interfaces {
            for mode in [
                AttachMode::Native,
                AttachMode::Generic,
                AttachMode::Chained,
                AttachMode::None,
            ] {
                let labels = [("interface", &interface.name), ("mode", &mode.to_string())];
                modes.add(labels, (interface.mode == mode).into());
            }
        }
        if xdp.interfaces.is_empty() {
            return;
        }
        for (name, help, value) in [
            (
                "xdp_pinned",
                "Whether XDP outlives the agent",
                xdp.pinned.into(),
            ),
            ("xdp_trie_entries", "Routes in the trie", xdp.trie_entries),
            (
                "xdp_trie_capacity",
                "Routes that the trie may hold",
                trie_capacity.into(),
            ),
            (
                "xdp_index_bytes",
                "Size of the stride index",
                xdp.index_bytes,
            ),
            (
                "xdp_image_bytes",
                "Size of the hosts, answers and index",
                xdp.image_bytes,
            ),
            (
                "xdp_image_capacity_bytes",
                "Room for them",
                xdp.image_capacity,
            ),
            ("xdp_map_bytes", "Kernel memory of all maps", xdp.map_bytes),
            (
                "xdp_last_sync_writes",
                "Trie writes of the last update",
                xdp.last_sync.trie_writes,
            ),
        ] {
            self.gauge(name, help).set(value);
        }
        self.gauge(
            "xdp_last_sync_seconds",
            "Time that the last update of the maps took",
        )
        .add::<&str>([], xdp.last_sync.milliseconds / 1000.0);
    }

    fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.0.push_mut(Family {
            name,
            help,
            kind: MetricType::Gauge,
            series: Vec::new(),
        })
    }

    fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        let family = self.gauge(name, help);
        family.kind = MetricType::Counter;
        family
    }
}

impl Family {
    fn set(&mut self, value: u64) {
        self.add::<&str>([], value as f64);
    }

    fn add<T: ToString>(
        &mut self,
        labels: impl IntoIterator<Item = (&'static str, T)>,
        value: f64,
    ) {
        let labels = labels.into_iter().map(|(key, it)| (key, it.to_string()));
        self.series.push((labels.collect(), value));
    }
}

impl Collector for Families {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for family in &self.0 {
            let help = format!("{}.", family.help);
            let mut encoder = encoder.encode_descriptor(family.name, &help, None, family.kind)?;
            for (labels, value) in &family.series {
                let mut series = encoder.encode_family(labels)?;
                match family.kind {
                    MetricType::Counter => {
                        series.encode_counter::<NoLabelSet, _, u64>(&(*value as u64), None)
                    }
                    _ if value.fract() == 0.0 && *value < 1e18 => {
                        series.encode_gauge(&(*value as u64))
                    }
                    _ => series.encode_gauge(value),
                }?;
            }
        }
        Ok(())
    }
}
