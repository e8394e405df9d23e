//! Every server under every load, on the world table.

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Knot, KnotXdp, Reflector, Trie, Userspace};
use crate::race::Race;
use crate::report::{Findings, chart};
use crate::traffic::Load;
use crate::workload::Size;

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Reflector, Indexed, Gdnsd, Trie, Userspace, Knot, KnotXdp];
    let race = Race::new(bench, &[Size::World], &contenders, &Load::USUAL)?;
    let mut findings = Findings::default();
    race.run(bench, &mut findings, |_, _| Ok(()))?;
    findings.grids.push(race.grid(&findings));
    findings.chart = Some(chart(
        "Answers a second on one core, shared with the client",
        &findings.series,
    ));
    Ok(findings)
}
