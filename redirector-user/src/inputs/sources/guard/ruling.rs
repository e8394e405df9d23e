//! The versions of one dCDN that are kept out of the table. A fleet shares this.

use serde::{Deserialize, Serialize};

use crate::{
    inputs::sources::raw::Label,
    live::reports::{GuardReport, HeldReport},
};

const MAX_REJECTED: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Ruling {
    /// Orders the changes of a fleet.
    pub serial: u64,
    /// `held` and `rejected` count only while this version is live. So they end even if a node of an
    /// earlier release, which knows nothing of them, publishes the next.
    pub base: Option<String>,
    pub held: Option<Held>,
    /// The versions that were rolled back. The first is the one that the source had delivered.
    pub rejected: Vec<String>,
    pub decided: Option<Decision>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Held {
    pub label: Label,
    pub reason: String,
    /// The guard that held it. Under another, it is judged again.
    pub limits: String,
    /// Where a fleet has its body.
    pub object: Option<String>,
}

/// The operator's last word for a version. Once that is live, those before it count no more.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Decision {
    /// Tells one decision from the next.
    pub id: u32,
    pub version: String,
    /// The command that makes it live, unless it was already.
    pub origin: Option<String>,
}

/// Why a version that was delivered does not go live.
#[derive(Clone)]
pub enum Aside {
    Held { reason: String, limits: String },
    Rejected,
}

impl Ruling {
    /// What counts while this version is live.
    pub fn in_force(&self, live: Option<&str>) -> Self {
        let mut ruling = self.clone();
        if live.is_none() || live != self.base.as_deref() {
            ruling.lift();
        }
        ruling
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_none() && self.rejected.is_empty()
    }

    pub fn held_version(&self) -> Option<&String> {
        Some(&self.held.as_ref()?.label.version)
    }

    pub fn sets_aside(&self, version: &String) -> bool {
        self.held_version() == Some(version) || self.rejected.contains(version)
    }

    pub fn lift(&mut self) {
        (self.base, self.held, self.rejected) = (None, None, Vec::new());
    }

    pub fn set_aside(&mut self, live: &str, label: &Label, aside: &Aside) {
        *self = self.in_force(Some(live));
        self.base = Some(live.to_owned());
        let is_known = |held: &Held| held.label.version == label.version;
        let known = self.held.take().filter(is_known);
        match aside.clone() {
            Aside::Held { reason, limits } => {
                let (label, object) =
                    known.map_or((label.clone(), None), |it| (it.label, it.object));
                self.held = Some(Held {
                    label,
                    reason,
                    limits,
                    object,
                });
            }
            Aside::Rejected => self.reject(&label.version),
        }
    }

    pub fn roll_back(&mut self, from: &str, to: &str) {
        *self = self.in_force(Some(from));
        self.base = Some(to.to_owned());
        self.reject(from);
        if self.rejected[0] == to {
            self.rejected.clear();
        }
        self.rejected.retain(|version| version != to);
    }

    fn reject(&mut self, version: &str) {
        if !self.rejected.iter().any(|known| known == version) {
            self.rejected.push(version.to_owned());
        }
        if self.rejected.len() > MAX_REJECTED {
            self.rejected.remove(MAX_REJECTED / 2);
        }
    }

    pub fn report(&self) -> GuardReport {
        GuardReport {
            held: self.held.as_ref().map(|held| HeldReport {
                version: held.label.version.clone(),
                time: held.label.updated,
                reason: held.reason.clone(),
            }),
            rolled_back: self.rejected.first().cloned(),
            exceeded: None,
        }
    }
}

impl Aside {
    /// Fit to send to the peer.
    pub fn reason(self) -> String {
        match self {
            Self::Held { reason, .. } => reason,
            Self::Rejected => "the operator has rolled this version back".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inputs::fleet::record::decode;

    /// The record is frozen: every release must read it.
    #[test]
    fn format_1_of_a_fleets_record_is_still_read() {
        let record = br#"{"format": 1, "record": {"serial": 7, "base": "b", "rejected": ["r"],
            "held": {"reason": "too few", "limits": "max-loss = 50, max-gain = 100", "object": "o",
                "label": {"source": {"kind": "push", "location": "/fci/a"}, "version": "h",
                    "tag": null, "updated": 1700000000, "network-map": null, "serial": 0}},
            "decided": {"id": 1, "version": "b", "origin": "rollback"}}}"#;
        let ruling: Ruling = decode(record).unwrap().unwrap();
        let holds = ["version h is held: too few", "version r is rolled back"];
        assert_eq!(ruling.in_force(Some("b")).report().holds(), holds);
        assert!(ruling.in_force(Some("later")).is_empty());
        assert_eq!(ruling.held.unwrap().object.unwrap(), "o");
        assert_eq!((ruling.serial, &*ruling.decided.unwrap().version), (7, "b"));
    }
}
