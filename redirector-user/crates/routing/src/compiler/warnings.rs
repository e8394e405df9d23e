//! What the compiler has to say about advertisements.

use std::collections::BTreeMap;

/// Warnings by dCDN, so that one dCDN's cannot bury another's.
#[derive(Default)]
pub struct Warnings(BTreeMap<String, (Vec<String>, usize)>);

impl Warnings {
    const MAX_FOR_DCDN: usize = 20;

    pub fn add(&mut self, dcdn: &str, warning: impl std::fmt::Display) {
        let (kept, omitted) = self.0.entry(dcdn.to_owned()).or_default();
        if kept.len() < Self::MAX_FOR_DCDN {
            kept.push(format!("dCDN {dcdn}: {warning}"));
        } else {
            *omitted += 1;
        }
    }

    pub fn finish(self) -> Vec<String> {
        let with_count = |(dcdn, (kept, omitted)): (String, (Vec<String>, usize))| {
            kept.into_iter()
                .chain((omitted > 0).then(|| format!("dCDN {dcdn}: and {omitted} more warnings")))
        };
        self.0.into_iter().flat_map(with_count).collect()
    }
}
