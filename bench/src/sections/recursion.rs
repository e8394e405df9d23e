//! Answers that a dCDN was asked for, from the kernel's cache.

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Recursive, Reflector};
use crate::race::Race;
use crate::report::Findings;
use crate::traffic::Load;
use crate::workload::{Size, Workload};

/// Nearly fills the kernel's cache.
const PREFIXES: usize = 16_000;

pub fn run(bench: &Bench) -> Result<Findings> {
    let workload = workload(bench)?;
    let race = Race {
        workloads: vec![&workload],
        contenders: vec![Reflector, Recursive, Gdnsd],
        loads: vec![Load::Ecs4, Load::Ecs6],
    };
    let mut findings = Findings::default();
    race.run(bench, &mut findings, |_, _| Ok(()))?;
    findings.grids.push(race.grid(&findings));
    findings.notes.push(format!(
        "Every server has the same {} prefixes of the world table.",
        workload.table.routes.len()
    ));
    Ok(findings)
}

/// An even sample of the world table.
fn workload(bench: &Bench) -> Result<Workload> {
    let mut workload = bench.options.workload(Size::World)?;
    let routes = std::mem::take(&mut workload.table.routes);
    let step = routes.len().div_ceil(PREFIXES);
    workload.table.routes = routes.into_iter().step_by(step).collect();
    workload.model = workload.table.model();
    Ok(workload)
}
