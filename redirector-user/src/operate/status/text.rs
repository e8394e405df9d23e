//! The status for a terminal.

use std::{collections::BTreeMap, fmt, time::Duration};

use serde_json::Value;

use super::{Dcdn, State, Status, TableSize};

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
            for problem in problems(dcdn) {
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
        f.pad(
            serde_json::to_value(self)
                .unwrap_or_default()
                .as_str()
                .unwrap_or_default(),
        )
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

fn source(dcdn: &Dcdn, now: u64) -> String {
    let source = dcdn.sections.get("source").unwrap_or(&Value::Null);
    let text = |member| source[member].as_str().map(str::to_owned);
    let age = source["updated"]
        .as_u64()
        .map(|updated| Duration::from_secs(now.saturating_sub(updated)));
    let parts = [
        text("kind").map(|kind| {
            [Some(kind), text("location")]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(" ")
        }),
        text("version").map(|version| format!("version {version}")),
        age.map(|age| format!("{} old", humantime::format_duration(age))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// Each `error` that a part of the router reports of the dCDN, and what restrains it.
fn problems(dcdn: &Dcdn) -> Vec<String> {
    fn collect(section: &str, value: &Value, found: &mut Vec<String>) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| collect(section, item, found)),
            Value::Object(members) => {
                if let Some(error) = value["error"].as_str() {
                    let subject = value["target"]
                        .as_str()
                        .map(|target| format!(" of {target}"));
                    found.push(format!("{section}{}: {error}", subject.unwrap_or_default()));
                }
                members
                    .values()
                    .for_each(|member| collect(section, member, found));
            }
            _ => {}
        }
    }
    let mut found = dcdn.restraints.clone();
    dcdn.sections
        .iter()
        .for_each(|(section, value)| collect(section, value, &mut found));
    found
}
