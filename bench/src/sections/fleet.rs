//! The time from a push to one node until the last node of a fleet gives the new answer.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use redirector_lab::fleet::Fleet;
use redirector_lab::{Table, wait_for};

use crate::bench::Bench;
use crate::contender::Contender;
use crate::report::{Findings, Unit};
use crate::servers::Probe;
use crate::workload::{Size, Workload};

const DCDN: &str = "[[dcdn]]\nname = 'world'\nfci.push = true\ntoken-file = 'token'";

pub fn run(bench: &Bench) -> Result<Findings> {
    let (mut findings, mut measures) = (Findings::default(), Vec::new());
    // Thirty copies of the world table take some 6 GB, so they have to be asked for.
    let mut fleets = vec![(3, vec![Size::Small, Size::World]), (30, vec![Size::Small])];
    if bench.options.quick && bench.options.only.is_empty() {
        fleets.pop();
    }
    for (nodes, tables) in fleets {
        let mut fleet = Fleet::new(3, nodes, "")?;
        fleet.configure(DCDN)?;
        for node in &mut fleet.nodes {
            node.router.binary.clone_from(&bench.options.binary);
        }
        fleet.start()?;
        let names = ["acknowledged", "last answer"].map(|what| format!("{nodes} nodes: {what}"));
        for size in bench.options.tables(&tables) {
            let workload = bench.workload(size)?;
            // The first push brings the table, and the others change one prefix of it.
            for round in 0..=bench.options.rounds() {
                bench.settle()?;
                let times = push(&fleet, workload, round)?;
                eprintln!(
                    "    {nodes} nodes, {} table, push {round}: {times:.0?}",
                    workload.name
                );
                for (name, time) in names.iter().zip(times).filter(|_| round > 0) {
                    let time = time.as_secs_f64();
                    findings.record(
                        &workload.name,
                        name,
                        Contender::Indexed,
                        Unit::Seconds,
                        time,
                    );
                }
            }
        }
        measures.extend(names);
    }
    let measures: Vec<_> = measures.iter().map(String::as_str).collect();
    findings.grids = vec![findings.medians(&measures)];
    let note =
        "The nodes, three NATS servers and the probes share this machine, so they take turns.";
    findings.notes.push(note.to_owned());
    Ok(findings)
}

/// Times a push from its first byte to its acknowledgement, and to the last node's new answer.
fn push(fleet: &Fleet, workload: &Workload, round: u32) -> Result<[Duration; 2]> {
    let mut table = workload.table.clone();
    let (prefix, label) = (
        "203.0.113.0/24".parse()?,
        format!("{}{round}", workload.name),
    );
    table.routes.push((prefix, label.clone()));
    let advertisement = table.advertisement();
    let probe = |node| Probe::new(&fleet.resolver(node), prefix.addr(), &Table::target(&label));
    let probes: Vec<_> = (0..fleet.nodes.len()).map(probe).collect::<Result<_>>()?;
    let push = || {
        let (status, text) = fleet.push(0, "world", &advertisement)?;
        ensure!(status == 200, "the push was refused: {text}");
        Ok(Instant::now())
    };

    let start = Instant::now();
    thread::scope(|scope| {
        let watchers: Vec<_> = (probes.into_iter())
            .map(|mut probe| scope.spawn(move || probe.first_answer(|| Ok(()))))
            .collect();
        // A cluster that has just started may still be electing, but that push is not measured.
        let acknowledged = if round == 0 {
            wait_for("the first push", push)
        } else {
            push()
        }?;
        let mut last = start;
        for watcher in watchers {
            last = last.max(watcher.join().expect("a probe panicked")?);
        }
        Ok([acknowledged - start, last - start])
    })
}
