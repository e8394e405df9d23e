//! The control plane: the time to the first answer, a change of one prefix, and memory.
//!
//! A start-up is complete when the trie is full too. A change is timed from replacing the file to
//! the new answer. Pages of a map that the agent has mapped count for the process and for the maps.

use std::net::IpAddr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use redirector_lab::{Router, Table, wait_for};
use serde_json::Value;

use crate::bench::Bench;
use crate::contender::Contender;
use crate::race::{Race, Started};
use crate::report::{Findings, Unit};
use crate::servers::Probe;
use crate::workload::{Size, Workload};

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
pub const CHANGES: usize = 6;
const AFTER_ONE: &str = "Process after a change";
const AFTER_MANY: &str = "After 1,000 changes";
const GROWTH: &str = "Of the first";

pub fn run(bench: &Bench) -> Result<Findings> {
    let contenders = [Contender::Indexed, Contender::Gdnsd, Contender::Knot];
    let race = Race::new(bench, &[Size::World], &contenders, &[])?;
    let mut findings = Findings::default();
    let mut has_grown = false;
    race.each_start(bench, &mut findings, |started, findings| {
        record_start(started, findings)?;
        if let Some(router) = started.server.router()
            && !std::mem::replace(&mut has_grown, true)
        {
            record_growth(bench, started, router, findings)?;
        }
        record_changes(bench, std::slice::from_ref(started), findings)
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
    findings.grids = vec![
        findings.medians(&times),
        findings.medians(&memory),
        findings.medians(&[AFTER_ONE, AFTER_MANY, GROWTH]),
    ];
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

/// Adds another prefix each time in place of the last, and ends with the table as it began.
fn record_growth(
    bench: &Bench,
    started: &Started,
    router: &Router,
    findings: &mut Findings,
) -> Result<()> {
    let (workload, mut rng) = (started.workload, fastrand::Rng::with_seed(1));
    let original = workload.advertisement();
    let version = || anyhow::Ok(router.status()?["dcdns"][0]["source"]["version"].take());
    let change = |advertisement: &str| {
        let before = version()?;
        router.write("world.json", advertisement)?;
        wait_for("the new version", || {
            ensure!(version()? != before, "the old one serves");
            Ok(())
        })
    };
    let memory = || {
        bench.settle()?;
        anyhow::Ok(router.process()?.memory("VmRSS")? as f64)
    };
    let list = r#""footprint-type":"ipv4cidr","footprint-value":["#;
    let lists: Vec<_> = original
        .match_indices(list)
        .map(|(at, _)| at + list.len())
        .collect();
    let mut first = 0.0;
    for number in 0..if bench.options.quick { 9 } else { 999 } {
        let (head, tail) = original.split_at(*rng.choice(&lists).context("no IPv4 footprint")?);
        let address = std::net::Ipv4Addr::from(rng.u32(1 << 24..224 << 24));
        change(&format!(r#"{head}"{address}/32",{tail}"#))?;
        if number == 0 {
            first = memory()?;
        }
    }
    change(original)?;
    let last = memory()?;
    for (measure, unit, value) in [
        (AFTER_ONE, Unit::Bytes, first),
        (AFTER_MANY, Unit::Bytes, last),
        (GROWTH, Unit::Share, last / first),
    ] {
        findings.record(&workload.name, measure, started.contender, unit, value);
    }
    Ok(())
}

/// Changes one prefix of the world table in each of ours, and changes it back.
pub fn record_changes(bench: &Bench, field: &[Started], findings: &mut Findings) -> Result<()> {
    record_edits(bench, field, findings, CHANGE, Edit::of_world)
}

/// Makes an edit in each of ours, and takes it back. They take turns, as under a load.
pub fn record_edits(
    bench: &Bench,
    field: &[Started],
    findings: &mut Findings,
    measure: &str,
    edit: fn(&Workload) -> Result<Edit>,
) -> Result<()> {
    let ours = field
        .iter()
        .filter_map(|started| Some(Changes::new(started, started.server.router()?, edit)));
    let mut all: Vec<_> = ours.collect::<Result<_>>()?;
    for _ in 0..CHANGES {
        fastrand::shuffle(&mut all);
        all.iter_mut().try_for_each(|changes| changes.next(bench))?;
    }
    all.into_iter()
        .try_for_each(|changes| changes.record(measure, findings))
}

/// Two versions of an advertisement, between which one prefix has another target.
pub struct Edit {
    pub file: &'static str,
    pub address: IpAddr,
    /// The prefix's label, and the whole file: changed, then as it was.
    pub versions: [(String, String); 2],
}

impl Edit {
    fn of_world(workload: &Workload) -> Result<Self> {
        let mut table = workload.table.clone();
        let middle = table.routes.len() / 2;
        let (prefix, old) = table.routes[middle].clone();
        let other = table.routes.iter().find(|route| route.1 != old);
        let new = other
            .context("a change needs a table with two targets")?
            .1
            .clone();
        table.routes[middle].1.clone_from(&new);
        let original = workload.advertisement().to_owned();
        Ok(Self {
            file: "world.json",
            address: prefix.addr(),
            versions: [(new, table.advertisement()), (old, original)],
        })
    }
}

/// Replaces a router's advertisement with each version of an edit, by turns.
struct Changes<'a> {
    started: &'a Started<'a>,
    router: &'a Router,
    edit: Edit,
    status: Value,
    times: Vec<f64>,
    syncs: Vec<Value>,
}

impl<'a> Changes<'a> {
    fn new(
        started: &'a Started,
        router: &'a Router,
        edit: fn(&Workload) -> Result<Edit>,
    ) -> Result<Self> {
        Ok(Self {
            started,
            router,
            edit: edit(started.workload)?,
            status: router.status()?,
            times: Vec::new(),
            syncs: Vec::new(),
        })
    }

    fn next(&mut self, bench: &Bench) -> Result<()> {
        let (label, advertisement) = &self.edit.versions[self.times.len() % 2];
        let client = self.started.lane.link.client_v4();
        let mut probe = Probe::new(&client, self.edit.address, &Table::target(label))?;
        bench.settle()?;
        self.router.write(self.edit.file, advertisement)?;
        let start = Instant::now();
        let time = probe.first_answer(|| Ok(()))? - start;
        self.times.push(time.as_secs_f64());

        self.status = wait_for("the status of the new table", || {
            let status = self.router.status()?;
            ensure!(
                status["table"]["generation"] != self.status["table"]["generation"],
                "it shows the old one"
            );
            Ok(status)
        })?;
        self.syncs.push(self.status["xdp"]["last-sync"].clone());
        Ok(())
    }

    fn record(self, measure: &str, findings: &mut Findings) -> Result<()> {
        let (contender, table) = (self.started.contender, &self.started.workload.name);
        eprintln!(
            "      changes live after {:.3?} s: {}",
            self.times,
            contender.title()
        );
        findings.record_turns(table, measure, contender, Unit::Seconds, self.times);
        if contender.uses_xdp() && measure == CHANGE {
            for (measure, unit, key) in [
                (TRIE_WRITES, Unit::Count, "trie-writes"),
                (IMAGE_BYTES, Unit::Bytes, "image-bytes"),
            ] {
                let counts: Option<_> = self.syncs.iter().map(|sync| sync[key].as_f64()).collect();
                let counts = counts.context("no last-sync")?;
                findings.record_turns(table, measure, contender, unit, counts);
            }
        }
        Ok(())
    }
}
