//! What a property map has properties for (RFC 9240 §6, RFC 9241 §6.1).

use std::str::FromStr;

use redirector_cdni::{alto::is_identifier, base::prefix::Prefix, fci::Place};
use redirector_routing::config::downstream::Area;

use super::coverage::Family;

pub const PID_DOMAIN: &str = "network-map.pid";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entity {
    Prefix(Prefix),
    Place(Place),
    Pid(String),
}

impl Entity {
    /// Reads an ID such as `ipv4:192.0.2.0/24`.
    pub fn parse(text: &str) -> Option<Self> {
        let (domain, id) = text.split_once(':')?;
        Some(match domain {
            "ipv4" | "ipv6" => {
                let prefix = id
                    .parse()
                    .ok()
                    .filter(|_| id.contains(':') == (domain == "ipv6"));
                Self::Prefix(prefix?)
            }
            "asn" => Self::Place(Place::Asn(id.strip_prefix("as")?.parse().ok()?)),
            "countrycode" => Self::Place(Place::country(id)?),
            "subdivisioncode" => Self::Place(Place::subdivision(id)?),
            PID_DOMAIN if is_identifier(id) => Self::Pid(id.to_owned()),
            _ => return None,
        })
    }

    /// Whether `other` is this, or inherits from it (RFC 9240 §6.1.3).
    pub fn holds(&self, other: &Self) -> bool {
        match (self, other) {
            (&Self::Prefix(outer), &Self::Prefix(inner)) => {
                Family::of(outer) == Family::of(inner) && outer.covers(inner)
            }
            _ => self == other,
        }
    }

    pub fn id(&self) -> String {
        match self {
            Self::Prefix(prefix) => format!("{}:{prefix}", Family::of(*prefix).name()),
            Self::Place(Place::Asn(number)) => format!("asn:as{number}"),
            Self::Place(Place::Country(code)) => format!("countrycode:{code}"),
            Self::Place(Place::Subdivision(code)) => format!("subdivisioncode:{code}"),
            Self::Pid(name) => format!("{PID_DOMAIN}:{name}"),
        }
    }
}

/// Reads an ID, or a footprint as the configuration has it.
impl FromStr for Entity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(entity) = Self::parse(text) {
            return Ok(entity);
        }
        Ok(match Area::try_from(text.to_owned())? {
            Area::Prefix(prefix) => Self::Prefix(prefix),
            Area::Asn(number) => Self::Place(Place::Asn(number)),
            Area::Country(code) => Self::Place(Place::Country(code)),
            Area::Subdivision(code) => Self::Place(Place::Subdivision(code)),
        })
    }
}
