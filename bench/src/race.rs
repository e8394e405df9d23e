//! Answer rates of several contenders, in interleaved rounds.

use anyhow::{Context, Result};
use redirector_lab::Link;

use crate::bench::Bench;
use crate::contender::Contender;
use crate::names::name_of;
use crate::report::{Findings, Grid, Spread, Unit, thousands};
use crate::servers::{Server, Startup};
use crate::traffic::{Generator, Load, Queries};
use crate::workload::{Size, Workload};

/// Just fits veth's ring, whose 256 slots are freed 16 at a time.
pub const IN_FLIGHT: u32 = 240;

pub struct Race {
    pub tables: Vec<Size>,
    pub contenders: Vec<Contender>,
    pub loads: Vec<Load>,
}

/// A contender that has just started.
pub struct Started<'a> {
    pub contender: Contender,
    pub workload: &'a Workload,
    pub server: Server,
    pub startup: Option<Startup>,
}

impl Race {
    /// The section's usual choice, less what the command line overrides.
    pub fn new(bench: &Bench, tables: &[Size], contenders: &[Contender], loads: &[Load]) -> Self {
        Self {
            tables: bench.options.tables(tables),
            contenders: bench.options.contenders(contenders),
            loads: bench.options.loads(loads),
        }
    }

    /// Measures every load on every contender. `after_start` may record more about each.
    pub fn run(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        mut after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let mut generators = Vec::new();
        for &size in &self.tables {
            let workload = bench.workload(size)?;
            for &load in &self.loads {
                let queries = Queries::new(load, workload, [Link::CLIENT_MAC, Link::SERVER_MAC]);
                let distinct = if bench.options.quick {
                    1 << 13
                } else {
                    1 << 20
                };
                let generator = Generator::new(&bench.options.programs, queries, distinct)?;
                generators.push((&workload.name, name_of(load), generator));
            }
        }

        self.each_start(bench, findings, |started, findings| {
            after_start(started, findings)?;
            let Started {
                contender,
                workload,
                server,
                ..
            } = started;
            server.pin(bench.testbed.core)?;
            bench.testbed.client.pin(bench.testbed.core)?;
            bench.settle()?;
            for (table, load, generator) in &mut generators {
                if **table != workload.name {
                    continue;
                }
                let pace = (IN_FLIGHT, bench.options.duration());
                let checks = (&workload.model, contender.scrutiny());
                let run = server.prove(|| generator.run(&bench.testbed.client, pace, checks));
                let run = run.with_context(|| format!("under the load {load}"))?;
                let rate = thousands(run.per_second);
                eprintln!(
                    "      {load:8} {rate:>10} a second, {} in flight",
                    run.in_flight
                );
                findings.record(table, load, *contender, Unit::PerSecond, run.per_second);
            }
            Ok(())
        })
    }

    /// Starts each contender on each table, once a round, and stops it after `measure`.
    pub fn each_start(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        mut measure: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let mut contenders = self.contenders.clone();
        for round in 1..=bench.options.rounds() {
            for &size in &self.tables {
                let workload = bench.workload(size)?;
                for contender in contenders.clone() {
                    let title = contender.title();
                    eprintln!("    round {round}, {} table: {title}", workload.name);
                    let mut server =
                        Server::new(contender, workload, &bench.testbed.server, &bench.options)?;
                    bench.settle()?;
                    match server.start(&bench.testbed, workload) {
                        Err(error) if contender == Contender::KnotXdp => {
                            findings
                                .notes
                                .push(format!("{title} does not run here: {}.", cause(&error)));
                            contenders.retain(|other| *other != contender);
                        }
                        startup => startup
                            .and_then(|startup| {
                                measure(
                                    &mut Started {
                                        contender,
                                        workload,
                                        server,
                                        startup,
                                    },
                                    findings,
                                )
                            })
                            .with_context(|| format!("{title} on the {} table", workload.name))?,
                    }
                }
            }
        }
        Ok(())
    }

    /// Medians of the rates, and of each round's own ratios.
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
        for table in self.tables.iter().map(|&size| name_of(size)) {
            for load in self.loads.iter().map(|&load| name_of(load)) {
                for &contender in &self.contenders {
                    let rounds = |contender| findings.rounds(&table, &load, contender);
                    let Some(rate) = Spread::of(rounds(contender).to_vec()) else {
                        continue;
                    };
                    let against = |other, compare: fn(f64, f64) -> f64| {
                        Spread::by_round(rounds(contender), rounds(other), compare)
                    };
                    let times = against(Contender::Gdnsd, |own, other| own / other);
                    let share = against(Contender::Reflector, |own, other| 100.0 * own / other);
                    let extra = against(Contender::Reflector, |own, other| 1e9 / own - 1e9 / other);
                    grid.row([
                        table.clone(),
                        load.clone(),
                        contender.title().to_owned(),
                        thousands(rate.median),
                        format!("±{:.0}%", 50.0 * (rate.most - rate.least) / rate.median),
                        times.map(|times| times.with_range(1)).unwrap_or_default(),
                        share
                            .map(|share| format!("{:.0}%", share.median))
                            .unwrap_or_default(),
                        extra
                            .map(|extra| thousands(extra.median))
                            .unwrap_or_default(),
                    ]);
                }
            }
        }
        grid
    }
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
