//! Tells whether a change moves a dCDN's coverage too far, alone or with those of the last hour.

use std::{array, fmt};

use redirector_cdni::base::name::Pattern;
use serde::{Deserialize, Serialize};

use crate::{
    config::guard::Guard,
    reach::{Addresses, Amount, ByHost, Counts, Family},
    table::Service,
};

/// Seconds for which a replaced version still counts.
pub const MEMORY: u64 = 3600;
/// Versions that are replaced in the same five minutes are remembered as one, which bounds the size.
const STEP: u64 = 300;

/// What a dCDN offers each host, and the extremes of what it lately did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Window(ByHost<Trail>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Trail {
    live: Counts,
    spans: Vec<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Span {
    /// When it is forgotten, in Unix seconds.
    until: u64,
    least: Counts,
    most: Counts,
}

/// A change beyond the limits, as it is for the first host that it bears on.
#[derive(Debug)]
pub struct Breach {
    host: Pattern,
    other_hosts: usize,
    jump: Jump,
    guard: Guard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Jump {
    service: Service,
    family: Family,
    from: u128,
    to: u128,
    /// `from` is not of the live version.
    is_earlier: bool,
}

impl Window {
    /// The same past, where the live version measures `live` now. What else has changed the measure,
    /// such as the configuration, is not held against the next version.
    pub fn rescaled(&self, live: &ByHost<Counts>) -> Self {
        Self(self.0.join(live, |trail, &live| {
            let Some(trail) = trail else {
                return Trail::new(live);
            };
            let rescale = |past: Counts| {
                counts(|at, family| {
                    let [past, then, now] = [past, trail.live, live].map(|it| it[at].of(family));
                    match then {
                        _ if then == now => past,
                        0 => now,
                        _ => (past as f64 / then as f64 * now as f64).round() as u128,
                    }
                })
            };
            let spans = trail.spans.iter().map(|span| Span {
                until: span.until,
                least: rescale(span.least),
                most: rescale(span.most),
            });
            let spans = spans.collect();
            Trail { live, spans }
        }))
    }

    /// A host that the window does not know passes.
    pub fn judge(&self, next: &ByHost<Counts>, guard: Guard, now: u64) -> Option<Breach> {
        let jumps = (self.0).join(next, |trail, next| trail?.judge(next, guard, now));
        let jumps = jumps
            .iter()
            .filter_map(|(host, jump)| Some((host, (*jump)?)));
        let jumps: Vec<_> = jumps.collect();
        let other_hosts = jumps.len().checked_sub(1)?;
        let (host, jump) = jumps.into_iter().min_by(|a, b| a.0.cmp(&b.0))?;
        Some(Breach {
            host,
            other_hosts,
            jump,
            guard,
        })
    }

    /// The window once `next` has gone live.
    pub fn advanced(&self, next: &ByHost<Counts>, now: u64) -> Self {
        let until = now.next_multiple_of(STEP) + MEMORY;
        Self(self.0.join(next, |trail, &live| {
            let Some(trail) = trail else {
                return Trail::new(live);
            };
            let mut last = Span::of(trail.live, until);
            let mut spans = Vec::new();
            for span in trail.spans.iter().filter(|span| span.until > now) {
                // One that is due later still is from before the clock was set back.
                if span.until >= until {
                    last.least = counts(|at, it| last.least[at].of(it).min(span.least[at].of(it)));
                    last.most = counts(|at, it| last.most[at].of(it).max(span.most[at].of(it)));
                } else {
                    spans.push(*span);
                }
            }
            spans.push(last);
            Trail { live, spans }
        }))
    }

    /// The window with no past.
    pub fn cleared(&self) -> Self {
        Self(self.0.join(&self.0, |_, trail| Trail::new(trail.live)))
    }
}

impl Trail {
    fn new(live: Counts) -> Self {
        let spans = Vec::new();
        Self { live, spans }
    }

