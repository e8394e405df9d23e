//! All that is remembered of one dCDN's versions, but for their bodies.

use redirector_routing::{
    config::{dcdn::Dcdn, guard::Guard},
    guard::{MEMORY, Window},
    reach::{Addresses, Offered},
};
use serde::{Deserialize, Serialize};

use super::ruling::Ruling;
use crate::{
    inputs::sources::raw::{RawAdvertisement, Source},
    live::{
        Reports,
        reports::GuardReport,
        state::{Kind, Store},
    },
};

pub const HISTORY: Kind = Kind::new("history", 1);
const MAX_VERSIONS: usize = 10;
/// The live version and the one before it are kept whatever their size.
const MAX_BYTES: usize = 128 << 20;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Book {
    source: Source,
    /// Each once, the live one first, and then the others as they were last live.
    pub versions: Vec<Version>,
    pub window: Window,
    pub ruling: Ruling,
    /// The decision that has been acted on.
    settled: Option<u32>,
    pub alarm: Option<Alarm>,
    /// The version whose body each numbered record has. They are used again, so a crash leaves no litter.
    pub shelf: Vec<Option<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Version {
    pub version: String,
    pub tag: Option<String>,
    /// When it last went live, in Unix seconds.
    pub time: u64,
    /// The kind of source, `accept` or `rollback`.
    pub origin: String,
    pub bytes: usize,
    /// As measured at that time.
    pub offered: Addresses,
}

/// Why the live version would have been held.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Alarm {
    pub reason: String,
    pub time: u64,
}

impl Alarm {
    pub fn standing(&self, now: u64) -> Option<String> {
        (now.abs_diff(self.time) < MEMORY).then(|| self.reason.clone())
    }
}

/// Whether a dCDN's file may not simply be read into the table, but must pass its intake.
pub fn is_gated(dcdn: &Dcdn, source: &Source, store: &Store, reports: &Reports) -> bool {
    let posted = reports.dcdn(&dcdn.name).guard.get().cloned();
    let report = posted.unwrap_or_else(|| Book::read(store, &dcdn.name, source, reports).report(0));
    dcdn.guard.is_some() || report.rolled_back.is_some()
}

impl Book {
    /// The stored one, or else an empty one. Blocks.
    pub fn read(store: &Store, dcdn: &str, source: &Source, reports: &Reports) -> Self {
        let stored = store.read::<Self>(HISTORY, dcdn, reports).map(|it| it.meta);
        stored
            .filter(|book| book.source == *source)
            .unwrap_or(Self {
                source: source.clone(),
                versions: Vec::new(),
                window: Window::default(),
                ruling: Ruling::default(),
                settled: None,
                alarm: None,
                shelf: Vec::new(),
            })
    }

    pub fn live(&self) -> Option<&str> {
        Some(&self.versions.first()?.version)
    }

    /// Enters a version that has gone live. `before` is the last one, if it has been measured anew.
    pub fn enter(
        &mut self,
        raw: &RawAdvertisement,
        (before, offered): (Option<&Offered>, &Offered),
        guard: Guard,
        now: u64,
    ) {
        if let Some(before) = before {
            self.window = self.window.rescaled(&before.by_host);
        }
        let breach = self.window.judge(&offered.by_host, guard, now);
        self.alarm = breach.map(|breach| Alarm {
            reason: breach.to_string(),
            time: now,
        });
        self.window = self.window.advanced(&offered.by_host, now);

        let label = &raw.label;
        let kind = serde_json::to_value(label.source.kind).unwrap_or_default();
        let version = Version {
            version: label.version.clone(),
            tag: label.tag.clone(),
            time: label.updated,
            origin: kind.as_str().unwrap_or_default().to_owned(),
            bytes: raw.body.len(),
            offered: offered.total,
        };
        self.versions.retain(|old| old.version != label.version);
        self.versions.insert(0, version);
        self.versions.truncate(MAX_VERSIONS);
        let bytes = |versions: &[Version]| versions.iter().map(|it| it.bytes).sum::<usize>();
        while self.versions.len() > 2 && bytes(&self.versions) > MAX_BYTES {
            self.versions.pop();
        }
    }

    /// Acts on the operator's decision once its version is live, whichever of the two came first.
    /// Tells whether it did.
    pub fn settle(&mut self) -> bool {
        let (Some(decision), Some(live)) = (&self.ruling.decided, self.versions.first_mut()) else {
            return false;
        };
        if self.settled == Some(decision.id) || decision.version != live.version {
            return false;
        }
        if let Some(origin) = &decision.origin {
            live.origin.clone_from(origin);
        }
        (self.settled, self.alarm) = (Some(decision.id), None);
        self.window = self.window.cleared();
        true
    }

    /// Frees the places of the bodies that are wanted no more, and gives their numbers.
    pub fn tidy(&mut self) -> Vec<usize> {
        let (versions, held) = (&self.versions, self.ruling.held_version());
        let is_wanted = |it: &String| held == Some(it) || versions.iter().any(|v| v.version == *it);
        let places = self.shelf.iter_mut().enumerate();
        let freed = places.filter_map(|(at, place)| place.take_if(|it| !is_wanted(it)).map(|_| at));
        freed.collect()
    }

    pub fn place_of(&self, version: &str) -> Option<usize> {
        (self.shelf.iter()).position(|place| place.as_deref() == Some(version))
    }

    /// Gives a body a place, unless it has one.
    pub fn shelve(&mut self, version: &str) -> Option<usize> {
        if self.place_of(version).is_some() {
            return None;
        }
        if !self.shelf.contains(&None) {
            self.shelf.push(None);
        }
        let at = self.shelf.iter().position(Option::is_none)?;
        self.shelf[at] = Some(version.to_owned());
        Some(at)
    }

    pub fn report(&self, now: u64) -> GuardReport {
        GuardReport {
            exceeded: self.alarm.as_ref().and_then(|alarm| alarm.standing(now)),
            ..self.ruling.in_force(self.live()).report()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inputs::sources::raw::SourceKind;

    #[test]
    fn the_history_is_bounded_in_count_and_in_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let (kind, location) = (SourceKind::Push, String::new());
        let source = Source { kind, location };
        let mut book = Book::read(
            &Store::new(folder.path()),
            "a",
            &source,
            &Reports::default(),
        );
        let mut enter = |number: usize, bytes: usize| {
            let mut raw = RawAdvertisement::new(source.clone(), Vec::new());
            (raw.label.version, raw.body) = (number.to_string(), vec![0; bytes].into());
            book.enter(&raw, (None, &Offered::default()), Guard::default(), 0);
            book.tidy();
            book.shelve(&raw.label.version);
            assert!(book.shelf.len() <= MAX_VERSIONS);
            assert_eq!(book.shelf.iter().flatten().count(), book.versions.len());
            book.versions.len()
        };
        assert_eq!((0..30).map(|number| enter(number, 1)).max(), Some(10));
        let large = (30..34).map(|number| enter(number, MAX_BYTES / 3));
        assert_eq!(large.last(), Some(3));
        assert_eq!(enter(34, MAX_BYTES), 2);
    }
}
