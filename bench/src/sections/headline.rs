//! The loads that a public server sees, all in one race, each beside the fastest peer.

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::contender::Contender::{
    self, Gdnsd, Indexed, Knot, KnotXdp, RateLimitCookies, Reflector,
};
use crate::race::{Bout, run_bouts};
use crate::report::{Findings, Grid, Ratio, Unit, chart, median, thousands};
use crate::traffic::Load;
use crate::workload::{Size, Workload};

const PEERS: [Contender; 3] = [Gdnsd, Knot, KnotXdp];

pub fn run(bench: &Bench) -> Result<Findings> {
    let options = &bench.options;
    let mut findings = Findings::default();
    let mut bars = Findings::default();
    let others = options.contenders(&[&[Reflector], &PEERS[..]].concat());
    for size in options.tables(&[Size::World]) {
        let mut rows = rows(bench.workload(size)?);
        let plain = rows[0].1;
        rows.retain(|(_, ours)| options.loads(&[ours.load]).contains(&ours.load));
        let field = |ours| field(ours, &others);
        let bouts: Vec<_> = rows.iter().flat_map(|row| field(row.1)).collect();
        run_bouts(bench, &bouts, &mut findings)?;

        let mut grid = Grid::new(&[
            &format!("Load, on the {} table", plain.workload.name),
            "Answers a second",
            "Fastest peer",
            "× that peer",
            "Of the reflector",
            "Of plain steered",
        ]);
        for (title, ours) in rows {
            grid.row(cells(title, ours, plain, &findings)?);
            for bout in field(ours) {
                for turns in bout.turns(&findings) {
                    let (table, unit) = (&plain.workload.name, Unit::PerSecond);
                    bars.record_turns(table, title, bout.contender, unit, turns.clone());
                }
            }
        }
        findings.grids.push(grid);
    }
    let title = "Answers a second on one core, shared with the client";
    findings.chart = Some(("throughput.svg", chart(title, &bars.series)));
    let note = "The peers have no rate limit and make no cookies. Knot serves the signed hosts from \
                one wildcard, and leaves out the proof that a validator would need for it.";
    findings.notes.push(note.to_owned());
    Ok(findings)
}

/// Each row's title and our part in it. The first is the plain steered load.
fn rows(plain: &Workload) -> Vec<(&'static str, Bout<'_>)> {
    let bout = |workload, load| Bout {
        contender: Indexed,
        workload,
        load,
    };
    vec![
        ("Steered, IPv4 subnets", bout(plain, Load::Ecs4)),
        ("Steered, IPv6 subnets", bout(plain, Load::Ecs6)),
        ("Steered, signed", bout(plain.signed(), Load::Ecs4)),
        ("Missing names", bout(plain, Load::Nxdomain)),
        ("Mix, signed", bout(plain.signed(), Load::Mix)),
        ("Mix, unsigned", bout(plain, Load::MixUnsigned)),
        (
            "Rate limit and cookies",
            bout(plain, Load::Cookie).of(RateLimitCookies),
        ),
    ]
}

/// Ours, and those of the others that can serve the same.
fn field<'a>(ours: Bout<'a>, others: &[Contender]) -> Vec<Bout<'a>> {
    let can_serve = |it| it != Gdnsd || !ours.workload.is_signed;
    let others = (others.iter()).filter(|&&it| it != ours.contender && can_serve(it));
    let others = others.map(|&it| ours.of(it));
    [ours].into_iter().chain(others).collect()
}

fn cells(title: &str, ours: Bout, plain: Bout, findings: &Findings) -> Result<[String; 6]> {
    let own = ours.turns(findings);
    let over = |other: Bout| Ratio::of(own, other.turns(findings));
    let peers = PEERS
        .into_iter()
        .filter_map(|it| Some((it, over(ours.of(it))?)));
    let fastest = peers.min_by(|a, b| a.1.median.total_cmp(&b.1.median));
    let (peer, times) = fastest
        .map(|(it, times)| (it.title().to_owned(), times.show(1)))
        .unwrap_or_default();
    let share = |other| over(other).map(|it| it.show_percent()).unwrap_or_default();
    let rounds: Vec<_> = own.iter().filter_map(|turns| median(turns)).collect();
    let rate = thousands(median(&rounds).context("no rates")?);
    Ok([
        title.to_owned(),
        rate,
        peer,
        times,
        share(ours.of(Reflector)),
        share(plain),
    ])
}
