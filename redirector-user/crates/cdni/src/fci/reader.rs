//! What reading one advertisement keeps track of: its limits, its warnings, and the lists of
//! footprints that need not be read again.

use std::{fmt::Display, ops::Range};

use super::{
    footprint_cache::{Counts, Known, Lists, TextFootprintCache},
    json::{Node, Result},
    model::{Footprints, MAX_PREFIXES},
};

/// The most list entries besides prefixes: capabilities, footprints, hosts, codes and so on.
const MAX_ENTRIES: usize = 4_000_000;

/// A list with no more is read as soon as it is looked up.
const FEW_PREFIXES: usize = 8;

/// Warnings of one kind that are shown; the rest are counted.
const SHOWN: usize = 3;

#[derive(Default)]
pub struct Reader {
    counts: Counts,
    warnings: Vec<Warnings>,
    warned: usize,
    /// Each is taken out when it is met.
    pub given: Lists,
    /// The long lists of a text that were read, each with its place.
    pub in_text: Vec<(Range<usize>, Known)>,
    /// The long lists of a tree, given or read.
    pub in_tree: Lists,
}

struct Warnings {
    kind: &'static str,
    shown: Vec<String>,
    more: usize,
}

impl Reader {
    pub fn knowing(given: Lists) -> Self {
        Self {
            given,
            ..Self::default()
        }
    }

    /// A capability's footprints: as they were given, or else by `read`.
    pub fn footprints(
        &mut self,
        capability: usize,
        list: &Node<'_>,
        read: impl FnOnce(&mut Self) -> Result<Option<Footprints>>,
    ) -> Result<Option<Footprints>> {
        let (place, before, warned) = (list.place(), self.counts, self.warned);
        let key = place.as_ref().map_or(capability, |place| place.start);
        let footprints = match self.recall(key) {
            None => read(self)?,
            given => given,
        };
        if let Some(footprints) = footprints.clone().filter(|_| self.warned == warned) {
            let counts = Counts {
                prefixes: self.counts.prefixes - before.prefixes,
                entries: self.counts.entries - before.entries,
            };
            let known = Known { footprints, counts };
            match place {
                Some(place) if TextFootprintCache::is_worth_keeping(place.len()) => {
                    self.in_text.push((place, known));
                }
                None if counts.prefixes > FEW_PREFIXES => drop(self.in_tree.insert(key, known)),
                _ => {}
            }
        }
        Ok(footprints)
    }

    /// A list that would pass a limit is left to be read, which finds the place of the error.
    fn recall(&mut self, key: usize) -> Option<Footprints> {
        let more = self.given.get(&key)?.counts;
        let counts = Counts {
            prefixes: self.counts.prefixes + more.prefixes,
            entries: self.counts.entries + more.entries,
        };
        if counts.prefixes > MAX_PREFIXES || counts.entries > MAX_ENTRIES {
            return None;
        }
        self.counts = counts;
        self.given.remove(&key).map(|known| known.footprints)
    }

    /// Reads a list, without the items for which `read` gives nothing.
    pub fn list<T>(
        &mut self,
        list: &Node<'_>,
        mut read: impl FnMut(&mut Self, &Node<'_>) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::new();
        list.each(|item| {
            self.counts.entries += 1;
            if self.counts.entries > MAX_ENTRIES {
                return Err(item.error(format!(
                    "the advertisement has more than the limit of {MAX_ENTRIES} list entries \
                     besides prefixes; merge capabilities that have the same value"
                )));
            }
            values.extend(read(self, item)?);
            Ok(())
        })?;
        values.shrink_to_fit();
        Ok(values)
    }

    pub fn count_prefix(&mut self, at: &Node<'_>) -> Result<()> {
        self.counts.prefixes += 1;
        if self.counts.prefixes > MAX_PREFIXES {
            return Err(at.error(format!(
                "the advertisement has more than the limit of {MAX_PREFIXES} prefixes; \
                 aggregate them"
            )));
        }
        Ok(())
    }

    /// `kind` is a plural, which completes "and 5 more".
    pub fn warn(&mut self, kind: &'static str, at: &Node<'_>, message: impl Display) {
        self.warned += 1;
        let position = self.warnings.iter().position(|known| known.kind == kind);
        let position = position.unwrap_or_else(|| {
            self.warnings.push(Warnings {
                kind,
                shown: Vec::new(),
                more: 0,
            });
            self.warnings.len() - 1
        });
        let warnings = &mut self.warnings[position];
        if warnings.shown.len() < SHOWN {
            warnings.shown.push(format!("{}: {message}", at.path()));
        } else {
            warnings.more += 1;
        }
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        let lines = |Warnings {
                         kind,
                         mut shown,
                         more,
                     }| {
            if let Some(last) = shown.last_mut().filter(|_| more > 0) {
                last.push_str(&format!(" (and {more} more {kind})"));
            }
            shown
        };
        self.warnings.drain(..).flat_map(lines).collect()
    }
}
