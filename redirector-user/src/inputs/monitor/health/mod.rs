//! Health checks of a dCDN's advertised targets.

mod outage;
mod probe;
mod reach;
pub mod stored;
mod verdict;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use redirector_cdni::{
    base::{
        endpoint::{Endpoint, Scheme},
        lock,
    },
    fci::Advertisement,
};
use redirector_routing::config::{dcdn::Dcdn, monitor::Health};
use tokio::sync::mpsc;

pub use self::outage::Witnesses;
use self::{
    outage::{Blame, Standing},
    probe::Prober,
    stored::{RECORDS, Stored},
    verdict::{Outcome, State, Verdict},
};
use super::{Monitor, metrics::labels};
use crate::live::reports::{HealthReport, TargetFault};

/// Probes in flight, of all dCDNs together.
pub const MAX_PROBES: usize = 128;
/// The targets of one dCDN that are checked.
const MAX_TARGETS: usize = 1024;
/// The failing targets that `status` lists.
const LISTED: usize = 20;

struct Watcher {
    monitor: Arc<Monitor>,
    name: String,
    prober: Arc<Prober>,
    outcomes: mpsc::Sender<(Endpoint, Outcome)>,
    advertisement: Option<Arc<Advertisement>>,
    targets: BTreeMap<Endpoint, Target>,
    /// Whether there are targets beyond [`MAX_TARGETS`].
    overflow: bool,
    surrogate: bool,
    /// The targets that the store has as down.
    stored: BTreeSet<Endpoint>,
}

struct Target {
    scheme: Option<Scheme>,
    verdict: Verdict,
    /// The witnesses' count of passes at its last check, if that failed.
    last_failure: Option<u64>,
    task: tokio::task::AbortHandle,
}

pub fn settings(dcdn: &Dcdn) -> (Option<Health>, bool) {
    (dcdn.health.clone(), dcdn.surrogate)
}

pub async fn watch(monitor: Arc<Monitor>, dcdn: Arc<Dcdn>) {
    let name = &dcdn.name;
    let Some(health) = &dcdn.health else {
        while monitor.read(name, |state| !state.unhealthy.is_empty()) {
            monitor.write(name, |state| state.unhealthy.clear()).await;
        }
        return;
    };
    let mut changes = monitor.live.subscribe();
    let (outcomes, mut queue) = mpsc::channel(MAX_TARGETS);
    let own = name.clone();
    let stored = monitor.with_store(move |store, reports| stored::down(store, &own, reports));
    let mut watcher = Watcher {
        stored: stored.await,
        surrogate: dcdn.surrogate,
        monitor: Arc::clone(&monitor),
        name: name.clone(),
        prober: Arc::new(Prober::new(health, dcdn.surrogate, &monitor.probes)),
        outcomes,
        advertisement: None,
        targets: BTreeMap::new(),
        overflow: false,
    };
    let (mut batch, mut news) = (Vec::new(), true);
    loop {
        if watcher.follow_advertisement() || news {
            watcher.publish().await;
        }
        news = tokio::select! {
            Ok(()) = changes.changed() => true,
            _ = queue.recv_many(&mut batch, MAX_TARGETS) => false,
        };
        for (endpoint, outcome) in batch.drain(..) {
            news |= watcher.record(&endpoint, outcome);
        }
    }
}

impl Watcher {
    /// Starts and stops checks to match the advertisement, and tells whether that has changed.
    fn follow_advertisement(&mut self) -> bool {
        let advertisement = self
            .monitor
            .read(&self.name, |state| state.advertisement.clone());
        if advertisement.as_ref().map(Arc::as_ptr) == self.advertisement.as_ref().map(Arc::as_ptr) {
            return false;
        }
        let (wanted, overflow) = advertisement.as_deref().map(targets).unwrap_or_default();
        self.targets
            .retain(|endpoint, target| wanted.get(endpoint) == Some(&target.scheme));
        // A target that was down under other settings stays down until it has risen.
        let down = self
            .monitor
            .read(&self.name, |state| state.unhealthy.clone());
        for (endpoint, scheme) in wanted {
            self.targets.entry(endpoint).or_insert_with_key(|endpoint| {
                let checks = Arc::clone(&self.prober).repeat(
                    endpoint.clone(),
                    scheme,
                    self.outcomes.clone(),
                );
                Target {
                    scheme,
                    verdict: Verdict::new(down.contains(endpoint)),
                    last_failure: None,
                    task: tokio::spawn(checks).abort_handle(),
                }
            });
        }
        (self.advertisement, self.overflow) = (advertisement, overflow);
        true
    }

