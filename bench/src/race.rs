//! Answer rates of several contenders, which all run at once and take short turns at the load.
//!
//! The machine's speed wanders within seconds. Turns that lie close together meet the same machine,
//! so their ratio is steady although their rates are not. The loads take turns too, so a ratio
//! may cross them.

use std::time::Duration;

use anyhow::{Context, Result};
use redirector_lab::{Link, xdp};

use crate::bench::Bench;
use crate::contender::Contender;
use crate::names::name_of;
use crate::report::{Findings, Grid, Ratio, Spread, Unit, by_turn, median, thousands};
use crate::servers::{Server, Startup};
use crate::testbed::Lane;
use crate::traffic::{Generator, Hookup, Load, Pace, Queries};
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

/// One contender under one load.
#[derive(Clone, Copy)]
pub struct Bout<'a> {
    pub contender: Contender,
    pub workload: &'a Workload,
    pub load: Load,
}

impl Bout<'_> {
    /// Its rates. Empty if it did not run.
    pub fn turns<'f>(&self, findings: &'f Findings) -> &'f [Vec<f64>] {
        findings.turns(&self.workload.name, &name_of(self.load), self.contender)
    }

    pub fn of(self, contender: Contender) -> Self {
        Self { contender, ..self }
    }

    fn is_for(&self, (contender, workload): Entry) -> bool {
        self.contender == contender && self.workload.name == workload.name
    }
}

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
        before_loads: impl FnMut(&[Started], &mut Findings) -> Result<()>,
    ) -> Result<()> {
        let plan = (self.entries(), &self.bouts()[..]);
        run_plan(bench, plan, findings, after_start, before_loads)
    }

    /// Starts them all, once a round, and stops them after `measure`.
    pub fn each_field(
        &self,
        bench: &Bench,
        findings: &mut Findings,
        after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
        measure: impl FnMut(&mut [Started], &mut Findings) -> Result<()>,
    ) -> Result<()> {
        each_field(bench, self.entries(), findings, after_start, measure)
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

    /// `mix` goes to a signed copy of each table, which gdnsd cannot serve.
    fn bouts(&self) -> Vec<Bout<'a>> {
        let mut bouts = Vec::new();
        for &workload in &self.workloads {
            for &load in &self.loads {
                let workload = match load {
                    Load::Mix => workload.signed(),
                    _ => workload,
                };
                let able = self
                    .contenders
                    .iter()
                    .filter(|&&it| it != Contender::Gdnsd || load != Load::Mix);
                bouts.extend(able.map(|&contender| Bout {
                    contender,
                    workload,
                    load,
                }));
            }
        }
        bouts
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
        for bout in self.bouts() {
            let (table, load) = (bout.workload.name.clone(), name_of(bout.load));
            let Some(rate) = Spread::of(findings.rounds(&table, &load, bout.contender).to_vec())
            else {
                continue;
            };
            let [own, gdnsd, reflector] = [bout.contender, Contender::Gdnsd, Contender::Reflector]
                .map(|contender| bout.of(contender).turns(findings));
            let (times, share) = (Ratio::of(own, gdnsd), Ratio::of(own, reflector));
            let extra = by_turn(own, reflector, |own, other| 1e9 / own - 1e9 / other);
            grid.row([
                table,
                load,
                bout.contender.title().to_owned(),
                thousands(rate.median),
                format!("±{:.0}%", 50.0 * (rate.most - rate.least) / rate.median),
                times.map(|times| times.show(1)).unwrap_or_default(),
                share
                    .map(|share| Unit::Share.show(share.median))
                    .unwrap_or_default(),
                median(&extra.concat()).map(thousands).unwrap_or_default(),
            ]);
        }
        grid
    }
}

/// A race in which each server has loads of its own.
pub fn run_bouts(bench: &Bench, bouts: &[Bout], findings: &mut Findings) -> Result<()> {
    run_plan(
        bench,
        (Vec::new(), bouts),
        findings,
        |_, _| Ok(()),
        |_, _| Ok(()),
    )
}

/// Starts the entries, and any others that the bouts need.
fn run_plan<'a>(
    bench: &Bench,
    (mut entries, bouts): (Vec<Entry<'a>>, &[Bout<'a>]),
    findings: &mut Findings,
    after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    mut before_loads: impl FnMut(&[Started], &mut Findings) -> Result<()>,
) -> Result<()> {
    for bout in bouts {
        if !entries.iter().any(|&entry| bout.is_for(entry)) {
            entries.push((bout.contender, bout.workload));
        }
    }
    let mut clients = Clients::new(bench, bouts)?;
    each_field(bench, entries, findings, after_start, |field, findings| {
        before_loads(field, findings)?;

        let mut counts = Vec::new();
        for started in &mut *field {
            started.line_up(bench.testbed.core)?;
            counts.push(started.server.answered()?);
        }
        bench.settle()?;
        let replies = clients.run(bench, field, findings)?;
        for ((started, before), replies) in field.iter().zip(counts).zip(replies) {
            let proof = started.server.prove_xdp(before, replies);
            proof.with_context(|| describe((started.contender, started.workload)))?;
        }
        Ok(())
    })
}

