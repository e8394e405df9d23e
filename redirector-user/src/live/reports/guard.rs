//! What is reported of the guard on a dCDN's advertisements, or on the geo databases.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct GuardReport {
    pub held: Option<HeldReport>,
    /// The version that a rollback took out, and that the source has not replaced.
    pub rolled_back: Option<String>,
    /// Why the live version would have been held.
    pub exceeded: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct HeldReport {
    pub version: String,
    /// When it came, in Unix seconds.
    pub time: u64,
    pub reason: String,
}

impl GuardReport {
    pub fn states(&self) -> [(&'static str, bool); 3] {
        [
            ("held", self.held.is_some()),
            ("rolled-back", self.rolled_back.is_some()),
            ("exceeded", self.exceeded.is_some()),
        ]
    }

    /// Each version that is kept out of the table, and why.
    pub fn holds(&self) -> Vec<String> {
        let held =
            (self.held.iter()).map(|it| format!("version {} is held: {}", it.version, it.reason));
        let rolled_back =
            (self.rolled_back.iter()).map(|it| format!("version {it} is rolled back"));
        held.chain(rolled_back).collect()
    }
}
