//! This build against another: rates, start-up, a change and memory, each as a ratio.

use anyhow::Result;

use super::control;
use crate::bench::Bench;
use crate::contender::Contender::{Indexed, OtherBuild};
use crate::race::Race;
use crate::report::{Comparison, Findings, Grid, Ratio, Unit, median};
use crate::traffic::Load;
use crate::workload::Size;

const LOADS: [Load; 2] = [Load::Ecs4, Load::Ecs6];
const COSTS: [&str; 7] = [
    control::FIRST_ANSWER,
    control::FIRST_XDP_ANSWER,
    control::COMPLETE,
    control::CHANGE,
    control::PROCESS_MEMORY,
    control::PEAK_MEMORY,
    control::TOTAL_MEMORY,
];

pub fn run(bench: &Bench) -> Result<Findings> {
    let race = Race {
        contenders: vec![Indexed, OtherBuild],
        ..Race::new(bench, &[Size::World], &[], &LOADS)?
    };
    let mut findings = Findings::default();
    race.run_with(
        bench,
        &mut findings,
        control::record_start,
        |field, findings| control::record_changes(bench, field, findings),
    )?;

    let mut grid = Grid::new(&[
        "Table",
        "Measure",
        "This build",
        "The other",
        "Ratio",
        "This build is",
    ]);
    let mut own: Vec<_> = (findings.series.iter())
        .filter(|series| series.contender == Indexed)
        .filter(|series| series.unit == Unit::PerSecond || COSTS.contains(&&*series.measure))
        .collect();
    own.sort_by_key(|series| (&series.table, series.unit));
    for series in own {
        let (table, measure) = (series.table.clone(), series.measure.clone());
        let other = findings.turns(&table, &measure, OtherBuild);
        let Some(ratio) = Ratio::of(&series.turns, other) else {
            continue;
        };
        let [own, other] = [Indexed, OtherBuild].map(|build| {
            let value = median(findings.rounds(&table, &measure, build));
            value.map_or_else(String::new, |value| series.unit.show(value))
        });
        let verdict = verdict(&ratio, series.unit).to_owned();
        grid.row([
            table.clone(),
            measure.clone(),
            own,
            other,
            ratio.show(3),
            verdict,
        ]);
        findings.comparisons.push(Comparison {
            table,
            measure,
            ratio,
        });
    }
    findings.grids.push(grid);
    let note = "A ratio is this build over the other, with its 95% confidence interval. \
                A load's figure is answers a second.";
    findings.notes.push(note.to_owned());
    Ok(findings)
}

/// Says nothing unless the whole interval is over 1% from 1: equal builds' memory differs by half that.
fn verdict(ratio: &Ratio, unit: Unit) -> &'static str {
    let (below, above) = match unit {
        Unit::PerSecond => ("slower", "faster"),
        Unit::Seconds => ("faster", "slower"),
        _ => ("smaller", "larger"),
    };
    match ratio.interval {
        Some([_, high]) if high < 0.99 => below,
        Some([low, _]) if low > 1.01 => above,
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_interval_beside_one_gives_a_verdict() {
        let of = |interval, unit| {
            let median = 0.9;
            verdict(&Ratio { median, interval }, unit)
        };
        assert_eq!(of(Some([0.85, 0.95]), Unit::PerSecond), "slower");
        assert_eq!(of(Some([0.85, 0.95]), Unit::Seconds), "faster");
        assert_eq!(of(Some([1.05, 1.15]), Unit::Bytes), "larger");
        assert_eq!(of(Some([0.8, 1.01]), Unit::PerSecond), "");
        assert_eq!(of(Some([0.993, 0.997]), Unit::Bytes), "");
        assert_eq!(of(None, Unit::PerSecond), "");
    }
}
