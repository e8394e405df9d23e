//! What keeps requests from a dCDN: a rate limit and a circuit breaker.

use std::{
    num::NonZeroU32,
    time::{Duration, Instant},
};

use crate::{live::reports::Circuit, transport::client::Backoff};

const FAILURES_TO_OPEN: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Allows a second's requests at once (the generic cell rate algorithm).
pub struct Pace {
    interval: Duration,
    paid_until: Instant,
}

impl Pace {
    pub fn new(per_second: NonZeroU32, now: Instant) -> Self {
        Self {
            interval: Duration::from_secs(1) / per_second.get(),
            paid_until: now,
        }
    }

    pub fn admit(&mut self, now: Instant) -> bool {
        let paid_until = self.paid_until.max(now) + self.interval;
        let admitted = paid_until <= now + Duration::from_secs(1);
        if admitted {
            self.paid_until = paid_until;
        }
        admitted
    }
}

pub struct Breaker {
    failures: u32,
    open_until: Option<Instant>,
    pauses: Backoff,
}

impl Breaker {
    pub fn new() -> Self {
        Self {
            failures: 0,
            open_until: None,
            pauses: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
        }
    }

    pub fn circuit(&self, now: Instant) -> Circuit {
        match self.open_until {
            None => Circuit::Closed,
            Some(until) if now < until => Circuit::Open,
            Some(_) => Circuit::HalfOpen,
        }
    }

    pub fn admits(&self, pending: usize, now: Instant) -> bool {
        match self.circuit(now) {
            Circuit::Closed => true,
            Circuit::Open => false,
            Circuit::HalfOpen => pending == 0,
        }
    }

    pub fn succeeded(&mut self) {
        *self = Self::new();
    }

    /// A peer that names a time to come back is left alone at once.
    pub fn failed(&mut self, retry_after: Option<Duration>, now: Instant) {
        self.failures = self.failures.saturating_add(1);
        let opens = match self.circuit(now) {
            Circuit::Closed => self.failures >= FAILURES_TO_OPEN || retry_after.is_some(),
            // Requests from before it opened say nothing new.
            Circuit::Open => false,
            Circuit::HalfOpen => true,
        };
        if opens {
            self.open_until = Some(now + self.pauses.failed(retry_after));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_held_to_the_rate_and_one_burst() {
        let start = Instant::now();
        let mut pace = Pace::new(NonZeroU32::new(100).unwrap(), start);
        let times = (0..=30_000).map(|tick| start + Duration::from_micros(100 * tick));
        assert_eq!(times.filter(|&now| pace.admit(now)).count(), 400);
    }

    #[test]
    fn the_breaker_opens_probes_once_and_closes() {
        let (mut breaker, now) = (Breaker::new(), Instant::now());
        for _ in 0..FAILURES_TO_OPEN {
            assert!(breaker.admits(9, now));
            breaker.failed(None, now);
        }
        (0..100).for_each(|_| breaker.failed(None, now));
        assert!(!breaker.admits(0, now));
        let later = now + FIRST_PAUSE;
        assert!(breaker.admits(0, later) && !breaker.admits(1, later));
        breaker.failed(None, later);
        assert_eq!(breaker.circuit(later + FIRST_PAUSE / 2), Circuit::Open);
        breaker.succeeded();
        breaker.failed(None, later);
        assert_eq!(breaker.circuit(later), Circuit::Closed);
        breaker.failed(Some(Duration::from_secs(90)), later);
        assert_eq!(breaker.circuit(later + LONGEST_PAUSE * 2), Circuit::Open);
    }
}
