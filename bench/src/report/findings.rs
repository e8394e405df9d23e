//! What a section measured.

use serde::{Serialize, Serializer};

use super::grid::Grid;
use crate::contender::Contender;
use crate::names::name_of;

#[derive(Default, Serialize)]
pub struct Findings {
    pub series: Vec<Series>,
    pub notes: Vec<String>,
    #[serde(skip)]
    pub grids: Vec<Grid>,
    #[serde(skip)]
    pub chart: Option<String>,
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
    pub rounds: Vec<f64>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unit {
    PerSecond,
    Seconds,
    Bytes,
    Count,
    Share,
}

pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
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
        match self.position(table, measure, contender) {
            Some(index) => self.series[index].rounds.push(value),
            None => {
                let (table, measure) = (table.to_owned(), measure.to_owned());
                self.series.push(Series {
                    table,
                    measure,
                    contender,
                    unit,
                    rounds: vec![value],
                });
            }
        }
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
                Some(series.unit.show(Spread::of(series.rounds.clone())?.median))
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

impl Spread {
    pub fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (least, most) = (*values.first()?, *values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some(Self {
            least,
            median,
            most,
        })
    }

    /// Compares two series round by round, so that a slow spell of the machine counts for both.
    pub fn by_round(own: &[f64], other: &[f64], compare: fn(f64, f64) -> f64) -> Option<Self> {
        Self::of(
            own.iter()
                .zip(other)
                .map(|(&own, &other)| compare(own, other))
                .collect(),
        )
    }

    /// Such as `12.3 (11.9–13.0)`.
    pub fn with_range(&self, decimals: usize) -> String {
        let [median, least, most] =
            [self.median, self.least, self.most].map(|x| format!("{x:.decimals$}"));
        if least == most {
            median
        } else {
            format!("{median} ({least}–{most})")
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

    #[test]
    fn ratios_are_taken_within_each_round() {
        let ratios = Spread::by_round(&[10.0, 40.0, 30.0], &[1.0, 2.0, 10.0], |a, b| a / b);
        assert_eq!(ratios.unwrap().with_range(0), "10 (3–20)");
    }
}
