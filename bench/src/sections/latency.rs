//! dnsperf on a core of its own: as fast as it can, then at a fixed rate for the latency.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::write_tcp;
use redirector_lab::{Link, output, replace_file, scratch_dir};

use crate::bench::Bench;
use crate::contender::Contender::{Gdnsd, Indexed, Knot, Reflector, Userspace};
use crate::cores::Usage;
use crate::race::{Race, Started};
use crate::report::{Findings, Spread, Unit};
use crate::testbed::Lane;
use crate::traffic::{Load, Queries};
use crate::workload::Size;

const RATE: &str = "Answers a second";
const SERVER_BUSY: &str = "Server's core";
const CLIENT_BUSY: &str = "dnsperf's core";
const LOST: &str = "Lost";
const PERCENTILES: [(&str, f64); 4] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999)];
const STEADY_RATE: &str = "20000";

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Reflector, Indexed, Gdnsd, Userspace, Knot];
    let race = Race::new(bench, &[Size::World], &contenders, &[])?;
    let (mut findings, dir) = (Findings::default(), scratch_dir()?);
    for workload in &race.workloads {
        let mut queries = Queries::new(Load::Ecs4, workload, Default::default());
        let mut file = Vec::new();
        for _ in 0..if bench.options.quick { 1000 } else { 500_000 } {
            write_tcp(&mut file, &queries.draw().payload)?;
        }
        replace_file(&dir.path().join(&workload.name), file)?;
    }
    race.each_start(bench, &mut findings, |started, findings| {
        measure(
            bench,
            &dir.path().join(&started.workload.name),
            started,
            findings,
        )
    })?;

    let mut measures = vec![RATE, SERVER_BUSY, CLIENT_BUSY, LOST];
    measures.extend(PERCENTILES.map(|percentile| percentile.0));
    findings.grids.push(findings.medians(&measures));
    findings.notes.push(format!(
        "The percentiles are at {STEADY_RATE} queries a second."
    ));
    let idle = findings.series.iter().filter(|series| {
        let busy = Spread::of(series.rounds.clone());
        series.measure == SERVER_BUSY && busy.is_some_and(|busy| busy.median < 0.9)
    });
    let idle: Vec<_> = idle.map(|series| series.contender.title()).collect();
    if !idle.is_empty() {
        let names = idle.join("; ");
        let note = format!(
            "These had time to spare, so their rate is dnsperf's limit, not theirs: {names}."
        );
        findings.notes.push(note);
    }
    Ok(findings)
}

fn measure(
    bench: &Bench,
    file: &Path,
    started: &mut Started,
    findings: &mut Findings,
) -> Result<()> {
    let Started {
        contender,
        workload,
        server,
        lane,
        ..
    } = started;
    let mut record =
        |measure, unit, value| findings.record(&workload.name, measure, *contender, unit, value);
    let testbed = &bench.testbed;
    server.pin(testbed.core)?;
    lane.client.pin(testbed.spare_core)?;
    bench.settle()?;

    let usage = [Usage::now(testbed.core)?, Usage::now(testbed.spare_core)?];
    let printed = dnsperf(bench, lane, file, &[])?;
    let rate = figure(&printed, "Queries per second:")?;
    eprintln!("      {rate:.0} a second");
    record(SERVER_BUSY, Unit::Share, usage[0].busy_since()?);
    record(CLIENT_BUSY, Unit::Share, usage[1].busy_since()?);
    record(RATE, Unit::PerSecond, rate);
    record(LOST, Unit::Count, figure(&printed, "Queries lost:")?);

    let printed = dnsperf(bench, lane, file, &["-v", "-Q", STEADY_RATE])?;
    let replies = printed.lines().filter(|line| line.starts_with("> NOERROR"));
    let mut times: Vec<f64> = replies
        .filter_map(|line| line.rsplit(' ').next()?.parse().ok())
        .collect();
    ensure!(!times.is_empty(), "dnsperf got no answer");
    times.sort_by(f64::total_cmp);
    for (name, share) in PERCENTILES {
        record(
            name,
            Unit::Seconds,
            times[(times.len() as f64 * share) as usize],
        );
    }
    Ok(())
}

fn dnsperf(bench: &Bench, lane: &Lane, file: &Path, arguments: &[&str]) -> Result<String> {
    let seconds = bench.options.duration().as_secs_f64().to_string();
    let mut command = lane.link.client.command("taskset");
    command
        .args([
            "--cpu-list",
            &bench.testbed.spare_core.to_string(),
            "dnsperf",
            "-B",
            "-d",
        ])
        .arg(file);
    command.args([
        "-s",
        &Link::SERVER_V4.to_string(),
        "-l",
        &seconds,
        "-t",
        "1",
        "-b",
        "1024",
    ]);
    let printed = output(command.args(arguments))?;
    let codes = printed
        .lines()
        .find_map(|line| line.trim().strip_prefix("Response codes:"));
    let codes = codes.unwrap_or_default().trim();
    ensure!(
        codes.starts_with("NOERROR") && !codes.contains(','),
        "dnsperf got {codes:?}"
    );
    Ok(printed)
}

fn figure(printed: &str, label: &str) -> Result<f64> {
    let value = printed
        .split_once(label)
        .and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(value
        .with_context(|| format!("dnsperf printed no {label:?}"))?
        .parse()?)
}
