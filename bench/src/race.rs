//! Answer rates of several contenders, which all run at once and take short turns at the load.
//!
//! The machine's speed wanders within seconds. Turns that lie close together meet the same machine,
//! so their ratio is steady although their rates are not.

use std::time::Duration;

use anyhow::{Context, Result};
use redirector_lab::{Link, xdp};

use crate::bench::Bench;
use crate::contender::Contender;
use crate::names::name_of;
use crate::report::{Findings, Grid, Ratio, Spread, Unit, by_turn, median, thousands};
use crate::servers::{Server, Startup};
use crate::testbed::Lane;
use crate::traffic::{Generator, Load, Pace, Queries};
use crate::workload::{Size, Workload};

pub const TURN: Pace = Pace {
    // Just fits veth's ring, whose 256 slots are freed 16 at a time.
    in_flight: 240,
    // Wins the processor's caches back from the turn before.
    warm_up: Duration::from_millis(40),
    measured: Duration::from_millis(50),
};

pub struct Race<'a> {
    pub workloads: Vec<&'a Workload>,
    pub contenders: Vec<Contender>,
    pub loads: Vec<Load>,
}

/// A contender that runs, on a lane of its own.
pub struct Started<'a> {
    pub contender: Contender,
    pub workload: &'a Workload,
    pub server: Server,
    pub startup: Option<Startup>,
    pub lane: Lane,
}

/// Who is to start, and with which table.
type Entry<'a> = (Contender, &'a Workload);

impl<'a> Race<'a> {
    /// The section's usual choice, less what the command line overrides.
    pub fn new(
        bench: &'a Bench,
        tables: &[Size],
        contenders: &[Contender],
        loads: &[Load],
    ) -> Result<Self> {
        let tables = bench.options.tables(tables).into_iter();
        Ok(Self {
            workloads: tables
                .map(|size| bench.workload(size))
                .collect::<Result<_>>()?,
            contenders: bench.options.contenders(contenders),
            loads: bench.options.loads(loads),
        })
    }

    /// Measures every load on every contender. `after_start` may record more about each.
    pub fn run(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    ) -> Result<()> {
        self.run_with(bench, findings, after_start, |_, _| Ok(()))
    }

    /// The same, and `before_loads` may record more about them all, while they have every core.
    pub fn run_with(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
        mut before_loads: impl FnMut(&[Started], &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let mut heats = Vec::new();
        for &load in &self.loads {
            heats.push(Heat::new(bench, load, &self.workloads)?);
        }
        self.each_field(bench, findings, after_start, |field, findings| {
            before_loads(field, findings)?;

            let mut counts = Vec::new();
            for started in &mut *field {
                started.line_up(bench.testbed.core)?;
                counts.push(started.server.answered()?);
            }
            bench.settle()?;
            let mut replies = vec![0; field.len()];
            for heat in &mut heats {
                heat.run(bench, field, &mut replies, findings)?;
            }
            for ((started, before), replies) in field.iter().zip(counts).zip(replies) {
                let proof = started.server.prove_xdp(before, replies);
                proof.with_context(|| describe((started.contender, started.workload)))?;
            }
            Ok(())
        })
    }

    /// Starts them all, once a round, and stops them after `measure`.
    pub fn each_field(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        mut after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
        mut measure: impl FnMut(&mut [Started], &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let mut entries = self.entries();
        for round in 1..=bench.options.rounds() {
            let mut field = Vec::new();
            start_each(
                bench,
                round,
                &mut entries,
                findings,
                |mut started, findings| {
                    after_start(&mut started, findings)?;
                    field.push(started);
                    Ok(())
                },
            )?;
            measure(&mut field, findings)?;
            drop(field);
            bench.settle_after(entries.len())?;
        }
        Ok(())
    }

    /// Starts each contender on each table, once a round, and stops it after `measure`.
    pub fn each_start(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        mut measure: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let mut entries = self.entries();
        (1..=bench.options.rounds()).try_for_each(|round| {
            start_each(
                bench,
                round,
                &mut entries,
                findings,
                |mut started, findings| measure(&mut started, findings),
            )
        })
    }

    fn entries(&self) -> Vec<Entry<'a>> {
        let on = |&workload| self.contenders.iter().map(move |&who| (who, workload));
        self.workloads.iter().flat_map(on).collect()
    }

    /// Medians of the rates, and of each turn's own ratios.
    pub fn grid(&self, findings: &Findings) -> Grid {
        let mut grid = Grid::new(&[
            "Table",
            "Load",
            "Server",
            "Answers a second",
            "Spread",
            "× gdnsd",
            "Of the reflector",
            "ns over the reflector",
        ]);
        for table in self.workloads.iter().map(|workload| &workload.name) {
            for load in self.loads.iter().map(|&load| name_of(load)) {
                for &contender in &self.contenders {
                    let Some(rate) = Spread::of(findings.rounds(table, &load, contender).to_vec())
                    else {
                        continue;
                    };
                    let [own, gdnsd, reflector] =
                        [contender, Contender::Gdnsd, Contender::Reflector]
                            .map(|contender| findings.turns(table, &load, contender));
                    let (times, share) = (Ratio::of(own, gdnsd), Ratio::of(own, reflector));
                    let extra = by_turn(own, reflector, |own, other| 1e9 / own - 1e9 / other);
                    grid.row([
                        table.clone(),
                        load.clone(),
                        contender.title().to_owned(),
                        thousands(rate.median),
                        format!("±{:.0}%", 50.0 * (rate.most - rate.least) / rate.median),
                        times.map(|times| times.show(1)).unwrap_or_default(),
                        share
                            .map(|share| Unit::Share.show(share.median))
                            .unwrap_or_default(),
                        median(&extra.concat()).map(thousands).unwrap_or_default(),
                    ]);
                }
            }
        }
        grid
    }
}

impl<'a> Started<'a> {
    fn new(bench: &Bench, (contender, workload): Entry<'a>) -> Result<Self> {
        let lane = bench.testbed.new_lane()?;
        let mut server = Server::new(contender, workload, &lane.server, &bench.options)?;
        bench.settle()?;
        let startup = server.start(&lane.link.client_v4(), workload)?;
        Ok(Self {
            contender,
            workload,
            server,
            startup,
            lane,
        })
    }

