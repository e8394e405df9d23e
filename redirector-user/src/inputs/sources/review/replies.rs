//! What the commands on versions reply, as JSON and for a terminal.

use std::{
    fmt,
    time::{Duration, UNIX_EPOCH},
};

use redirector_routing::reach::{Addresses, Amount, Difference};
use serde::{Deserialize, Serialize};

use crate::{
    inputs::sources::guard::Version,
    live::reports::{GuardReport, HeldReport},
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Diff {
    #[serde(flatten)]
    pub difference: Difference,
    pub offered_before: Addresses,
    pub offered_after: Addresses,
    /// How the change is beyond the dCDN's guard, or without one beyond the default limits.
    pub exceeds: Option<String>,
    /// The version that was compared, unless a file was.
    pub held: Option<HeldReport>,
    /// Those that the table would gain.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct History {
    pub live: Option<String>,
    /// The one that went live last comes first.
    pub versions: Vec<Version>,
    #[serde(flatten)]
    pub guard: GuardReport,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Decided {
    /// The one that is live now.
    pub version: String,
    pub replaced: String,
}

impl fmt::Display for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.held, &self.exceeds) {
            (Some(held), _) => writeln!(f, "Version {} is held: {}", held.version, held.reason)?,
            (None, Some(reason)) => writeln!(f, "Beyond the limits: {reason}")?,
            (None, None) => {}
        }
        writeln!(f, "Offered now: {}", self.offered_before)?;
        writeln!(f, "Offered then: {}", self.offered_after)?;
        write!(f, "{}", self.difference)?;
        (self.warnings.iter()).try_for_each(|warning| writeln!(f, "warning: {warning}"))
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |[version, time, origin, ipv4, ipv6, note]: [&str; 6]| {
            let row =
                format!("{version:16}  {time:20}  {origin:8}  {ipv4:>10}  {ipv6:>10}  {note}");
            writeln!(f, "{}", row.trim_end())
        };
        row(["VERSION", "LIVE FROM", "ORIGIN", "IPV4", "IPV6", ""])?;
        for it in &self.versions {
            // RFC 3339 has no later year than 9999.
            let time = UNIX_EPOCH + Duration::from_secs(it.time.min(253_402_300_799));
            let is_live = self.live.as_ref() == Some(&it.version);
            row([
                &it.version,
                &humantime::format_rfc3339_seconds(time).to_string(),
                &it.origin,
                &it.offered.ipv4.to_string(),
                &Amount(it.offered.ipv6).to_string(),
                if is_live { "live" } else { "" },
            ])?;
        }
        (self.guard.holds().iter()).try_for_each(|hold| writeln!(f, "{hold}"))
    }
}

impl fmt::Display for Decided {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, replaced } = self;
        match version == replaced {
            true => write!(f, "Version {version} stays live, and is accepted."),
            false => write!(f, "Version {version} is live, in place of {replaced}."),
        }
    }
}
