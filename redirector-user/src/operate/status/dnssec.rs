//! The status of a signed zone.

use std::fmt;

use redirector_routing::{dnssec::SignedZone, keys::show_time};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Signing {
    pub zone: String,
    /// When the first signature does, in seconds since 1970.
    pub expires: u64,
    pub signatures: usize,
    /// Since the start, bar those of recursive answers.
    pub signatures_made: u64,
    /// The tags of the keys that sign DNSKEY, CDS and CDNSKEY.
    pub key_signers: Vec<u16>,
    /// The tags of those that sign all else.
    pub zone_signers: Vec<u16>,
    /// Whether CDS and CDNSKEY are published now.
    pub cds: bool,
}

impl Signing {
    pub fn of(zone: &SignedZone) -> Self {
        let roles = &zone.roles;
        Self {
            zone: zone.apex.to_string(),
            expires: zone.expires,
            signatures: zone.signatures,
            signatures_made: zone.made,
            key_signers: roles.key_signers.iter().map(|key| key.tag()).collect(),
            zone_signers: roles.zone_signers.iter().map(|key| key.tag()).collect(),
            cds: !roles.cds.is_empty(),
        }
    }
}

impl fmt::Display for Signing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |tags: &[u16]| Vec::from_iter(tags.iter().map(u16::to_string)).join(" and ");
        let (count, time) = (self.signatures, show_time(self.expires));
        write!(f, "{}: {count} signatures, good until {time}; ", self.zone)?;
        write!(f, "signed by {}", list(&self.zone_signers))?;
        if self.key_signers != self.zone_signers {
            write!(f, ", its keys by {}", list(&self.key_signers))?;
        }
        f.write_str(if self.cds { "; CDS is published" } else { "" })
    }
}
