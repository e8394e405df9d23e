//! What each optional feature of the XDP program costs when it is on.
//!
//! No source reaches the rate limit or is denied. The headline has the limit with cookies.

use anyhow::Result;

use crate::bench::Bench;
use crate::contender::Contender;
use crate::race::Race;
use crate::report::Findings;
use crate::traffic::Load;
use crate::workload::Size;

const CONTENDERS: [Contender; 8] = [
    Contender::Reflector,
    Contender::Indexed,
    Contender::RateLimit,
    Contender::Cookies,
    Contender::Nsid,
    Contender::Deny,
    Contender::QueryLog,
    Contender::RouteCheck,
];

pub fn run(bench: &Bench) -> Result<Findings> {
    // Every query has a cookie, or turning cookies on would cost nothing.
    let race = Race::new(bench, &[Size::World], &CONTENDERS, &[Load::Cookie])?;
    let mut findings = Findings::default();
    race.run(bench, &mut findings, |_, _| Ok(()))?;
    findings.grids.push(race.grid(&findings));
    Ok(findings)
}
