//! The status for a terminal.

use std::{collections::BTreeMap, fmt, time::Duration};

use redirector_routing::reach::Reach;
use serde::Serialize;

use super::{Dcdn, State, Status, TableSize};

/// The JSON has the rest.
const MOST_WEIGHTS: usize = 10;

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "redirector {}", self.version)?;
        let xdp = &self.xdp;
        let modes: Vec<_> = xdp
            .interfaces
            .iter()
            .map(|interface| format!("{} {}", interface.name, interface.mode))
            .collect();
        if modes.is_empty() {
            writeln!(
                f,
                "XDP:       no interface is configured; userspace answers"
            )?;
        } else {
            let pinned = if xdp.pinned { "pinned" } else { "unpinned" };
            writeln!(
                f,
                "XDP:       {}; {pinned}; maps take {} MiB",
                modes.join(", "),
                xdp.map_bytes >> 20
            )?;
        }
        writeln!(
            f,
            "Table:     {}; generation {}",
            self.table, self.table.generation
        )?;
        for zone in &self.dnssec {
            writeln!(f, "DNSSEC:    {zone}")?;
        }
        writeln!(f, "In XDP:    {}", counted(&self.counters.xdp))?;
        writeln!(f, "Userspace: {}", counted(&self.counters.userspace))?;

        let width = self
            .dcdns
            .iter()
            .map(|dcdn| dcdn.name.len())
            .fold("(default)".len(), usize::max);
        writeln!(
            f,
            "\n{:width$}  {:10}  PRIORITY  WEIGHT  {:>11}  SOURCE",
            "DCDN", "STATE", "DNS ANSWERS"
        )?;
        for dcdn in &self.dcdns {
            let Dcdn {
                name,
                state,
                priority,
                weight,
                answers,
                ..
            } = dcdn;
            writeln!(
                f,
                "{name:width$}  {state:10}  {priority:>8}  {weight:>6}  {answers:>11}  {}",
                source(dcdn, self.time)
            )?;
            if let Some(Reach { offered, won }) = dcdn.coverage {
                writeln!(f, "{:width$}  offers {offered}; wins {won}", "")?;
            }
            if !dcdn.set_weights.is_empty() {
                writeln!(f, "{:width$}  weight set to {}", "", set_weights(dcdn))?;
            }
            for problem in dcdn.restraints.iter().chain(&dcdn.reports.errors()) {
                writeln!(f, "{:width$}  {problem}", "")?;
            }
        }
        writeln!(
            f,
            "{:width$}  {:28}  {:>11}",
            "(default)", "", self.counters.default_answers
        )?;
        if !self.warnings.is_empty() {
            writeln!(f)?;
        }
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "warning: {warning}"))
    }
}

impl fmt::Display for TableSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = |count, ending| if count == 1 { "" } else { ending };
        let Self {
            hosts,
            prefixes,
            partitions,
            ..
        } = *self;
        write!(f, "{hosts} host{}, ", plural(hosts, "s"))?;
        write!(
            f,
            "{prefixes} flattened prefix{} in {partitions} set{}",
            plural(prefixes, "es"),
            plural(partitions, "s")
        )
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&json_name(self))
    }
}

fn counted(outcomes: &BTreeMap<String, u64>) -> String {
    let seen: Vec<_> = outcomes
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(label, count)| format!("{count} {label}"))
        .collect();
    if seen.is_empty() {
        "no queries".into()
    } else {
        seen.join(", ")
    }
}

fn set_weights(dcdn: &Dcdn) -> String {
    let (all, hosts) = (dcdn.set_weights.all, &dcdn.set_weights.hosts);
    let all = all.map(|weight| format!("{weight} for all hosts"));
    let shown = hosts.iter().take(MOST_WEIGHTS);
    let shown = shown.map(|(host, weight)| format!("{weight} for {host}"));
    let more = hosts.len().saturating_sub(MOST_WEIGHTS);
    let more = (more > 0).then(|| format!("and {more} more in --json"));
    Vec::from_iter(all.into_iter().chain(shown).chain(more)).join(", ")
}

fn source(dcdn: &Dcdn, now: u64) -> String {
    let Some(report) = dcdn.reports.source.get() else {
        return String::new();
    };
    let source = &report.source;
    let age = (report.updated).map(|updated| Duration::from_secs(now.saturating_sub(updated)));
    let parts = [
        Some(format!("{} {}", json_name(source.kind), source.location)),
        (report.version.as_ref()).map(|version| format!("version {version}")),
        age.map(|age| format!("{} old", humantime::format_duration(age))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn json_name(variant: impl Serialize) -> String {
    let name = serde_json::to_value(variant).unwrap_or_default();
    name.as_str().unwrap_or_default().to_owned()
}
