//! When to call a peer again.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};

/// The longest that a peer's `Retry-After` keeps us away.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// What a private cache needs of RFC 9111 §5.2.2.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CacheControl {
    /// What remains of `max-age` after `Age`. Zero with `no-cache` or `no-store`.
    pub fresh_for: Option<Duration>,
}

impl CacheControl {
    pub fn parse(headers: &HeaderMap) -> Self {
        let values = headers.get_all(header::CACHE_CONTROL).into_iter();
        let directives = values.flat_map(|value| value.to_str().unwrap_or_default().split(','));
        let lifetimes = directives.filter_map(|directive| {
            let (name, argument) = directive.split_once('=').unwrap_or((directive, ""));
            match name.trim().to_ascii_lowercase().as_str() {
                // §4.2.1: an invalid lifetime counts as stale.
                "max-age" => Some(seconds(argument.trim().trim_matches('"')).unwrap_or_default()),
                "no-cache" | "no-store" if argument.is_empty() => Some(Duration::ZERO),
                _ => None,
            }
        });
        let age = headers.get(header::AGE);
        let age = age.and_then(|age| seconds(age.to_str().ok()?));
        let remaining = |lifetime: Duration| lifetime.saturating_sub(age.unwrap_or_default());
        Self {
            fresh_for: lifetimes.min().map(remaining),
        }
    }
}

/// RFC 9110 §10.2.3: seconds or a date.
pub fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = headers.get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(now)
            .ok()
    };
    Some(seconds(text).or_else(until)?.min(MAX_RETRY_AFTER))
}

/// RFC 9111 §1.2.2: a number too large to hold is as good as forever.
fn seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| Duration::from_secs(text.parse().unwrap_or(u32::MAX).into()))
}

/// Waits that double with each failure.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        let first = first.min(longest);
        Self {
            first,
            longest,
            next: first,
        }
    }

    /// The wait after one more failure. It is never shorter than the peer's `Retry-After`.
    pub fn failed(&mut self, retry_after: Option<Duration>) -> Duration {
        let wait = self.next.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(self.longest);
        wait.max(jitter(retry_after.unwrap_or_default()))
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

/// Up to a tenth more, so that routers that started together do not call together.
pub fn jitter(wait: Duration) -> Duration {
    wait.mul_f64(1.0 + fastrand::f64() / 10.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
        let parse = |&(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        pairs.iter().map(parse).collect()
    }

    #[test]
    fn freshness_is_the_strictest_directive_less_the_age() {
        for (value, expected) in [
            ("public, Max-Age=\"60\"", Some(50)),
            ("max-age=60, no-cache", Some(0)),
            ("max-age=60, no-cache=\"set-cookie\"", Some(50)),
            ("max-age=-1", Some(0)),
            ("max-age=99999999999999999999", Some(4_294_967_285)),
            ("private", None),
        ] {
            let parsed = CacheControl::parse(&headers(&[("cache-control", value), ("age", "10")]));
            assert_eq!(parsed.fresh_for, expected.map(Duration::from_secs));
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_and_bounded() {
        for (value, expected) in [
            ("7", Some(7)),
            ("Thu, 01 Jan 1970 00:02:00 GMT", Some(120)),
            ("999999", Some(3600)),
            ("soon", None),
        ] {
            let wait = retry_after(&headers(&[("retry-after", value)]), SystemTime::UNIX_EPOCH);
            assert_eq!(wait, expected.map(Duration::from_secs));
        }
    }

    #[test]
    fn waits_double_up_to_the_longest() {
        let mut backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(8));
        for ceiling in [2.0, 4.0, 8.0, 8.0] {
            assert!((ceiling / 2.0..=ceiling).contains(&backoff.failed(None).as_secs_f64()));
        }
        assert!(backoff.failed(Some(Duration::from_secs(30))).as_secs() >= 30);
    }
}
