//! The document (§4.2.1), and what it means for the choice among dCDNs.

use redirector_cdni::{
    base::{json, prefix::Prefix, text},
    fci::Footprint,
};
use redirector_routing::{compiler::Restraint, geo::names::Area};
use serde_json::Value;

use crate::peers::ri::wire::{items, number};

const MAX_AREAS: usize = 10_000;
/// Over the last tenth of its bandwidth, a dCDN's share falls to nothing.
const SHEDDING_PERCENT: u128 = 10;

/// What it does not mention restrains nothing.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub in_service: bool,
    ipv4: bool,
    ipv6: bool,
    /// Used and maximum, in Mbit/s.
    acquisition: Option<(u64, u64)>,
    delivery: Option<(u64, u64)>,
    pub coverage: Option<Vec<Area>>,
}

impl Report {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let document = json::parse(body).map_err(|cause| format!("it is not JSON: {cause}"))?;
        Self::read(&document)
    }

    pub fn read(document: &Value) -> Result<Self, String> {
        let in_service = match number(member(document, "ServiceStatus")) {
            Some(status @ (1 | 2)) => status == 1,
            _ => return Err("ServiceStatus must be 1 (in service) or 2 (out of service)".into()),
        };
        let versions: Vec<_> = items(member(document, "IPVersion"))
            .iter()
            .map(number)
            .collect();
        if !versions
            .iter()
            .all(|version| matches!(version, Some(1 | 2)))
        {
            return Err("IPVersion must be 1 (IPv4), 2 (IPv6) or a list of both".into());
        }
        let coverage = member(document, "Coverage");
        // The draft's table and its example spell this differently.
        let acquisition = bandwidth(document, "AcquisitionBW")?;
        Ok(Self {
            in_service,
            ipv4: versions.is_empty() || versions.contains(&Some(1)),
            ipv6: versions.is_empty() || versions.contains(&Some(2)),
            acquisition: acquisition.or(bandwidth(document, "AquisitionBW")?),
            delivery: bandwidth(document, "DeliveryBW")?,
            coverage: (!coverage.is_null()).then(|| areas(coverage)).transpose()?,
        })
    }

    /// `covered` is what its coverage resolves to.
    pub fn restraints(&self, covered: Option<&Footprint>) -> Vec<Restraint> {
        let only_in = |footprint: &Footprint, reason| Restraint {
            footprints: vec![footprint.clone()].into(),
            outside: true,
            hosts: Vec::new(),
            ..everywhere(reason, 0)
        };
        let ipv4 = Footprint::Ipv4Cidr(vec![Prefix::IPV4]);
        let loaded = |(used, most): (u64, u64), kind: &str| {
            let free = u128::from(most.saturating_sub(used)) * 10_000;
            let keep = free
                .checked_div(u128::from(most) * SHEDDING_PERCENT)
                .unwrap_or(0);
            // In steps, as each change compiles a table.
            let keep = (keep.min(100) as u8).next_multiple_of(10);
            let state = if keep == 0 {
                "used up"
            } else {
                "nearly used up"
            };
            (keep < 100).then(|| everywhere(&format!("its {kind} bandwidth is {state}"), keep))
        };
        let restraints = [
            (!self.in_service).then(|| everywhere("it reports that it is out of service", 0)),
            (!self.ipv6).then(|| only_in(&ipv4, "it reports IPv4 only")),
            (!self.ipv4).then(|| Restraint {
                outside: false,
                hosts: Vec::new(),
                ..only_in(&ipv4, "it reports IPv6 only")
            }),
            self.acquisition.and_then(|it| loaded(it, "acquisition")),
            self.delivery.and_then(|it| loaded(it, "delivery")),
            covered.map(|it| only_in(it, "the client is outside its reported coverage")),
        ];
        restraints.into_iter().flatten().collect()
    }
}

