//! Answers that a dCDN was asked for, from the kernel's cache.

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Recursive, Reflector};
use crate::names::name_of;
use crate::race::Race;
use crate::report::{Findings, Ratio};
use crate::traffic::Load;
use crate::workload::Size;

pub fn run(bench: &Bench) -> Result<Findings> {
    let workload = bench.workload(Size::World)?;
    let race = Race {
        workloads: vec![workload],
        contenders: vec![Reflector, Indexed, Recursive, Gdnsd],
        loads: vec![Load::Ecs4, Load::Ecs6],
    };
    let mut findings = Findings::default();
    race.run(bench, &mut findings, |_, _| Ok(()))?;
    findings.grids.push(race.grid(&findings));
    for load in race.loads.iter().map(|&load| name_of(load)) {
        let [cached, plain] =
            [Recursive, Indexed].map(|it| findings.turns(&workload.name, &load, it));
        let share = Ratio::of(cached, plain).context("no rates")?.show_percent();
        let note =
            format!("Under `{load}`, cached answers have {share} of the plain steered rate.");
        findings.notes.push(note);
    }
    Ok(findings)
}
