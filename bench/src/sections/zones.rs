//! The time and memory that a zone of 100,000 records takes, and one of a million.

use anyhow::Result;

use super::control::{self, COMPLETE, FIRST_ANSWER, FIRST_XDP_ANSWER, PEAK_MEMORY, TOTAL_MEMORY};
use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Knot};
use crate::race::Race;
use crate::report::{Findings, thousands};
use crate::workload::{Size, Workload};
use crate::zone::Zone;

const COSTS: [&str; 5] = [
    FIRST_ANSWER,
    FIRST_XDP_ANSWER,
    COMPLETE,
    PEAK_MEMORY,
    TOTAL_MEMORY,
];

pub fn run(bench: &Bench) -> Result<Findings> {
    let records = if bench.options.quick { 1000 } else { 100_000 };
    let (small, large) = (workload(bench, records)?, workload(bench, 10 * records)?);
    let race = Race {
        workloads: vec![&small, &large],
        contenders: bench.options.contenders(&[Indexed, Gdnsd, Knot]),
        loads: Vec::new(),
    };
    let mut findings = Findings::default();
    race.each_start(bench, &mut findings, control::record_start)?;
    let tables = [large.name.as_str(), small.name.as_str()];
    findings.grids = vec![
        findings.medians(&COSTS),
        findings.growth("Ten times the records", tables, &race.contenders, &COSTS),
    ];
    Ok(findings)
}

fn workload(bench: &Bench, records: u32) -> Result<Workload> {
    let mut workload = bench.options.workload(Size::Small)?;
    workload.name = format!("{} records", thousands(records.into()));
    (workload.zone, workload.is_timed_by_zone) = (Zone { records }, true);
    Ok(workload)
}
