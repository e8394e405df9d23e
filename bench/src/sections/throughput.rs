//! Every server, with our slower paths, under the loads that the headline lacks.

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Knot, KnotXdp, Reflector, Trie, Userspace};
use crate::race::Race;
use crate::report::Findings;
use crate::traffic::Load;
use crate::workload::Size;

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Reflector, Indexed, Gdnsd, Trie, Userspace, Knot, KnotXdp];
    let loads = [Load::NoEcs, Load::Ipv6, Load::Static];
    let race = Race::new(bench, &[Size::World], &contenders, &loads)?;
    let mut findings = Findings::default();
    race.run(bench, &mut findings, |_, _| Ok(()))?;
    findings.grids.push(race.grid(&findings));
    Ok(findings)
}