pub fn everywhere(reason: &str, keep_percent: u8) -> Restraint {
    Restraint {
        reason: reason.into(),
        footprints: Default::default(),
        outside: false,
        hosts: Vec::new(),
        keep_percent,
    }
}

fn bandwidth(document: &Value, kind: &str) -> Result<Option<(u64, u64)>, String> {
    let figure = |key: String| match member(document, &key) {
        Value::Null => Ok(None),
        value => (number(value).map(Some)).ok_or(format!("{key} must be a whole number of Mbit/s")),
    };
    let (used, most) = (
        figure(format!("Used{kind}"))?,
        figure(format!("Max{kind}"))?,
    );
    Ok(most.map(|most| (used.unwrap_or(0), most)))
}

/// A country without states is covered whole, and so is a state without cities.
fn areas(coverage: &Value) -> Result<Vec<Area>, String> {
    let name = |value: &Value, what: &str| match value.as_str().map(str::trim) {
        Some(name) if (1..=200).contains(&name.len()) => Ok(name.to_owned()),
        _ => Err(format!(
            "Coverage: {} is no name of a {what}",
            text::excerpt(&value.to_string())
        )),
    };
    let mut areas = Vec::new();
    for entry in items(coverage) {
        let country = name(member(entry, "Country"), "country")?;
        let mut add = |state: Option<&String>, city| {
            areas.push(Area {
                country: country.clone(),
                state: state.cloned(),
                city,
            });
            (areas.len() <= MAX_AREAS)
                .then_some(())
                .ok_or_else(|| format!("Coverage has more than {MAX_AREAS} places"))
        };
        let states = items(member(entry, "State"));
        if states.is_empty() {
            add(None, None)?;
        }
        for state in states {
            let cities = items(member(state, "City"));
            let named = if state.is_object() {
                member(state, "Name")
            } else {
                state
            };
            let state = name(named, "state")?;
            if cities.is_empty() {
                add(Some(&state), None)?;
            }
            for city in cities {
                add(Some(&state), Some(name(city, "city")?))?;
            }
        }
    }
    Ok(areas)
}

/// In any letter case.
fn member<'a>(object: &'a Value, key: &str) -> &'a Value {
    let mut members = object.as_object().into_iter().flatten();
    let found = members.find(|(name, _)| name.eq_ignore_ascii_case(key));
    found.map_or(&Value::Null, |(_, value)| value)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn kept(more: Value) -> Result<Vec<u8>, String> {
        let mut document = json!({ "ServiceStatus": 1 });
        document
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        let restraints = Report::read(&document)?.restraints(None);
        Ok(restraints.iter().map(|it| it.keep_percent).collect())
    }

    #[test]
    fn the_share_falls_over_the_last_tenth_of_the_bandwidth() {
        for (used, expected) in [
            (0, &[][..]),
            (900, &[]),
            (950, &[50]),
            (999, &[10]),
            (1000, &[0]),
        ] {
            for kind in ["Delivery", "Acquisition", "Aquisition"] {
                let more = json!({ format!("Max{kind}BW"): 1000, format!("Used{kind}BW"): used });
                assert_eq!(kept(more).unwrap(), expected, "{used} of {kind}");
            }
        }
        assert_eq!(kept(json!({ "MaxDeliveryBW": 0 })).unwrap(), [0]);
        assert_eq!(kept(json!({ "MaxDeliveryBW": u64::MAX })).unwrap(), [0; 0]);
    }

    #[test]
    fn a_faulty_member_is_named() {
        for (key, value) in [
            ("ServiceStatus", json!(3)),
            ("IPVersion", json!(4)),
            ("UsedDeliveryBW", json!(-1)),
            ("Coverage", json!([{ "State": [] }])),
            (
                "Coverage",
                json!([{ "Country": "US", "State": [{ "City": ["A"] }] }]),
            ),
        ] {
            assert!(kept(json!({ key: value })).unwrap_err().contains(key));
        }
    }
}
