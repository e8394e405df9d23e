//! Ages that do not move when the clock is set.

use std::time::{Duration, Instant, SystemTime};

/// When something happened. The clock is read once, to learn how long ago that was, and a time in
/// the future counts as now. From then on the age is monotonic.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    since_epoch: Duration,
    learnt: Instant,
    age_then: Duration,
}

impl Moment {
    pub fn of(time: SystemTime) -> Self {
        Self::new(since_epoch(time), SystemTime::now())
    }

    /// From Unix seconds.
    pub fn at(seconds: u64) -> Self {
        Self::new(Duration::from_secs(seconds), SystemTime::now())
    }

    fn new(time: Duration, now: SystemTime) -> Self {
        Self {
            since_epoch: time,
            learnt: Instant::now(),
            age_then: since_epoch(now).saturating_sub(time),
        }
    }

    /// The Unix seconds that it was made from.
    pub fn seconds(self) -> u64 {
        self.since_epoch.as_secs()
    }

    pub fn age(self) -> Duration {
        self.age_then.saturating_add(self.learnt.elapsed())
    }

    /// The more recent of the two. The same time again is no news, even if it is in the future.
    pub fn or_later(self, other: Self) -> Self {
        match other.since_epoch != self.since_epoch && other.age() < self.age() {
            true => other,
            false => self,
        }
    }
}

/// Seconds since 1970.
pub fn unix_now() -> u64 {
    since_epoch(SystemTime::now()).as_secs()
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moment(time: u64, now: u64) -> Moment {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(now);
        Moment::new(Duration::from_secs(time), now)
    }

    #[test]
    fn the_more_recent_wins_whatever_the_clock_said() {
        let before_the_step = moment(900_000, 905_000);
        let later = |other| before_the_step.or_later(other);
        assert_eq!(later(moment(100, 100)).seconds(), 100);
        assert_eq!(later(moment(100, 50_000)).seconds(), 900_000);
        assert!(later(moment(900_000, 100)).age().as_secs() >= 5000);
        assert_eq!(moment(u64::MAX, 100).age_then, Duration::ZERO);
    }
}
