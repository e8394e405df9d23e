//! The last minutes' query rates, so that the page's chart is full when it opens.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use redirector_cdni::base::lock;
use redirector_common::outcome::Outcome;
use serde::Serialize;

use super::Vitals;
use crate::live::Live;

const INTERVAL: Duration = Duration::from_secs(1);
const READINGS: usize = 301;

#[derive(Default)]
pub struct History(Mutex<VecDeque<Reading>>);

struct Reading {
    at: Instant,
    xdp: u64,
    userspace: u64,
}

/// Queries a second, in an interval that ended `age` seconds ago.
#[derive(Debug, PartialEq, Serialize)]
pub struct Rate {
    age: f32,
    xdp: f32,
    userspace: f32,
}

impl History {
    pub fn start(vitals: &Arc<Vitals>) -> Arc<Self> {
        let history = Arc::new(Self::default());
        let (kept, vitals) = (Arc::clone(&history), Arc::clone(vitals));
        tokio::spawn(async move {
            loop {
                if let Some(live) = vitals.live() {
                    kept.add(Reading::of(live));
                }
                tokio::time::sleep(INTERVAL).await;
            }
        });
        history
    }

    fn add(&self, reading: Reading) {
        let mut readings = lock(&self.0);
        if readings.len() == READINGS {
            readings.pop_front();
        }
        readings.push_back(reading);
    }

    /// Oldest first. Ages count from the latest reading.
    pub fn rates(&self) -> Vec<Rate> {
        let readings = lock(&self.0);
        let Some(latest) = readings.back() else {
            return Vec::new();
        };
        let rate = |(old, new): (&Reading, &Reading)| {
            let seconds = (new.at - old.at).as_secs_f32();
            Rate {
                age: (latest.at - new.at).as_secs_f32(),
                xdp: new.xdp.saturating_sub(old.xdp) as f32 / seconds,
                userspace: new.userspace.saturating_sub(old.userspace) as f32 / seconds,
            }
        };
        let pairs = readings.iter().zip(readings.iter().skip(1));
        pairs.map(rate).collect()
    }
}

impl Reading {
    fn of(live: &Live) -> Self {
        let counts = live.fast_path.counts();
        let ended_in_xdp = Outcome::ALL.iter().filter(|it| !it.is_passed_up());
        Self {
            at: Instant::now(),
            xdp: ended_in_xdp.map(|&outcome| counts.outcome(outcome)).sum(),
            userspace: live.dns_counters.outcomes().values().sum(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_go_by_the_real_interval_and_old_ones_are_dropped() {
        let (history, start) = (History::default(), Instant::now());
        for step in 0..1000 {
            history.add(Reading {
                at: start + Duration::from_secs(2 * step),
                xdp: 100 * step,
                userspace: 10 * step,
            });
        }
        let rates = history.rates();
        assert_eq!(rates.len(), READINGS - 1);
        let oldest = Rate {
            age: 598.0,
            xdp: 50.0,
            userspace: 5.0,
        };
        assert_eq!(rates[0], oldest);
    }
}
