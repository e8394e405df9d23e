//! Signs each answer that a zone or a host could give, before it is asked for.

mod canonical;
mod hosts;
mod signer;
mod statics;
mod stored;
mod zone;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use redirector_cdni::base::name::{Name, Pattern};

pub use self::{
    hosts::{SignedHost, Steered},
    statics::Owners,
    stored::Stored,
    zone::{SignedZone, Wanted},
};
use crate::{config::Config, zone::Zones};

/// Bounds the time to sign, and the memory here and in the kernel.
pub const MAX_SIGNATURES: usize = 500_000;

#[derive(Debug, thiserror::Error)]
#[error(
    "the signed zones need more than {MAX_SIGNATURES} signatures, one for each target of each host and two or \
     more for each name; offer each host fewer targets, or cover many hosts with one wildcard host"
)]
pub struct TooManySignatures;

/// The signed zones of one table.
#[derive(Clone, Debug, Default)]
pub struct Signed {
    zones: Vec<Arc<SignedZone>>,
    /// Positions in `zones`, by apex.
    positions: HashMap<Name, usize>,
    /// All zones, with the signed ones in their signed form; `None` if none is signed.
    served: Option<Arc<Zones>>,
}

impl Signed {
    /// Signs what `before` and `stored` have no current signature for. `wanted` is by apex.
    pub fn new(
        (config, zones): (&Config, &Zones),
        mut wanted: HashMap<Name, Wanted>,
        (before, stored): (&Self, &Stored),
        now: u64,
    ) -> Result<Self> {
        let (mut drafts, mut count) = (Vec::new(), 0);
        for settings in &config.zones {
            let (apex, Some(dnssec)) = (&settings.name, &settings.dnssec) else {
                continue;
            };
            let roles = (zones.keys.get(apex).context("it has no keys"))
                .and_then(|keys| keys.at(now, dnssec.cds))
                .with_context(|| format!("the zone {apex}"))?;
            let wanted = wanted.remove(apex).unwrap_or_default();
            let draft = zone::Draft::new(zones, apex, wanted, roles, before.zone(apex), now)?;
            count += draft.signatures();
            ensure!(count <= MAX_SIGNATURES, TooManySignatures);
            drafts.push(draft);
        }
        let mut signed = Self::default();
        for draft in drafts {
            let zone = draft.sign(stored)?;
            (signed.positions).insert(zone.apex.clone(), signed.zones.len());
            signed.zones.push(Arc::new(zone));
        }
        if !signed.zones.is_empty() {
            let forms = signed.zones.iter().map(|zone| zone.served());
            signed.served = Some(zones.replacing(forms, before.served.as_ref()));
        }
        Ok(signed)
    }

    pub fn zones(&self) -> impl Iterator<Item = &SignedZone> {
        self.zones.iter().map(Arc::as_ref)
    }

    /// Where a zone stands among [`Self::zones`].
    pub fn position(&self, apex: &Name) -> Option<usize> {
        self.positions.get(apex).copied()
    }

    /// The zones to answer from. They stay the same `Arc` for as long as their records do.
    pub fn served<'a>(&'a self, zones: &'a Arc<Zones>) -> &'a Arc<Zones> {
        self.served.as_ref().unwrap_or(zones)
    }

    /// The innermost zone around a name, if that is signed.
    pub fn holding(&self, name: &[u8]) -> Option<&SignedZone> {
        self.zone(&self.served.as_ref()?.holding(name)?.apex)
    }

    pub fn host(&self, pattern: &Pattern) -> Option<(&SignedZone, &SignedHost)> {
        let zone = self.holding(pattern.name.wire())?;
        Some((zone, zone.host(pattern)?))
    }

    /// When a new table would first differ, by a renewal or by the keys' timing.
    pub fn due(&self) -> Option<u64> {
        self.zones().map(SignedZone::due).min()
    }

    /// Whether that time has come, or the clock has gone back to before a signature's inception.
    pub fn is_stale(&self, now: u64) -> bool {
        self.zones().any(|zone| !zone.is_current(now))
    }

    fn zone(&self, apex: &Name) -> Option<&SignedZone> {
        Some(&self.zones[self.position(apex)?])
    }
}
