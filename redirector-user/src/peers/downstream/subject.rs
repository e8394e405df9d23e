//! The standing warnings about a uCDN.

use redirector_routing::config::downstream::Ucdn;

use crate::live::Reports;

/// What a standing warning about a uCDN can be about.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    Metadata,
    Hosts,
    Offer,
}

impl Subject {
    pub fn set(self, ucdn: &Ucdn, reports: &Reports, warning: Option<String>) {
        let subject = format!("ucdn {} {self:?}", ucdn.name);
        match warning {
            Some(warning) => reports.warn(&subject, format!("uCDN {}: {warning}", ucdn.name)),
            None => reports.clear_warning(&subject),
        }
    }
}