    /// Tells whether the outcome is news.
    fn record(&mut self, endpoint: &Endpoint, outcome: Outcome) -> bool {
        let mut witnesses = lock(&self.monitor.witnesses[usize::from(self.surrogate)]);
        let Some(Target {
            verdict,
            last_failure,
            ..
        }) = self.targets.get_mut(endpoint)
        else {
            return false;
        };
        let counted = labels(&self.name, &[("outcome", outcome.label())]);
        self.monitor.metrics.checks.get_or_create(&counted).inc();
        let before = verdict.clone();
        let blame = match self.prober.health.keep_if_all_fail {
            true => witnesses.blame(&self.name, *last_failure),
            false => Blame::Target,
        };
        if matches!(outcome, Outcome::Passed) {
            witnesses.note_pass();
        }
        *last_failure = matches!(outcome, Outcome::Failed(_)).then(|| witnesses.passes());
        verdict.record(outcome, &self.prober.health, blame);
        let (name, cause) = (&self.name, verdict.fault.as_deref().unwrap_or_default());
        match (before.state == State::Down, verdict.state == State::Down) {
            (false, true) => tracing::warn!("dCDN {name}: the target {endpoint} is down: {cause}"),
            (true, false) => tracing::info!("dCDN {name}: the target {endpoint} is up again"),
            _ => {}
        }
        *verdict != before
    }

    /// Changes the table first, so that `status` never runs ahead of the answers.
    async fn publish(&mut self) {
        self.testify(self.standing());
        let down: BTreeSet<_> = self
            .in_state(State::Down)
            .map(|(endpoint, _)| endpoint.clone())
            .collect();
        if self.stored != down {
            let record = Stored { down: down.clone() };
            if self.monitor.store(RECORDS, &self.name, record).await {
                self.stored.clone_from(&down);
            }
        }
        if self
            .monitor
            .read(&self.name, |state| state.unhealthy != down)
        {
            self.monitor
                .write(&self.name, move |state| state.unhealthy.clone_from(&down))
                .await;
        }
        for state in State::ALL {
            let count = self.in_state(state).count();
            let gauge = labels(&self.name, &[("state", state.label())]);
            self.monitor
                .metrics
                .targets
                .get_or_create(&gauge)
                .set(count as i64);
        }
        let targets = State::ALL
            .into_iter()
            .flat_map(|state| self.in_state(state));
        let faults = targets.filter_map(|(endpoint, verdict)| {
            let fault = verdict.fault.as_ref()?;
            Some(TargetFault {
                target: endpoint.to_string(),
                state: verdict.state.label().into(),
                error: fault.clone(),
            })
        });
        let report = HealthReport {
            up: self.in_state(State::Up).count(),
            down: self.in_state(State::Down).count(),
            unchecked: self.in_state(State::Unchecked).count(),
            faults: faults.take(LISTED).collect(),
        };
        self.monitor
            .live
            .reports
            .report_dcdn(&self.name, |it| it.health.set(report));
        self.monitor.warn("health", &self.name, self.warning());
    }

    fn standing(&self) -> Option<Standing> {
        let verdicts = self.targets.values().map(|target| &target.verdict);
        let probed: Vec<_> = verdicts.filter(|verdict| !verdict.skipped).collect();
        (!probed.is_empty()).then(|| Standing {
            failing: probed.iter().all(|verdict| verdict.fault.is_some()),
            down: probed.iter().all(|verdict| verdict.state == State::Down),
        })
    }