    /// Readies it for the XDP client, on one core.
    pub fn line_up(&mut self, core: usize) -> Result<()> {
        // The client sends by XDP_TX, which some kernels deliver only to a veth with a program.
        if !self.contender.uses_xdp() {
            xdp::pass_all(&self.lane.link.server, &self.lane.server.interface)?;
        }
        self.server.pin(core)?;
        self.lane.client.pin(core)
    }
}

/// One load, with a client for each table.
struct Heat<'a> {
    load: String,
    generators: Vec<(&'a str, Generator)>,
}

impl<'a> Heat<'a> {
    fn new(bench: &Bench, load: Load, workloads: &[&'a Workload]) -> Result<Self> {
        let options = &bench.options;
        let distinct = if options.quick { 1 << 13 } else { 1 << 20 };
        let mut generators = Vec::new();
        for workload in workloads {
            let queries = Queries::new(load, workload, [Link::CLIENT_MAC, Link::SERVER_MAC]);
            let generator = Generator::new(&options.programs, queries, distinct)?;
            generators.push((workload.name.as_str(), generator));
        }
        Ok(Self {
            load: name_of(load),
            generators,
        })
    }

    /// Gives each of the field a round's turns, and adds to the count of its replies.
    fn run(
        &mut self,
        bench: &Bench,
        field: &[Started],
        replies: &mut [u64],
        findings: &mut Findings,
    ) -> Result<()> {
        let mut runners = Vec::new();
        for started in field {
            let hookup = self.generator(started)?.hook_up(&started.lane.client)?;
            runners.push((started, hookup, Vec::new()));
        }

        let mut order: Vec<_> = (0..field.len()).collect();
        let turns = bench.options.duration().div_duration_f64(TURN.measured);
        for _ in 0..(turns.round() as u32).max(1) {
            fastrand::shuffle(&mut order);
            for &index in &order {
                let (started, hookup, rates) = &mut runners[index];
                let (contender, workload) = (started.contender, started.workload);
                let checks = (workload, contender.scrutiny());
                let run = self.generator(started)?.run(hookup, TURN, checks);
                let run = run.with_context(|| {
                    format!("{}, under {}", describe((contender, workload)), self.load)
                })?;
                rates.push(run.per_second);
                replies[index] += run.replies;
            }
        }

        for (started, _, rates) in runners {
            let (contender, workload, load) = (started.contender, started.workload, &self.load);
            let rate = median(&rates).map(thousands).unwrap_or_default();
            let who = describe((contender, workload));
            eprintln!("      {load:8} {rate:>10} a second: {who}");
            findings.record_turns(&workload.name, load, contender, Unit::PerSecond, rates);
        }
        Ok(())
    }

    fn generator(&mut self, started: &Started) -> Result<&mut Generator> {
        let mut generators = self.generators.iter_mut();
        let found = generators.find(|(table, _)| *table == started.workload.name);
        Ok(&mut found.context("no queries for this table")?.1)
    }
}

/// Starts the entries one after another, and drops any that this kernel cannot run.
fn start_each<'a>(
    bench: &Bench,
    round: u32,
    entries: &mut Vec<Entry<'a>>,
    findings: &mut Findings,
    mut then: impl FnMut(Started<'a>, &mut Findings) -> Result<()>,
) -> Result<()> {
    for entry in std::mem::take(entries) {
        eprintln!("    round {round}: {}", describe(entry));
        match Started::new(bench, entry) {
            Err(error) if entry.0 == Contender::KnotXdp => {
                let note = format!("{} does not run here: {}.", entry.0.title(), cause(&error));
                findings.notes.push(note);
            }
            started => {
                let measured = started.and_then(|started| then(started, findings));
                measured.with_context(|| describe(entry))?;
                entries.push(entry);
            }
        }
    }
    // None is always the first to start.
    let first = entries.len().min(1);
    entries.rotate_left(first);
    Ok(())
}

fn describe((contender, workload): Entry) -> String {
    format!("{} on the {} table", contender.title(), workload.name)
}

/// The most telling line in the log of a Knot that failed.
fn cause(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let line = |marker| text.lines().find(|line| line.contains(marker));
    let logged = |level| Some(line(level)?.split_once(level)?.1);
    let cause = line("cannot use helper")
        .or(logged("error: "))
        .or(logged("warning: "));
    format!("`{}`", cause.or(text.lines().next()).unwrap_or_default())
}
