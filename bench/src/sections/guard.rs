//! What `guard` adds to the time of a change, and how long `diff` takes.

use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::control::{self, CHANGE};
use crate::bench::Bench;
use crate::contender::Contender::{Guarded, Indexed};
use crate::race::{Race, Started};
use crate::report::{Findings, Ratio, Unit};
use crate::workload::Size;

const DIFF: &str = "Its `diff`";
/// In each round.
const DIFFS: usize = 3;

pub fn run(bench: &Bench) -> Result<Findings> {
    let race = Race {
        contenders: vec![Indexed, Guarded],
        loads: Vec::new(),
        ..Race::new(bench, &[Size::World], &[], &[])?
    };
    let mut findings = Findings::default();
    let measure = |field: &[Started], findings: &mut Findings| {
        control::record_changes(bench, field, findings)?;
        (field.iter()).try_for_each(|started| record_diffs(bench, started, findings))
    };
    race.run_with(bench, &mut findings, |_, _| Ok(()), measure)?;
    findings.grids = vec![findings.medians(&[CHANGE, DIFF])];
    for table in race.workloads.iter().map(|workload| &workload.name) {
        let [with, without] = [Guarded, Indexed].map(|it| findings.turns(table, CHANGE, it));
        let ratio = Ratio::of(with, without).context("no changes")?.show(2);
        let note =
            format!("With `guard`, a change to the {table} table takes {ratio} times as long.");
        findings.notes.push(note);
    }
    Ok(findings)
}

/// Times the whole command, for a file in which one prefix has another target.
fn record_diffs(bench: &Bench, started: &Started, findings: &mut Findings) -> Result<()> {
    let router = started.server.router().context("only ours has `diff`")?;
    let mut table = started.workload.table.clone();
    let middle = table.routes.len() / 2;
    table.routes[middle].1 = "moved".into();
    router.write("next.json", table.advertisement())?;
    let path = router.dir().join("next.json").display().to_string();
    let mut times = Vec::new();
    for _ in 0..DIFFS {
        bench.settle()?;
        let start = Instant::now();
        let diff = router.json(&["diff", "world", &path])?;
        times.push(start.elapsed().as_secs_f64());
        ensure!(diff["move-count"] == 1, "{diff}");
    }
    let name = &started.workload.name;
    findings.record_turns(name, DIFF, started.contender, Unit::Seconds, times);
    Ok(())
}
