//! Keeps a fault that recurs from flooding the log. What is left out is counted, once a minute.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use super::line::Line;

const WINDOW: Duration = Duration::from_secs(60);
const SAME_LINE: u32 = 10;
/// For lines that differ each time. It leaves room for one about each of 256 dCDNs.
const SAME_ORIGIN: u32 = 300;

pub struct Repeats {
    since: Instant,
    hasher: RandomState,
    /// By the place in the code that logs.
    origins: BTreeMap<&'static str, Origin>,
}

#[derive(Default)]
struct Origin {
    written: u32,
    /// How often each line was written, by its hash.
    lines: BTreeMap<u64, u32>,
    /// How many were not, and the last of them.
    left_out: Option<(u64, Line)>,
}

impl Repeats {
    pub fn new(now: Instant) -> Self {
        Self {
            since: now,
            hasher: RandomState::new(),
            origins: BTreeMap::new(),
        }
    }

    pub fn admit(&mut self, origin: &'static str, line: &Line) -> bool {
        let origin = self.origins.entry(origin).or_default();
        if origin.written < SAME_ORIGIN {
            let hash = self.hasher.hash_one(line.to_string());
            let times = origin.lines.entry(hash).or_default();
            if *times < SAME_LINE {
                *times += 1;
                origin.written += 1;
                return true;
            }
        }
        let before = origin.left_out.as_ref().map_or(0, |(count, _)| *count);
        origin.left_out = Some((before + 1, line.clone()));
        false
    }

    /// Gives the summaries if the minute is over.
    pub fn tick(&mut self, now: Instant) -> Vec<Line> {
        if now - self.since < WINDOW {
            return Vec::new();
        }
        self.since = now;
        self.summaries()
    }

    /// The last line left out of each kind, with the count. All may then be written again.
    pub fn summaries(&mut self) -> Vec<Line> {
        let origins = std::mem::take(&mut self.origins).into_values();
        let summary = |(count, mut line): (u64, Line)| {
            line.fields.insert("suppressed".into(), count.into());
            line
        };
        origins.filter_map(|it| it.left_out).map(summary).collect()
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_repeated_line_is_counted_and_hides_no_other() {
        let start = Instant::now();
        let (mut repeats, line) = (Repeats::new(start), Line::new(Level::WARN, "down"));
        assert_eq!((0..100).filter(|_| repeats.admit("a", &line)).count(), 10);
        assert!(repeats.admit("a", &Line::new(Level::WARN, "other")));
        assert!(repeats.tick(start + WINDOW / 2).is_empty());
        assert_eq!(
            repeats.tick(start + WINDOW)[0].to_string(),
            "down suppressed=90"
        );
        assert!(repeats.admit("a", &line));
    }

    #[test]
    fn lines_that_always_differ_are_bounded_too() {
        let mut repeats = Repeats::new(Instant::now());
        let admit = |n: &u32| repeats.admit("a", &Line::new(Level::WARN, n.to_string()));
        assert_eq!((0..5000).filter(admit).count(), 300);
        assert_eq!(repeats.origins["a"].lines.len(), 300);
        assert!(repeats.admit("b", &Line::new(Level::WARN, "elsewhere")));
        assert_eq!(repeats.summaries()[0].to_string(), "4999 suppressed=4700");
    }
}