fn each_field(
    bench: &Bench,
    mut entries: Vec<Entry>,
    findings: &mut Findings,
    mut after_start: impl FnMut(&mut Started, &mut Findings) -> Result<()>,
    mut measure: impl FnMut(&mut [Started], &mut Findings) -> Result<()>,
) -> Result<()> {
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

/// A generator for each load on each table.
struct Clients<'a> {
    generators: Vec<Generator>,
    /// Each with the index of its generator.
    bouts: Vec<(Bout<'a>, usize)>,
}

impl<'a> Clients<'a> {
    fn new(bench: &Bench, wanted: &[Bout<'a>]) -> Result<Self> {
        let options = &bench.options;
        let distinct = if options.quick { 1 << 13 } else { 1 << 20 };
        let (mut generators, mut bouts) = (Vec::new(), Vec::<(Bout, _)>::new());
        for &bout in wanted {
            let alike = (bouts.iter())
                .find(|(it, _)| it.load == bout.load && it.workload.name == bout.workload.name);
            let index = alike.map_or(generators.len(), |it| it.1);
            if index == generators.len() {
                let macs = [Link::CLIENT_MAC, Link::SERVER_MAC];
                let queries = Queries::new(bout.load, bout.workload, macs);
                generators.push(Generator::new(&options.programs, queries, distinct)?);
            }
            bouts.push((bout, index));
        }
        Ok(Self { generators, bouts })
    }

    /// Gives each bout a round's turns, and returns how many replies each of the field gave.
    fn run(
        &mut self,
        bench: &Bench,
        field: &[Started],
        findings: &mut Findings,
    ) -> Result<Vec<u64>> {
        let mut hookups: Vec<_> = field.iter().map(|_| None).collect();
        let mut replies = vec![0; field.len()];
        let mut rates = vec![Vec::new(); self.bouts.len()];
        let turns = bench.options.duration().div_duration_f64(TURN.measured);
        for _ in 0..(turns.round() as u32).max(1) {
            for index in self.shuffled() {
                let (bout, generator) = self.bouts[index];
                let mut entries = field.iter().map(|it| (it.contender, it.workload));
                let Some(lane) = entries.position(|entry| bout.is_for(entry)) else {
                    continue;
                };
                let hookup = self.hook_up(generator, &field[lane], &mut hookups[lane])?;
                let checks = (bout.workload, bout.contender.scrutiny());
                let run = self.generators[generator].run(hookup, TURN, checks);
                let run = run.with_context(|| {
                    let who = describe((bout.contender, bout.workload));
                    format!("{who}, under {}", name_of(bout.load))
                })?;
                rates[index].push(run.per_second);
                replies[lane] += run.replies;
            }
        }

        for ((bout, _), rates) in self.bouts.iter().zip(rates) {
            let Some(rate) = median(&rates).map(thousands) else {
                continue;
            };
            let (contender, workload, load) = (bout.contender, bout.workload, name_of(bout.load));
            let who = describe((contender, workload));
            eprintln!("      {load:12} {rate:>10} a second: {who}");
            findings.record_turns(&workload.name, &load, contender, Unit::PerSecond, rates);
        }
        Ok(replies)
    }

    /// The bouts' indices in a random order, but with those of one load side by side.
    fn shuffled(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.bouts.len()).collect();
        fastrand::shuffle(&mut order);
        let loads: Vec<_> = order.iter().map(|&it| self.bouts[it].0.load).collect();
        order.sort_by_key(|&index| loads.iter().position(|&it| it == self.bouts[index].0.load));
        order
    }

    /// Puts a generator on a lane. `current` is what is there, with its generator's index.
    fn hook_up<'h>(
        &mut self,
        index: usize,
        started: &Started,
        current: &'h mut Option<(Hookup, usize)>,
    ) -> Result<&'h Hookup> {
        let generator = &mut self.generators[index];
        let hookup = match current.take() {
            None => generator.hook_up(&started.lane.client)?,
            Some((hookup, owner)) if owner == index => hookup,
            Some((mut hookup, _)) => {
                generator.take_over(&mut hookup)?;
                hookup
            }
        };
        Ok(&current.insert((hookup, index)).0)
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
                if !findings.notes.contains(&note) {
                    findings.notes.push(note);
                }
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
