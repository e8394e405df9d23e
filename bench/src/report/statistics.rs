//! Medians, and how far to trust a ratio.

use serde::Serialize;

pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

/// The median of ratios that were each taken within one turn.
#[derive(Serialize)]
pub struct Ratio {
    pub median: f64,
    /// At 95% confidence. One round gives none.
    pub interval: Option<[f64; 2]>,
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
}

impl Ratio {
    /// Of two series' turns, round by round.
    ///
    /// The turns of a round share the luck of one start, such as where its pages lie, so they are
    /// not independent. The interval's width therefore comes from the rounds' medians alone.
    pub fn of(own: &[Vec<f64>], other: &[Vec<f64>]) -> Option<Self> {
        let rounds = by_turn(own, other, |own, other| own / other);
        let middle = median(&rounds.concat())?;
        let logs = rounds.iter().filter_map(|turns| Some(median(turns)?.ln()));
        let factor = margin(&logs.collect::<Vec<_>>()).map(f64::exp);
        Some(Self {
            median: middle,
            interval: factor.map(|factor| [middle / factor, middle * factor]),
        })
    }

    /// Such as `12.3 (11.9–12.7)`.
    pub fn show(&self, decimals: usize) -> String {
        let show = |value: f64| format!("{value:.decimals$}");
        match self.interval.map(|ends| ends.map(show)) {
            Some([low, high]) if low != high => format!("{} ({low}–{high})", show(self.median)),
            _ => show(self.median),
        }
    }

    /// Such as `78% (75–81)`.
    pub fn show_percent(&self) -> String {
        let middle = format!("{:.0}%", 100.0 * self.median);
        match self
            .interval
            .map(|ends| ends.map(|end| (100.0 * end).round()))
        {
            Some([low, high]) if low < high => format!("{middle} ({low}–{high})"),
            _ => middle,
        }
    }
}

pub fn median(values: &[f64]) -> Option<f64> {
    Spread::of(values.to_vec()).map(|spread| spread.median)
}

/// Compares two series turn by turn, so that a slow spell of the machine counts for both.
pub fn by_turn(
    own: &[Vec<f64>],
    other: &[Vec<f64>],
    compare: fn(f64, f64) -> f64,
) -> Vec<Vec<f64>> {
    let round = |(own, other): (&Vec<f64>, &Vec<f64>)| {
        let pairs = own.iter().zip(other);
        pairs.map(|(&own, &other)| compare(own, other)).collect()
    };
    own.iter().zip(other).map(round).collect()
}

/// Half the width of Student's 95% interval for the mean of these.
fn margin(values: &[f64]) -> Option<f64> {
    let (count, freedom) = (values.len() as f64, values.len() as f64 - 1.0);
    let quantile = match values.len() {
        0 | 1 => return None,
        2 => 12.706,
        3 => 4.303,
        4 => 3.182,
        // Within 1% of the tables.
        _ => 1.96 + 2.4 / freedom + 3.2 / freedom.powi(2),
    };
    let mean = values.iter().sum::<f64>() / count;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    Some(quantile * (squares / freedom / count).sqrt())
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn ratios_are_taken_within_each_turn() {
        let ratio = Ratio::of(&[vec![10.0, 40.0, 30.0]], &[vec![1.0, 2.0, 10.0]]);
        assert_eq!(ratio.unwrap().show(0), "10");
        let spread = Spread::of(vec![10.0, 20.0, 3.0]).unwrap();
        assert_eq!(
            [spread.least, spread.median, spread.most],
            [3.0, 10.0, 20.0]
        );
        assert!(Ratio::of(&[vec![1.0]], &[]).is_none());
    }

    #[test]
    fn an_interval_is_students_over_the_rounds() {
        // The logarithms' standard error is 0.0449, and t is 2.776 at four degrees of freedom.
        let own = [9.0, 9.0, 10.0, 11.0, 11.0].map(|value| vec![value]);
        let ratio = Ratio::of(&own, &vec![vec![1.0]; 5]).unwrap();
        assert_eq!(ratio.show(1), "10.0 (8.8–11.3)");
    }

    /// The machine's speed wanders by half, each start by 3% and each turn by 5%, and one turn in
    /// twenty loses half its time.
    fn race(rng: &mut Rng, rounds: usize, truth: f64) -> [f64; 2] {
        let mut series = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            let machine: Vec<_> = (0..10).map(|_| 1.0 + rng.f64()).collect();
            for (turns, speed) in series.iter_mut().zip([truth, 1.0]) {
                let start = speed * (0.97 + 0.06 * rng.f64());
                let turn = |machine: &f64| {
                    let stall = if rng.u8(..20) == 0 { 0.5 } else { 1.0 };
                    machine * start * stall * (0.95 + 0.1 * rng.f64())
                };
                turns.push(machine.iter().map(turn).collect());
            }
        }
        Ratio::of(&series[0], &series[1]).unwrap().interval.unwrap()
    }

    #[test]
    fn intervals_hold_the_truth_and_show_a_loss_of_a_tenth() {
        let mut rng = Rng::with_seed(1);
        for rounds in [2, 3, 8] {
            let intervals = (0..500).map(|_| race(&mut rng, rounds, 1.0));
            let held = intervals.filter(|&[low, high]| (low..=high).contains(&1.0));
            let held = held.count();
            assert!((450..=495).contains(&held), "{held} in {rounds} rounds");
        }
        assert!((0..500).all(|_| race(&mut rng, 8, 0.9)[1] < 1.0));
    }
}
