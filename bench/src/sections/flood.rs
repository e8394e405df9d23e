//! The share of ordinary queries that are answered under a flood of missing names, at twice the
//! rate that gdnsd can answer.
//!
//! The queue before the link stands for a NIC's receive ring. It holds frames back only where veth
//! has backpressure, as in Linux 6.18; elsewhere veth's ring of 256 is the limit.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use redirector_lab::Link;

use crate::bench::Bench;
use crate::contender::Contender::{self, Gdnsd, Indexed};
use crate::cores;
use crate::race::{Race, Started, TURN};
use crate::report::{Findings, Grid, Unit, median, thousands};
use crate::traffic::{Flood, Generator, Load, Ordinary, Pace, Queries};
use crate::workload::Size;

const CAPACITY: &str = "gdnsd can answer";
const SENT: &str = "Flood, a second";
const FLOOD_SHARE: &str = "Of the flood";
const ORDINARY_SHARE: &str = "Of ordinary queries";

pub fn run(bench: &Bench) -> Result<Findings> {
    let workload = bench.workload(Size::World)?;
    let mut contenders = bench.options.contenders(&[Indexed]);
    contenders.retain(|&contender| contender != Gdnsd && contender.scrutiny().answers);
    contenders.push(Gdnsd);
    let race = Race {
        workloads: vec![workload],
        contenders,
        loads: Vec::new(),
    };
    let macs = [Link::CLIENT_MAC, Link::SERVER_MAC];
    let queries = || Queries::new(Load::Nxdomain, workload, macs);
    let distinct = if bench.options.quick {
        1 << 12
    } else {
        1 << 16
    };
    let mut generator = Generator::new(&bench.options.programs, queries(), distinct)?;
    let flood = Flood::new(queries(), distinct);

    let mut findings = Findings::default();
    let each_round = |field: &mut [Started], findings: &mut Findings| {
        for started in &mut *field {
            started.line_up(bench.testbed.core)?;
        }
        let capacity = capacity(bench, field, &mut generator)?;
        for started in field {
            let (table, contender) = (&workload.name, started.contender);
            findings.record(table, CAPACITY, contender, Unit::PerSecond, capacity);
            let source = (&flood, 2.0 * capacity);
            measure(bench, started, &mut generator, source, findings)
                .with_context(|| format!("{} under the flood", contender.title()))?;
        }
        Ok(())
    };
    race.each_field(bench, &mut findings, |_, _| Ok(()), each_round)?;

    let grid = grid(&findings, &workload.name, &race.contenders);
    findings.grids.push(grid);
    Ok(findings)
}

/// gdnsd's answers a second to missing names, from a client that waits for them.
fn capacity(bench: &Bench, field: &[Started], generator: &mut Generator) -> Result<f64> {
    let gdnsd = field.iter().find(|started| started.contender == Gdnsd);
    let gdnsd = gdnsd.context("gdnsd sets the flood's rate")?;
    let hookup = generator.hook_up(&gdnsd.lane.client)?;
    let pace = Pace {
        measured: bench.options.duration(),
        ..TURN
    };
    bench.settle()?;
    let checks = (gdnsd.workload, Gdnsd.scrutiny());
    Ok(generator.run(&hookup, pace, checks)?.per_second)
}

fn measure(
    bench: &Bench,
    started: &Started,
    generator: &mut Generator,
    (flood, rate): (&Flood, f64),
    findings: &mut Findings,
) -> Result<()> {
    let (lane, contender, workload) = (&started.lane, started.contender, started.workload);
    let hookup = generator.hook_up(&lane.client)?;
    lane.ready_for_flood()?;
    let duration = (4 * bench.options.duration()).min(Flood::LONGEST);
    let mut ordinary = Ordinary::new(&lane.link, workload)?;
    let before = started.server.answered()?;
    bench.settle()?;

    let spare_core = bench.testbed.spare_core;
    let (sent, replies) = generator.count_during(&hookup, || {
        let sent = lane.client.enter(|| {
            // The thread ends with the flood, and so does its pinning.
            cores::pin([0], spare_core)?;
            flood.send(&lane.client.interface, rate, duration, &mut ordinary)
        })?;
        ordinary.wait(Duration::from_millis(300));
        Ok(sent)
    })?;
    let tallies = ordinary.tally(contender.scrutiny())?;
    let answered: u32 = tallies.iter().map(|tally| tally.answered).sum();
    let asked: u32 = tallies.iter().map(|tally| tally.asked).sum();
    ensure!(
        tallies.iter().all(|tally| tally.asked > 0),
        "the flood was too short"
    );
    started
        .server
        .prove_xdp(before, replies + u64::from(answered))?;

    let per_second = sent as f64 / duration.as_secs_f64();
    let (title, shown) = (contender.title(), thousands(per_second));
    eprintln!("      {answered} of {asked} answered under {shown} a second: {title}");
    if per_second < 0.98 * rate {
        let meant = thousands(rate);
        let note = format!("The flood at {title} reached only {shown} of {meant} a second.");
        findings.notes.push(note);
    }
    let mut record =
        |measure, unit, value| findings.record(&workload.name, measure, contender, unit, value);
    record(SENT, Unit::PerSecond, per_second);
    record(FLOOD_SHARE, Unit::Share, replies as f64 / sent as f64);
    let share = |answered, asked| f64::from(answered) / f64::from(asked);
    record(ORDINARY_SHARE, Unit::Share, share(answered, asked));
    for (kind, tally) in Ordinary::KINDS.into_iter().zip(tallies) {
        record(kind, Unit::Share, share(tally.answered, tally.asked));
    }
    Ok(())
}

fn grid(findings: &Findings, table: &str, contenders: &[Contender]) -> Grid {
    let rates = [CAPACITY, SENT];
    let shares = [&[FLOOD_SHARE, ORDINARY_SHARE], &Ordinary::KINDS[..]].concat();
    let mut grid = Grid::new(&[&["Server"], &rates[..], &shares].concat());
    for &contender in contenders {
        let rounds = |measure| findings.rounds(table, measure, contender);
        let rates = rates.map(|it| median(rounds(it)).map(thousands).unwrap_or_default());
        // A median would hide a bad round, and rounding up a small loss.
        let shares = shares.iter().map(|&measure| {
            let mean = rounds(measure).iter().sum::<f64>() / rounds(measure).len() as f64;
            format!("{:.2}%", (mean * 1e4).floor() / 100.0)
        });
        let title = [contender.title().to_owned()];
        grid.row(title.into_iter().chain(rates).chain(shares));
    }
    grid
}
