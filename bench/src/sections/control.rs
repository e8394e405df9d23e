//! The control plane: the time to the first answer, a change of one prefix, and memory.

use std::time::Instant;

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
const PROCESS_MEMORY: &str = "Process";
const PEAK_MEMORY: &str = "Process at its peak";
const MAP_MEMORY: &str = "Maps";
const CHANGE: &str = "One-prefix change";
const TRIE_WRITES: &str = "Its trie writes";
const IMAGE_BYTES: &str = "Its other writes";

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Contender::Indexed, Contender::Gdnsd, Contender::Knot];
    let race = Race::new(bench, &[Size::World], &contenders, &[]);
    let mut findings = Findings::default();
    race.each_start(bench, &mut findings, |started, findings| {
        record_start(started, findings)?;
        record_change(bench, started, findings)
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

/// Replaces the advertisement's file by one in which one prefix has another target.
fn record_change(bench: &Bench, started: &Started, findings: &mut Findings) -> Result<()> {
    let Started {
        contender,
        workload,
        server,
        ..
    } = started;
    let Some(router) = server.router() else {
        return Ok(());
    };
    let mut record =
        |measure, unit, value| findings.record(&workload.name, measure, *contender, unit, value);

    let mut table = workload.table.clone();
    let middle = table.routes.len() / 2;
    let (prefix, old) = table.routes[middle].clone();
    let other = table.routes.iter().find(|route| route.1 != old);
    let new = other
        .context("a change needs a table with two targets")?
        .1
        .clone();
    let mut probe = Probe::new(
        &bench.testbed.link.client_v4(),
        prefix.addr(),
        &Table::target(&new),
    )?;
    table.routes[middle].1 = new;
    let advertisement = table.advertisement();
    let generation = router.status()?["table"]["generation"].clone();

    bench.settle()?;
    router.write("world.json", advertisement)?;
    let start = Instant::now();
    let time = probe.first_answer(|| Ok(()))? - start;
    eprintln!("      change live after {time:.0?}");
    record(CHANGE, Unit::Seconds, time.as_secs_f64());

    let status = wait_for("the status of the new table", || {
        let status = router.status()?;
        ensure!(
            status["table"]["generation"] != generation,
            "it shows the old one"
        );
        Ok(status)
    })?;
    if contender.uses_xdp() {
        let count = |key: &str| {
            status["xdp"]["last-sync"][key]
                .as_f64()
                .context("no last-sync")
        };
        record(TRIE_WRITES, Unit::Count, count("trie-writes")?);
        record(IMAGE_BYTES, Unit::Bytes, count("image-bytes")?);
    }
    Ok(())
}
