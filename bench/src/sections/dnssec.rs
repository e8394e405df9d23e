//! Signed answers and denials beside Knot's, and what it costs to sign many hosts.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use redirector_lab::Signal;

use super::control::{self, COMPLETE, FIRST_ANSWER, FIRST_XDP_ANSWER, PEAK_MEMORY, TOTAL_MEMORY};
use crate::bench::Bench;
use crate::contender::Contender::{Indexed, Knot};
use crate::names::name_of;
use crate::race::{Race, Started};
use crate::report::{Findings, Grid, Ratio, Unit, median, thousands};
use crate::servers::Server;
use crate::traffic::Load;
use crate::workload::{HOST, Size, Workload, ZONE};

const SIGNATURES: &str = "Signatures";
const RESTART: &str = "First answer after a restart";
/// With the world table's targets, more than the limit allows.
const TOO_MANY_HOSTS: usize = 10_000;

pub fn run(bench: &Bench) -> Result<Findings> {
    let mut findings = Findings::default();
    record_rates(bench, &mut findings)?;

    let mut workloads = vec![workload(
        bench,
        if bench.options.quick { 10 } else { 1000 },
    )?];
    let largest = workload(bench, TOO_MANY_HOSTS)?;
    match refusal(bench, &largest)? {
        Some(note) => findings.notes.push(note),
        None => workloads.push(largest),
    }
    let race = Race {
        workloads: workloads.iter().collect(),
        contenders: vec![Indexed],
        loads: Vec::new(),
    };
    race.each_start(bench, &mut findings, |started, findings| {
        record_start(started, findings)?;
        record_restart(bench, started, findings)
    })?;
    let times = findings.medians(&[FIRST_ANSWER, FIRST_XDP_ANSWER, COMPLETE, RESTART]);
    let memory = findings.medians(&[SIGNATURES, PEAK_MEMORY, TOTAL_MEMORY]);
    findings.grids.extend([times, memory]);
    Ok(findings)
}

/// With one host, as Knot's module signs the whole table for each name. The headline has `ecs4`.
fn record_rates(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let workload = workload(bench, 1)?;
    let race = Race {
        workloads: vec![&workload],
        contenders: bench.options.contenders(&[Indexed, Knot]),
        loads: bench.options.loads(&[Load::Ecs6, Load::Nxdomain]),
    };
    race.run(bench, findings, record_start)?;
    let mut grid = Grid::new(&["Load", "Server", "Signed replies a second", "× Knot"]);
    for load in race.loads.iter().map(|&load| name_of(load)) {
        let rates = |contender| findings.turns(&workload.name, &load, contender);
        for &contender in &race.contenders {
            let rate = median(&rates(contender).concat()).map(thousands);
            let times = Ratio::of(rates(contender), rates(Knot)).map(|it| it.show(1));
            let (rate, times) = (rate.unwrap_or_default(), times.unwrap_or_default());
            grid.row([load.clone(), contender.title().into(), rate, times]);
        }
    }
    findings.grids.push(grid);
    Ok(())
}

fn record_start(started: &mut Started, findings: &mut Findings) -> Result<()> {
    control::record_start(started, findings)?;
    if let Some(router) = started.server.router() {
        let (count, table) = (
            total(&router.status()?, "signatures"),
            &started.workload.name,
        );
        findings.record(table, SIGNATURES, started.contender, Unit::Count, count);
    }
    Ok(())
}

fn record_restart(bench: &Bench, started: &mut Started, findings: &mut Findings) -> Result<()> {
    let (server, workload) = (&mut started.server, started.workload);
    server
        .process()?
        .context("it has no process")?
        .end_with(Signal::SIGTERM)?;
    bench.settle()?;
    let startup = server.start(&started.lane.link.client_v4(), workload)?;
    let time = startup
        .context("it did not answer")?
        .first_answer
        .as_secs_f64();
    let status = server.router().context("it is not ours")?.status()?;
    ensure!(
        total(&status, "signatures-made") == 0.0,
        "the restart signed anew"
    );
    findings.record(
        &workload.name,
        RESTART,
        started.contender,
        Unit::Seconds,
        time,
    );
    Ok(())
}

/// A figure of the status, summed over the signed zones.
fn total(status: &serde_json::Value, member: &str) -> f64 {
    let zones = status["dnssec"].as_array().into_iter().flatten();
    zones.filter_map(|zone| zone[member].as_f64()).sum()
}

/// What `check` says, if the workload needs too many signatures.
fn refusal(bench: &Bench, workload: &Workload) -> Result<Option<String>> {
    let lane = bench.testbed.new_lane()?;
    let server = Server::new(Indexed, workload, &lane.server, &bench.options)?;
    let (router, start) = (server.router().context("it is not ours")?, Instant::now());
    let outcome = router.try_run(&["check"])?;
    if outcome.status.success() {
        return Ok(None);
    }
    let (time, said) = (start.elapsed(), String::from_utf8_lossy(&outcome.stderr));
    ensure!(said.contains("signatures"), "{said}");
    Ok(Some(format!(
        "{} hosts with {} targets each are refused after {}: `{}`.",
        thousands(workload.hosts.len() as f64),
        workload.table.by_label().len(),
        Unit::Seconds.show(time.as_secs_f64()),
        said.trim().trim_start_matches("error: ")
    )))
}

/// The world table, signed.
fn workload(bench: &Bench, hosts: usize) -> Result<Workload> {
    let mut workload = bench.options.workload(Size::World)?;
    let plural = if hosts == 1 { "" } else { "s" };
    workload.name = format!("signed, {} host{plural}", thousands(hosts as f64));
    (workload.hosts, workload.is_signed) = (vec![HOST.to_owned()], true);
    (workload.hosts).extend((1..hosts).map(|number| format!("h{number:04}.{ZONE}")));
    Ok(workload)
}