    fn testify(&self, standing: Option<Standing>) {
        let group = usize::from(self.surrogate);
        let mut witnesses = lock(&self.monitor.witnesses[group]);
        witnesses.note(&self.name, standing);
        let (reports, kind) = (&self.monitor.live.reports, ["dCDN", "surrogate"][group]);
        let subject = format!("every {kind}");
        if !witnesses.all_fail() {
            return reports.clear_warning(&subject);
        }
        let warning = format!(
            "every health check of every {kind} fails, so the fault may be this host's uplink or \
             resolver; `health.keep-if-all-fail` keeps the last verdicts in that case"
        );
        reports.warn(&subject, warning);
    }

    fn warning(&self) -> Option<String> {
        let unchecked = self
            .targets
            .iter()
            .find_map(|(endpoint, Target { verdict, .. })| {
                let cause = verdict.fault.as_ref().filter(|_| verdict.skipped)?;
                Some(format!("the target {endpoint} is not checked: {cause}"))
            });
        let overflow = || format!("only its first {MAX_TARGETS} targets are checked");
        unchecked.or_else(|| self.overflow.then(overflow))
    }

    fn in_state(&self, state: State) -> impl Iterator<Item = (&Endpoint, &Verdict)> {
        let verdicts = self
            .targets
            .iter()
            .map(|(endpoint, target)| (endpoint, &target.verdict));
        verdicts.filter(move |(_, verdict)| verdict.state == state)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.testify(None);
        let (monitor, name) = (&self.monitor, &self.name);
        monitor
            .live
            .reports
            .report_dcdn(name, |it| it.health.withdraw());
        monitor.warn("health", name, None);
        for state in State::ALL {
            monitor
                .metrics
                .targets
                .remove(&labels(name, &[("state", state.label())]));
        }
        for outcome in Outcome::LABELS {
            monitor
                .metrics
                .checks
                .remove(&labels(name, &[("outcome", outcome)]));
        }
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The distinct targets with their schemes, up to the limit, and whether there are more.
fn targets(advertisement: &Advertisement) -> (BTreeMap<Endpoint, Option<Scheme>>, bool) {
    let (mut targets, mut overflow) = (BTreeMap::new(), false);
    for capability in &advertisement.redirect_targets {
        let value = &capability.value;
        let dns = value
            .dns_target
            .iter()
            .map(|host| (host.clone().into(), None));
        let http = value
            .http_target
            .iter()
            .map(|target| (target.host.clone(), target.scheme));
        for (endpoint, scheme) in dns.chain(http) {
            if targets.len() == MAX_TARGETS && !targets.contains_key(&endpoint) {
                overflow = true;
                continue;
            }
            let known: &mut Option<Scheme> = targets.entry(endpoint).or_default();
            *known = known.or(scheme);
        }
    }
    (targets, overflow)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn advertisement(values: impl Iterator<Item = Value>) -> Advertisement {
        let capability =
            |value| json!({"capability-type": "FCI.RedirectTarget", "capability-value": value});
        redirector_cdni::fci::from_value(
            &json!({"capabilities": values.map(capability).collect::<Value>()}),
        )
        .unwrap()
    }

    #[test]
    fn a_host_that_serves_both_protocols_is_checked_once() {
        let values = [
            json!({"dns-target": {"host": "a.example:53"}, "http-target": {"host": "a.example", "scheme": "https"}}),
            json!({"dns-target": {"host": "a.example"}, "http-target": {"host": "a.example:81"}}),
        ];
        let (targets, overflow) = targets(&advertisement(values.into_iter()));
        let shown: Vec<_> = targets
            .iter()
            .map(|(endpoint, &scheme)| (endpoint.to_string(), scheme))
            .collect();
        assert_eq!(
            shown,
            [
                ("a.example".into(), Some(Scheme::Https)),
                ("a.example:81".into(), None)
            ]
        );
        assert!(!overflow);
    }

    #[test]
    fn the_number_of_targets_is_bounded() {
        let values =
            (0..=MAX_TARGETS).map(|n| json!({"dns-target": {"host": format!("t{n}.example")}}));
        let (targets, overflow) = targets(&advertisement(values));
        assert_eq!((targets.len(), overflow), (MAX_TARGETS, true));
    }
}
