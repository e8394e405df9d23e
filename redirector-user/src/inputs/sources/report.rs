//! What `status` says of a dCDN's source.

use super::raw::{Label, Source};
use crate::live::Reports;
pub use crate::live::reports::SourceReport as Report;

impl Report {
    pub fn new(source: &Source, in_use: Option<(&Label, u64)>, error: Option<String>) -> Self {
        let (label, checked) = in_use.unzip();
        Self {
            source: source.clone(),
            version: label.map(|label| label.version.clone()),
            tag: label.and_then(|label| label.tag.clone()),
            updated: label.map(|label| label.updated),
            checked,
            error,
        }
    }

    pub fn posted(reports: &Reports, dcdn: &str) -> Option<Self> {
        reports.dcdn(dcdn).source.get().cloned()
    }

    pub fn post(&self, reports: &Reports, dcdn: &str) {
        reports.report_dcdn(dcdn, |it| it.source.set(self.clone()));
        let Some(error) = &self.error else {
            return reports.clear_warning(&subject(dcdn));
        };
        let outcome = match self.version {
            Some(_) => "its last good advertisement is kept",
            None => "it has no advertisement",
        };
        let warning = format!("dCDN {dcdn}: {}: {error}; {outcome}", self.source);
        reports.warn(&subject(dcdn), warning);
    }

    pub fn withdraw(reports: &Reports, dcdn: &str) {
        reports.report_dcdn(dcdn, |it| it.source.withdraw());
        reports.clear_warning(&subject(dcdn));
    }
}

fn subject(dcdn: &str) -> String {
    format!("source {dcdn}")
}