    fn judge(&self, next: &Counts, guard: Guard, now: u64) -> Option<Jump> {
        let live = [(Span::of(self.live, now), false)];
        let past = self.spans.iter().filter(|span| span.until > now);
        for (span, is_earlier) in live.into_iter().chain(past.map(|&span| (span, true))) {
            for service in Service::ALL {
                for family in Family::ALL {
                    let [live, to, least, most] = [self.live, *next, span.least, span.most]
                        .map(|counts| counts[service as usize].of(family));
                    let exceeds = |change: u128, of: u128, percent: f64| {
                        change as f64 * 100.0 > of as f64 * percent
                    };
                    // A count that stays as it is has been judged already.
                    let from = match () {
                        () if to == live => continue,
                        () if exceeds(most.saturating_sub(to), most, guard.max_loss) => most,
                        () if exceeds(to.saturating_sub(least), least, guard.max_gain) => least,
                        () => continue,
                    };
                    return Some(Jump {
                        service,
                        family,
                        from,
                        to,
                        is_earlier,
                    });
                }
            }
        }
        None
    }
}

impl Span {
    fn of(counts: Counts, until: u64) -> Self {
        Self {
            until,
            least: counts,
            most: counts,
        }
    }
}

fn counts(count: impl Fn(usize, Family) -> u128) -> Counts {
    array::from_fn(|service| Addresses::from_fn(|family| count(service, family)))
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Jump {
            family, from, to, ..
        } = self.jump;
        let (verb, key, limit) = match to < from {
            true => ("fall", "max-loss", self.guard.max_loss),
            false => ("rise", "max-gain", self.guard.max_gain),
        };
        let protocol = ["DNS", "HTTP", "HTTPS"][self.jump.service as usize];
        let (host, from, to) = (&self.host, Amount(from), Amount(to));
        write!(
            f,
            "the {family} addresses offered for {host} by {protocol} "
        )?;
        write!(f, "{verb} from {from} to {to}")?;
        if self.jump.is_earlier {
            f.write_str(" within an hour")?;
        }
        write!(f, ", beyond the {key} of {limit}%")?;
        match self.other_hosts {
            0 => Ok(()),
            1 => f.write_str(", and 1 more host is beyond a limit"),
            more => write!(f, ", and {more} more hosts are beyond a limit"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn offer(hosts: &[(&str, u64)]) -> ByHost<Counts> {
        let group = |&(host, ipv4): &(&str, u64)| {
            let none = Addresses::default();
            json!({ "hosts": [host], "value": [Addresses { ipv4, ipv6: 0 }, none, none] })
        };
        serde_json::from_value(hosts.iter().map(group).collect()).unwrap()
    }

    fn one(ipv4: u64) -> ByHost<Counts> {
        offer(&[("v.example", ipv4)])
    }

    fn judge(window: &Window, next: &ByHost<Counts>, now: u64) -> Option<String> {
        Some(window.judge(next, Guard::default(), now)?.to_string())
    }

    #[test]
    fn the_window_agrees_with_a_list_of_all_versions() {
        let (mut rng, mut held) = (fastrand::Rng::with_seed(1), 0);
        let (mut now, mut live, mut replaced) = (0, 1000, Vec::<(u64, u64)>::new());
        let mut window = Window::default().advanced(&one(live), now);
        for step in 0..3000 {
            now += rng.u64(..600);
            let next = rng.u64(live * 2 / 5..=live * 11 / 5).clamp(100, 100_000);
            replaced.retain(|&(at, _)| now < at.next_multiple_of(STEP) + MEMORY);
            let mut past = replaced.iter().map(|&(_, count)| count).chain([live]);
            let is_far = next != live && past.any(|was| next * 2 < was || next > was * 2);
            assert_eq!(judge(&window, &one(next), now).is_some(), is_far, "{step}");
            held += usize::from(is_far);
            if !is_far {
                replaced.push((now, std::mem::replace(&mut live, next)));
                let stored = serde_json::to_string(&window.advanced(&one(next), now)).unwrap();
                assert!(stored.matches("until").count() <= 13);
                window = serde_json::from_str(&stored).unwrap();
            } else if rng.u8(..10) == 0 {
                (window, replaced) = (window.cleared(), Vec::new());
            }
        }
        assert!((300..2700).contains(&held), "{held}");
    }

    #[test]
    fn a_name_under_a_wildcard_counts_when_it_comes_and_when_it_goes() {
        let plain = offer(&[("*.example", 100)]);
        let special = offer(&[("*.example", 100), ("a.example", 1000)]);
        for (old, new, change) in [
            (&plain, &special, "a.example by DNS rise from 100 to 1000"),
            (&special, &plain, "a.example by DNS fall from 1000 to 100"),
        ] {
            let reason = judge(&Window::default().advanced(old, 0), new, 0).unwrap();
            assert!(reason.contains(change), "{reason}");
        }
        let window = Window::default().advanced(&special, 0).advanced(&plain, 0);
        assert_eq!(window.0.iter().count(), 2);
        assert_eq!(window.advanced(&plain, 2 * MEMORY).0.iter().count(), 1);
    }

    #[test]
    fn another_measure_of_the_live_version_rescales_the_past() {
        let window = Window::default().advanced(&one(1000), 0);
        let window = window.advanced(&one(600), 0).rescaled(&one(60));
        assert_eq!(judge(&window, &one(50), 0), None);
        let reason = judge(&window, &one(49), 0).unwrap();
        assert!(reason.contains("from 100 to 49 within an hour"), "{reason}");
    }

    #[test]
    fn only_no_limit_allows_a_rise_from_nothing() {
        let window = Window::default().advanced(&one(0), 0);
        let passes = |max_gain| {
            let max_loss = 0.0;
            (window.judge(&one(1), Guard { max_loss, max_gain }, 0)).is_none()
        };
        assert!(!passes(1e9) && passes(f64::INFINITY));
    }
}
