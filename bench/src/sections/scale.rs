//! Rates, start-up and memory on a table of 1,000 prefixes, the world's, and ten times that.

use anyhow::Result;

use super::control;
use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Reflector};
use crate::names::name_of;
use crate::race::Race;
use crate::report::Findings;
use crate::traffic::Load;
use crate::workload::Size;

pub fn run(bench: &Bench) -> Result<Findings> {
    let tables = [Size::Small, Size::World, Size::Tenfold];
    let race = Race::new(
        bench,
        &tables,
        &[Reflector, Indexed, Gdnsd],
        &[Load::Ecs4, Load::Ecs6],
    )?;
    let mut findings = Findings::default();
    race.run(bench, &mut findings, control::record_start)?;
    findings.grids.push(race.grid(&findings));

    let costs = [
        control::FIRST_ANSWER,
        control::FIRST_XDP_ANSWER,
        control::COMPLETE,
        control::TOTAL_MEMORY,
    ];
    findings.grids.push(findings.medians(&costs));

    let loads: Vec<_> = race.loads.iter().map(|&load| name_of(load)).collect();
    let measures: Vec<_> = loads.iter().map(String::as_str).chain(costs).collect();
    let [large, small] = [Size::Tenfold, Size::World].map(name_of);
    let heading = "Tenfold over world";
    let growth = findings.growth(heading, [&large, &small], &race.contenders, &measures);
    let tables = bench.options.tables(&tables);
    if tables.contains(&Size::World) && tables.contains(&Size::Tenfold) {
        findings.grids.push(growth);
    }
    Ok(findings)
}
