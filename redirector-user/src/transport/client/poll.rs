//! Polling a URL: asking for what has changed, and when to ask again.

use std::time::Duration;

use http::{HeaderValue, StatusCode, header};

use super::{Backoff, Error, Response, jitter};

const INTERVAL: Duration = Duration::from_secs(60);
/// The shortest wait that a peer's `Cache-Control` can ask for.
const SHORTEST: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(500);

/// The waits between the calls to one URL.
pub struct Schedule {
    interval: Duration,
    backoff: Backoff,
}

/// A document, or word that it has not changed.
pub struct Fetched {
    pub body: Option<Vec<u8>>,
    pub etag: Option<HeaderValue>,
    pub fresh_for: Option<Duration>,
}

impl Schedule {
    /// The peer's `Cache-Control` can shorten the interval.
    pub fn every(interval: Duration) -> Self {
        let backoff = Backoff::new(FIRST_RETRY, interval);
        Self { interval, backoff }
    }

    /// A configured interval or else the default, but no more than `longest`.
    pub fn new(interval: Option<Duration>, longest: Duration) -> Self {
        Self::every(interval.unwrap_or(INTERVAL).min(longest))
    }

    /// The wait after a call, which gave the lifetime of its document or failed.
    pub fn after(&mut self, outcome: &anyhow::Result<Option<Duration>>) -> Duration {
        match outcome {
            Ok(fresh_for) => self.succeeded(*fresh_for),
            Err(cause) => self.failed(cause),
        }
    }

    /// `no-cache` forbids reuse without asking; it does not ask to be called more often.
    pub fn succeeded(&mut self, fresh_for: Option<Duration>) -> Duration {
        self.backoff.reset();
        let fresh_for = fresh_for.filter(|lifetime| !lifetime.is_zero());
        let asked = fresh_for.map_or(self.interval, |lifetime| lifetime.max(SHORTEST));
        jitter(asked.min(self.interval))
    }

    pub fn failed(&mut self, cause: &anyhow::Error) -> Duration {
        self.backoff.failed(retry_after(cause))
    }
}

impl Fetched {
    /// Reads the response to a request that was made with [`unless`](super::Request::unless).
    pub async fn read(
        response: Response,
        etag: Option<HeaderValue>,
        limit: usize,
    ) -> Result<Self, Error> {
        let fresh_for = response.cache_control().fresh_for;
        let (etag, body) = match response.status {
            StatusCode::NOT_MODIFIED if etag.is_some() => (etag, None),
            _ => (
                response.headers.get(header::ETAG).cloned(),
                Some(response.success()?.bytes(limit).await?),
            ),
        };
        Ok(Self {
            body,
            etag,
            fresh_for,
        })
    }
}

/// How long the peer asked to be left alone.
pub fn retry_after(cause: &anyhow::Error) -> Option<Duration> {
    cause.downcast_ref::<Error>()?.retry_after()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_is_the_least_of_what_the_peer_and_the_operator_ask() {
        let seconds = |count: Option<f64>| count.map(Duration::from_secs_f64);
        for (interval, longest, fresh_for, expected) in [
            (None, 1e6, None, 60.0),
            (None, 1e6, Some(0.0), 60.0),
            (Some(30.0), 30.0, Some(0.0), 30.0),
            (Some(30.0), 30.0, Some(0.1), 1.0),
            (Some(30.0), 1e6, Some(600.0), 30.0),
            (None, 1e6, Some(3600.0), 60.0),
            (Some(7200.0), 1e6, Some(3600.0), 3600.0),
            (None, 20.0, Some(600.0), 20.0),
        ] {
            let mut schedule = Schedule::new(seconds(interval), Duration::from_secs_f64(longest));
            let pause = schedule.succeeded(seconds(fresh_for)).as_secs_f64();
            assert!(
                (expected..=expected * 1.1).contains(&pause),
                "{pause} for {expected}"
            );
        }
    }

    #[test]
    fn a_success_ends_the_backoff_and_retry_after_outlasts_the_interval() {
        let mut schedule = Schedule::every(Duration::from_secs(4));
        let failure = Err(anyhow::anyhow!("refused"));
        let tenth = (0..10).map(|_| schedule.after(&failure)).last().unwrap();
        assert!((2.0..=4.0).contains(&tenth.as_secs_f64()));
        schedule.after(&Ok(None));
        assert!(schedule.after(&failure) <= FIRST_RETRY);
        let busy = anyhow::Error::new(Error::Status {
            status: StatusCode::SERVICE_UNAVAILABLE,
            retry_after: Some(Duration::from_secs(30)),
        });
        assert!(schedule.failed(&busy.context("the directory")).as_secs() >= 30);
    }
}
