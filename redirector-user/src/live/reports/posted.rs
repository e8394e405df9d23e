//! How reports are written as JSON, and read back by a command of another release.

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};
use serde_json::{Map, Value};

/// One part's member of the status.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(untagged)]
pub enum Posted<T> {
    /// The member is left out.
    #[default]
    Never,
    /// The member is `null`.
    Withdrawn,
    Current(T),
}

impl<T> Posted<T> {
    pub fn set(&mut self, report: T) {
        *self = Self::Current(report);
    }

    pub fn withdraw(&mut self) {
        *self = Self::Withdrawn;
    }

    pub fn get(&self) -> Option<&T> {
        match self {
            Self::Current(report) => Some(report),
            Self::Never | Self::Withdrawn => None,
        }
    }

    pub(super) fn is_never(&self) -> bool {
        matches!(self, Self::Never)
    }
}

impl<T> From<Option<T>> for Posted<T> {
    fn from(report: Option<T>) -> Self {
        report.map_or(Self::Withdrawn, Self::Current)
    }
}

/// A member that this release cannot read does not spoil the others.
impl<'de, T: DeserializeOwned> Deserialize<'de> for Posted<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(T::deserialize(Value::deserialize(from)?).ok().into())
    }
}

/// Reports that print as the agent sent them, with the members that only its release knows.
pub struct AsSent<T> {
    known: T,
    json: Map<String, Value>,
}

impl<T: Serialize> From<T> for AsSent<T> {
    fn from(known: T) -> Self {
        let json = match serde_json::to_value(&known) {
            Ok(Value::Object(members)) => members,
            _ => Map::new(),
        };
        Self { known, json }
    }
}

impl<T> Deref for AsSent<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.known
    }
}

impl<T> Serialize for AsSent<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(to)
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for AsSent<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let json = Map::deserialize(from)?;
        let known = T::deserialize(&json).map_err(serde::de::Error::custom)?;
        Ok(Self { known, json })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::DcdnReports, *};

    #[test]
    fn a_withdrawn_report_is_null_and_one_never_posted_is_left_out() {
        let mut reports = DcdnReports::default();
        reports.health.withdraw();
        assert_eq!(json!(AsSent::from(reports)), json!({"health": null}));
    }

    #[test]
    fn reports_of_another_release_are_read_and_printed_whole() {
        let sent = json!({
            "source": {"kind": "a-later-kind", "location": "x"},
            "health": {"up": 2, "later": 1, "faults": [{"target": "a.example", "error": "refused"}]},
            "capacity": null,
            "cap": {"error": "not JSON"},
            "later": {"count": 1},
        });
        let reports = AsSent::<DcdnReports>::deserialize(&sent).unwrap();
        assert_eq!(json!(reports), sent);
        assert_eq!(reports.health.get().unwrap().up, 2);
        let errors = ["cap: not JSON", "health of a.example: refused"];
        assert_eq!(reports.errors(), errors);
    }
}
