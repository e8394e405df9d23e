//! What a section measured.

use serde::{Serialize, Serializer};

use super::grid::Grid;
use super::statistics::{Ratio, median};
use crate::contender::Contender;
use crate::names::name_of;

#[derive(Default, Serialize)]
pub struct Findings {
    pub series: Vec<Series>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub comparisons: Vec<Comparison>,
    pub notes: Vec<String>,
    #[serde(skip)]
    pub grids: Vec<Grid>,
    /// Its file's name, and its text.
    #[serde(skip)]
    pub chart: Option<(&'static str, String)>,
}

/// One quantity, with its value in each round.
#[derive(Serialize)]
pub struct Series {
    pub table: String,
    /// A load's name, or what else was measured.
    pub measure: String,
    #[serde(serialize_with = "by_name")]
    pub contender: Contender,
    pub unit: Unit,
    /// The median of each round's turns.
    pub rounds: Vec<f64>,
    /// What is measured once a round has one turn in each.
    pub turns: Vec<Vec<f64>>,
}

/// This build over the other.
#[derive(Serialize)]
pub struct Comparison {
    pub table: String,
    pub measure: String,
    #[serde(flatten)]
    pub ratio: Ratio,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unit {
    PerSecond,
    Seconds,
    Bytes,
    Count,
    Share,
}

impl Findings {
    /// Adds one round's value.
    pub fn record(
        &mut self,
        table: &str,
        measure: &str,
        contender: Contender,
        unit: Unit,
        value: f64,
    ) {
        self.record_turns(table, measure, contender, unit, vec![value]);
    }

    /// Adds one round's values.
    pub fn record_turns(
        &mut self,
        table: &str,
        measure: &str,
        contender: Contender,
        unit: Unit,
        turns: Vec<f64>,
    ) {
        let index = self.position(table, measure, contender).unwrap_or_else(|| {
            self.series.push(Series {
                table: table.to_owned(),
                measure: measure.to_owned(),
                contender,
                unit,
                rounds: Vec::new(),
                turns: Vec::new(),
            });
            self.series.len() - 1
        });
        self.series[index].rounds.extend(median(&turns));
        self.series[index].turns.push(turns);
    }

    /// Empty if it was not measured.
    pub fn turns(&self, table: &str, measure: &str, contender: Contender) -> &[Vec<f64>] {
        self.position(table, measure, contender)
            .map_or(&[], |index| &self.series[index].turns)
    }

    /// Empty if it was not measured.
    pub fn rounds(&self, table: &str, measure: &str, contender: Contender) -> &[f64] {
        self.position(table, measure, contender)
            .map_or(&[], |index| &self.series[index].rounds)
    }

    /// A row for each table and contender, with a column for each of these measures.
    pub fn medians(&self, measures: &[&str]) -> Grid {
        let mut grid = Grid::new(&[&["Table", "Server"], measures].concat());
        let mut done = Vec::new();
        for Series {
            table,
            measure,
            contender,
            ..
        } in &self.series
        {
            if !measures.contains(&measure.as_str()) || done.contains(&(table, contender)) {
                continue;
            }
            done.push((table, contender));
            let cell = |measure: &&str| {
                let series = &self.series[self.position(table, measure, *contender)?];
                Some(series.unit.show(median(&series.rounds)?))
            };
            let cells = measures.iter().map(cell).map(Option::unwrap_or_default);
            grid.row(
                [table.clone(), contender.title().to_owned()]
                    .into_iter()
                    .chain(cells),
            );
        }
        grid
    }

    /// A row for each contender, with each measure on the first table over that on the second.
    pub fn growth(
        &self,
        heading: &str,
        tables: [&str; 2],
        contenders: &[Contender],
        measures: &[&str],
    ) -> Grid {
        let mut grid = Grid::new(&[&[heading], measures].concat());
        for &contender in contenders.iter().filter(|&&it| it != Contender::Reflector) {
            let factor = |measure: &&str| {
                let [large, small] = tables.map(|table| self.turns(table, measure, contender));
                let factor = Ratio::of(large, small);
                factor.map_or_else(String::new, |factor| format!("{:.2}×", factor.median))
            };
            let title = [contender.title().to_owned()];
            grid.row(title.into_iter().chain(measures.iter().map(factor)));
        }
        grid
    }

    fn position(&self, table: &str, measure: &str, contender: Contender) -> Option<usize> {
        self.series.iter().position(|series| {
            series.table == table && series.measure == measure && series.contender == contender
        })
    }
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Seconds if value < 0.002 => format!("{:.0} µs", value * 1e6),
            Self::Seconds => format!("{} ms", thousands(value * 1e3)),
            Self::Bytes if value < 1e6 => format!("{} bytes", thousands(value)),
            Self::Bytes => format!("{} MB", thousands(value / 1e6)),
            Self::Share => format!("{:.0}%", value * 100.0),
            Self::PerSecond | Self::Count => thousands(value),
        }
    }
}

/// Rounded to three figures, such as `2,170,000`.
pub fn thousands(value: f64) -> String {
    let step = 10f64.powf((value.abs().log10().floor() - 2.0).max(0.0));
    let rounded = (value / step).round() * step;
    let mut text = format!("{:.0}", rounded.abs());
    for comma in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(comma, ',');
    }
    if rounded < 0.0 {
        format!("-{text}")
    } else {
        text
    }
}

fn by_name<S: Serializer>(contender: &Contender, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&name_of(*contender))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_rounded_and_grouped() {
        let shown = [0.0, 12.4, 999.6, -1234.0, 167_490.0, 2_174_999.0].map(thousands);
        assert_eq!(
            shown,
            ["0", "12", "1,000", "-1,230", "167,000", "2,170,000"]
        );
    }
}
