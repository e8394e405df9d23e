//! How much of its share a dCDN keeps under one limit (RFC 9808 §2.2.1).
//!
//! A cut is made at once. Giving traffic back is what could flap, so that is damped: by a margin,
//! by small steps, and by waiting longer after each time that it was too much.

use redirector_cdni::fci::CapacityLimit;
use serde::{Deserialize, Serialize};

/// Shares are multiples of this, so that small changes in usage leave the table alone.
const STEP: u8 = 5;
/// A share rises only if it would also hold at this much more usage.
const MARGIN_PERCENT: u128 = 3;
/// The most readings between two steps.
const SLOWEST: u32 = 32;
/// How many times longer the step waits that returns to a share which was cut.
const CAUTION: u32 = 6;

/// Its fields are stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Valve {
    pub keep_percent: u8,
    /// The share that was last cut.
    ceiling: u8,
    /// Readings for each step up.
    pace: u32,
    /// Readings in a row that had room for more.
    calm: u32,
    /// Whether the last change was a step up.
    rising: bool,
}

impl Default for Valve {
    fn default() -> Self {
        Self {
            keep_percent: 100,
            ceiling: 100,
            pace: 1,
            calm: 0,
            rising: false,
        }
    }
}

impl Valve {
    /// Whether one that was read from the store is within the ranges that the steps rely on.
    pub fn is_sound(&self) -> bool {
        self.keep_percent <= 100
            && (1..=SLOWEST).contains(&self.pace)
            && self.calm < SLOWEST * CAUTION
    }

    /// Follows a figure that comes only when the advertisement changes, and so allows no steps.
    pub fn set(&mut self, limit: &CapacityLimit, usage: u64) {
        let (safe, most) = shares(limit, usage);
        self.keep_percent = self.keep_percent.clamp(safe, most);
    }

    /// Follows one of a series of readings.
    pub fn step(&mut self, limit: &CapacityLimit, usage: u64) {
        let (safe, most) = shares(limit, usage);
        if most < self.keep_percent {
            *self = Self {
                keep_percent: most,
                ceiling: self.keep_percent,
                pace: if self.rising {
                    (self.pace * 2).min(SLOWEST)
                } else {
                    self.pace
                },
                calm: 0,
                rising: false,
            };
            return;
        }
        let next = (self.keep_percent + STEP).min(100);
        // Above the soft limit, a share that was cut is tried again only if it would now hold,
        // supposing that all of the usage is ours.
        let expected = usage.saturating_mul(next.into()) / u64::from(self.keep_percent.max(STEP));
        let doomed = next == self.ceiling && safe < 100 && shares(limit, expected).1 < next;
        self.calm = if safe >= next && !doomed {
            self.calm + 1
        } else {
            0
        };
        let cautious = next == self.ceiling || self.keep_percent == 100;
        if self.calm < self.pace * if cautious { CAUTION } else { 1 } {
            return;
        }
        if self.keep_percent == 100 {
            *self = Self::default();
        } else {
            (self.keep_percent, self.calm, self.rising) = (next, 0, true);
        }
    }
}

/// The share that may be risen to, and the share that may be kept.
fn shares(limit: &CapacityLimit, usage: u64) -> (u8, u8) {
    let share = |percent: u128| {
        let usage = u128::from(usage) * percent;
        let [soft, hard] = [limit.maximum_soft, limit.maximum_hard].map(|n| u128::from(n) * 100);
        if usage >= hard {
            0
        } else if usage <= soft {
            100
        } else {
            let percent = (100 * (hard - usage) / (hard - soft)) as u8;
            (percent / STEP * STEP).max(STEP)
        }
    };
    (share(100 + MARGIN_PERCENT), share(100))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(maximum_soft: u64, maximum_hard: u64) -> CapacityLimit {
        CapacityLimit {
            id: None,
            limit_type: "egress".into(),
            maximum_hard,
            maximum_soft,
            current: None,
            telemetry_source: None,
            hosts: Vec::new(),
        }
    }

    #[test]
    fn the_share_falls_evenly_from_soft_to_hard() {
        let keep = |limit: &CapacityLimit, usage| shares(limit, usage).1;
        let usages = [0, 600, 601, 700, 800, 999, 1000, u64::MAX];
        assert_eq!(
            usages.map(|usage| keep(&limit(600, 1000), usage)),
            [100, 100, 95, 75, 50, 5, 0, 0]
        );
        assert_eq!(
            [999, 1000].map(|usage| keep(&limit(1000, 1000), usage)),
            [100, 0]
        );
        assert_eq!(keep(&limit(0, u64::MAX), u64::MAX / 2), 50);
        assert_eq!(keep(&limit(0, 0), 0), 0);
    }

    #[test]
    fn usage_that_hovers_at_a_limit_changes_the_share_once() {
        for follow in [Valve::set, Valve::step] {
            let mut valve = Valve::default();
            for usage in [1000, 990].repeat(100) {
                follow(&mut valve, &limit(1000, 1000), usage);
                assert_eq!(valve.keep_percent, 0);
            }
        }
    }

    #[test]
    fn traffic_returns_in_steps_and_the_past_is_forgotten() {
        let (mut valve, limit) = (Valve::default(), limit(600, 1000));
        valve.step(&limit, 1000);
        let read = |_| {
            valve.step(&limit, 100);
            valve.keep_percent
        };
        let shares: Vec<_> = (0..31).map(read).collect();
        assert_eq!(
            (&shares[..3], &shares[23..25]),
            (&[5, 10, 15][..], &[95, 100][..])
        );
        assert_eq!(valve, Valve::default());
    }

    /// The shares of 3,000 readings, where usage follows our share after a lag.
    fn closed_loop(limit: &CapacityLimit, demand: u64, lag: usize) -> Vec<u8> {
        let (mut valve, mut shares) = (Valve::default(), vec![100; lag]);
        for reading in 0..3000 {
            valve.step(limit, demand * u64::from(shares[reading]) / 100);
            shares.push(valve.keep_percent);
        }
        shares
    }

    #[test]
    fn an_overloaded_dcdn_settles_below_its_hard_limit() {
        for demand in [700, 1000, 1500, 2000, 4000] {
            for lag in [1, 3, 10] {
                let shares = closed_loop(&limit(600, 1000), demand, lag);
                let settled = &shares[1000..];
                assert!(
                    settled.iter().all(|&share| share == settled[0]),
                    "{demand}, {lag}"
                );
                let usage = demand * u64::from(settled[0]) / 100;
                assert!((550..1000).contains(&usage), "{demand}, {lag}: {usage}");
            }
        }
    }

    #[test]
    fn a_limit_with_no_soft_part_is_tried_ever_more_rarely() {
        let shares = closed_loop(&limit(1000, 1000), 2000, 1);
        let cuts = shares[1000..].windows(2).filter(|pair| pair[1] < pair[0]);
        assert!(cuts.count() <= 5);
    }
}
