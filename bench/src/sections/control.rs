//! The control plane: the time to the first answer, a change of one prefix, and memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redirector_lab::{Table, wait_for};

use crate::bench::Bench;
use crate::contender::Contender;
use crate::race::{Race, Started};
use crate::report::{Findings, Unit};
use crate::servers::Probe;
use crate::workload::Size;

pub const FIRST_ANSWER: &str = "First answer";
pub const FIRST_XDP_ANSWER: &str = "First XDP answer";
pub const COMPLETE: &str = "Start-up complete";
pub const TOTAL_MEMORY: &str = "Process and maps";
pub const PROCESS_MEMORY: &str = "Process";
pub const PEAK_MEMORY: &str = "Process at its peak";
const MAP_MEMORY: &str = "Maps";
pub const CHANGE: &str = "One-prefix change";
const TRIE_WRITES: &str = "Its trie writes";
const IMAGE_BYTES: &str = "Its other writes";
/// In each round. The number is even, so that the table ends as it began.
const CHANGES: usize = 4;

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Contender::Indexed, Contender::Gdnsd, Contender::Knot];
    let race = Race::new(bench, &[Size::World], &contenders, &[])?;
    let mut findings = Findings::default();
    race.each_start(bench, &mut findings, |started, findings| {
        record_start(started, findings)?;
        record_changes(bench, started, findings)
    })?;
    let times = [
        FIRST_ANSWER,
        FIRST_XDP_ANSWER,
        COMPLETE,
        CHANGE,
        TRIE_WRITES,
        IMAGE_BYTES,
    ];
    let memory = [PROCESS_MEMORY, PEAK_MEMORY, MAP_MEMORY, TOTAL_MEMORY];
    findings.grids = vec![findings.medians(&times), findings.medians(&memory)];
    Ok(findings)
}

pub fn record_start(started: &mut Started, findings: &mut Findings) -> Result<()> {
    let Started {
        contender,
        workload,
        server,
        startup,
        ..
    } = started;
    let (Some(startup), Some(process)) = (startup, server.process()?) else {
        return Ok(());
    };
    let mut record =
        |measure, unit, value| findings.record(&workload.name, measure, *contender, unit, value);

    eprintln!("      first answer after {:.0?}", startup.first_answer);
    record(
        FIRST_ANSWER,
        Unit::Seconds,
        startup.first_answer.as_secs_f64(),
    );
    if let Some(time) = startup.first_xdp_answer {
        record(FIRST_XDP_ANSWER, Unit::Seconds, time.as_secs_f64());
    }
    if let Some(time) = startup.complete {
        record(COMPLETE, Unit::Seconds, time.as_secs_f64());
    }

    let mut total = process.memory("VmRSS")?;
    record(PROCESS_MEMORY, Unit::Bytes, total as f64);
    record(PEAK_MEMORY, Unit::Bytes, process.memory("VmHWM")? as f64);
    if contender.is_ours() && contender.uses_xdp() {
        let maps = server.map_bytes()?;
        record(MAP_MEMORY, Unit::Bytes, maps as f64);
        total += maps;
    }
    record(TOTAL_MEMORY, Unit::Bytes, total as f64);
    Ok(())
}

/// Replaces the advertisement's file by one in which one prefix has another target, and back again.
pub fn record_changes(bench: &Bench, started: &Started, findings: &mut Findings) -> Result<()> {
    let Started {
        contender,
        workload,
        server,
        lane,
        ..
    } = started;
    let Some(router) = server.router() else {
        return Ok(());
    };

    let mut table = workload.table.clone();
    let middle = table.routes.len() / 2;
    let (prefix, old) = table.routes[middle].clone();
    let other = table.routes.iter().find(|route| route.1 != old);
    let new = other
        .context("a change needs a table with two targets")?
        .1
        .clone();
    table.routes[middle].1.clone_from(&new);
    let changed = table.advertisement();
    let versions = [(&new, &*changed), (&old, workload.advertisement())];

    let (mut times, mut syncs, mut status) = (Vec::new(), Vec::new(), router.status()?);
    for (label, advertisement) in versions.into_iter().cycle().take(CHANGES) {
        let mut probe = Probe::new(&lane.link.client_v4(), prefix.addr(), &Table::target(label))?;
        bench.settle()?;
        router.write("world.json", advertisement)?;
        let start = Instant::now();
        times.push(probe.first_answer(|| Ok(()))? - start);

        status = wait_for("the status of the new table", || {
            let next = router.status()?;
            ensure!(
                next["table"]["generation"] != status["table"]["generation"],
                "it shows the old one"
            );
            Ok(next)
        })?;
        syncs.push(status["xdp"]["last-sync"].clone());
    }
    eprintln!("      changes live after {times:.0?}");

    let mut record = |measure, unit, turns| {
        findings.record_turns(&workload.name, measure, *contender, unit, turns);
    };
    let times = times.iter().map(Duration::as_secs_f64).collect();
    record(CHANGE, Unit::Seconds, times);
    if contender.uses_xdp() {
        let counts = |key: &str| {
            let counts: Option<Vec<_>> = syncs.iter().map(|sync| sync[key].as_f64()).collect();
            counts.context("no last-sync")
        };
        record(TRIE_WRITES, Unit::Count, counts("trie-writes")?);
        record(IMAGE_BYTES, Unit::Bytes, counts("image-bytes")?);
    }
    Ok(())
}
