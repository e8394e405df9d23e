//! What sticky answers cost, and hosts that each have prefixes of their own above the world table.

use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::control::{self, CHANGE, CHANGES, COMPLETE, Edit, PEAK_MEMORY, TOTAL_MEMORY};
use crate::bench::Bench;
use crate::contender::Contender::Indexed;
use crate::names::name_of;
use crate::policy::Policy;
use crate::race::{Race, Started};
use crate::report::{Findings, Grid, Ratio, Unit, median, thousands};
use crate::traffic::Load;
use crate::workload::{HOST, Size, Workload, ZONE};

const OWN_CHANGE: &str = "The same, of a host's own";
/// Each with the dCDN that is drained.
const DRAINS: [(&str, &str); 2] = [
    ("Drain of the world's dCDN", "world"),
    ("Drain of the hosts' own", Policy::DCDN),
];

pub fn run(bench: &Bench) -> Result<Findings> {
    let hosts = if bench.options.quick { 10 } else { 1000 };
    let mut findings = Findings::default();
    record_updates(bench, hosts, &mut findings)?;
    record_rates(bench, 10 * hosts, &mut findings)?;
    Ok(findings)
}

fn record_updates(bench: &Bench, hosts: usize, findings: &mut Findings) -> Result<()> {
    let (one, many) = (with_own(bench, 1)?, with_own(bench, hosts)?);
    let race = Race {
        workloads: vec![&one, &many],
        contenders: vec![Indexed],
        loads: Vec::new(),
    };
    let measure = |field: &mut [Started], findings: &mut Findings| {
        for (measure, dcdn) in DRAINS {
            record_drains(bench, field, findings, measure, dcdn)?;
        }
        control::record_changes(bench, field, findings)?;
        control::record_edits(bench, field, findings, OWN_CHANGE, edit_own)
    };
    race.each_field(bench, findings, |_, _| Ok(()), measure)?;
    let measures = [DRAINS[0].0, DRAINS[1].0, CHANGE, OWN_CHANGE];
    let heading = format!("{} hosts over one", thousands(hosts as f64));
    let growth = findings.growth(&heading, [&many.name, &one.name], &[Indexed], &measures);
    findings.grids.extend([findings.medians(&measures), growth]);
    Ok(())
}

/// Times the whole command, which returns once the table is live: `drain` and `undrain` by turns.
fn record_drains(
    bench: &Bench,
    field: &[Started],
    findings: &mut Findings,
    measure: &str,
    dcdn: &str,
) -> Result<()> {
    let mut times = vec![Vec::new(); field.len()];
    for command in ["drain", "undrain"].into_iter().cycle().take(CHANGES) {
        for (started, times) in field.iter().zip(&mut times) {
            let router = started.server.router().context("only ours has `drain`")?;
            bench.settle()?;
            let start = Instant::now();
            router.run(&[command, dcdn])?;
            times.push(start.elapsed().as_secs_f64());
        }
    }
    for (started, times) in field.iter().zip(times) {
        findings.record_turns(
            &started.workload.name,
            measure,
            Indexed,
            Unit::Seconds,
            times,
        );
    }
    Ok(())
}

fn edit_own(workload: &Workload) -> Result<Edit> {
    let Policy::Own(tables) = &workload.policy else {
        bail!("the hosts have no prefixes of their own");
    };
    let (mut tables, new) = (tables.clone(), "moved".to_owned());
    let (prefix, label) = &mut tables.get_mut(HOST).context("no such host")?.routes[0];
    let (address, old) = (prefix.addr(), std::mem::replace(label, new.clone()));
    let [changed, original] =
        [&Policy::Own(tables), &workload.policy].map(|it| it.advertisement().unwrap_or_default());
    Ok(Edit {
        file: Policy::FILE,
        address,
        versions: [(new, changed), (old, original)],
    })
}

fn record_rates(bench: &Bench, hosts: usize, findings: &mut Findings) -> Result<()> {
    let shared = |sticky, name| {
        let mut workload = workload(bench, 1, name)?;
        workload.policy = Policy::Shared { sticky };
        anyhow::Ok(workload)
    };
    let workloads = [
        workload(bench, 1, "plain")?,
        shared(false, "two dCDNs, drawn")?,
        shared(true, "two dCDNs, sticky")?,
        workload(bench, hosts, "plain")?,
        with_own(bench, hosts)?,
    ];
    let race = Race {
        workloads: workloads.iter().collect(),
        contenders: vec![Indexed],
        loads: vec![Load::Hosts],
    };
    race.run(bench, findings, control::record_start)?;

    let load = name_of(Load::Hosts);
    let rates = |workload: &Workload| findings.turns(&workload.name, &load, Indexed);
    let mut grid = Grid::new(&["Table", "Answers a second", "Of one plain host's"]);
    for workload in &workloads {
        let ratio = Ratio::of(rates(workload), rates(&workloads[0])).context("no rates")?;
        let rate = median(&rates(workload).concat()).context("no rates")?;
        grid.row([workload.name.clone(), thousands(rate), ratio.show(2)]);
    }
    let costs = findings.medians(&[COMPLETE, PEAK_MEMORY, TOTAL_MEMORY]);
    findings.grids.extend([grid, costs]);
    Ok(())
}

fn with_own(bench: &Bench, hosts: usize) -> Result<Workload> {
    let mut workload = workload(bench, hosts, "own prefixes")?;
    workload.policy = Policy::own(&workload.hosts, &workload.table);
    Ok(workload)
}

/// The world table, for hosts whose names are all as long as [`HOST`].
fn workload(bench: &Bench, hosts: usize, kind: &str) -> Result<Workload> {
    let mut workload = bench.options.workload(Size::World)?;
    let plural = if hosts == 1 { "" } else { "s" };
    workload.name = format!("{kind}, {} host{plural}", thousands(hosts as f64));
    workload.hosts = vec![HOST.to_owned()];
    (workload.hosts).extend((1..hosts).map(|number| format!("h{number:04}.{ZONE}")));
    Ok(workload)
}
