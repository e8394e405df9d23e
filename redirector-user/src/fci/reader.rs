//! What reading one advertisement keeps track of: its limits and its warnings.

use std::fmt::Display;

use super::{
    MAX_PREFIXES,
    json::{Node, Result},
};

/// The most list entries besides prefixes: capabilities, footprints, hosts, codes and so on.
const MAX_ENTRIES: usize = 4_000_000;

/// Warnings of one kind that are shown; the rest are counted.
const SHOWN: usize = 3;

#[derive(Default)]
pub struct Reader {
    prefixes: usize,
    entries: usize,
    warnings: Vec<Warnings>,
}

struct Warnings {
    kind: &'static str,
    shown: Vec<String>,
    more: usize,
}

impl Reader {
    /// Reads a list, without the items for which `read` gives nothing.
    pub fn list<T>(
        &mut self,
        list: &Node<'_>,
        mut read: impl FnMut(&mut Self, &Node<'_>) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::new();
        list.each(|item| {
            self.entries += 1;
            if self.entries > MAX_ENTRIES {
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
        self.prefixes += 1;
        if self.prefixes > MAX_PREFIXES {
            return Err(at.error(format!(
                "the advertisement has more than the limit of {MAX_PREFIXES} prefixes; \
                 aggregate them"
            )));
        }
        Ok(())
    }

    /// `kind` is a plural, which completes "and 5 more".
    pub fn warn(&mut self, kind: &'static str, at: &Node<'_>, message: impl Display) {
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

    pub fn into_warnings(self) -> Vec<String> {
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
        self.warnings.into_iter().flat_map(lines).collect()
    }
}
