//! What `status` says of a dCDN's source.

use serde::{Deserialize, Serialize};

use super::edition::{Label, Source};
use crate::live::Reports;

const MEMBER: &str = "source";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Report {
    #[serde(flatten)]
    pub source: Source,
    pub version: Option<String>,
    pub tag: Option<String>,
    /// When the advertisement in use came, in Unix seconds.
    pub updated: Option<u64>,
    /// When the source last vouched for it.
    pub checked: Option<u64>,
    pub error: Option<String>,
}

impl Report {
    pub fn new(source: &Source, held: Option<(&Label, u64)>, error: Option<String>) -> Self {
        let (label, checked) = held.unzip();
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
        serde_json::from_value(reports.dcdn(dcdn).remove(MEMBER)?).ok()
    }

    pub fn post(&self, reports: &Reports, dcdn: &str) {
        reports.report_dcdn(dcdn, MEMBER, self);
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
        reports.report_dcdn(dcdn, MEMBER, ());
        reports.clear_warning(&subject(dcdn));
    }
}

fn subject(dcdn: &str) -> String {
    format!("source {dcdn}")
}
