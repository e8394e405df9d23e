//! When a key does what, as BIND reads its metadata.

use std::ops::Range;

use anyhow::{Result, bail, ensure};

use super::fields::Fields;

const NEVER: u64 = u64::MAX;
const ALWAYS: Range<u64> = 0..NEVER;
const AT_NO_TIME: Range<u64> = NEVER..NEVER;

#[derive(Clone, Debug, PartialEq)]
pub struct Timing {
    /// In the DNSKEY set.
    pub published: Range<u64>,
    pub signs_keys: Range<u64>,
    pub signs_zone: Range<u64>,
    /// In the CDS and CDNSKEY sets.
    pub synced: Range<u64>,
    /// States in a `.state` file overrule the times, and only BIND moves them on.
    pub is_frozen: bool,
}

impl Timing {
    /// `state` is empty if the key has no such file.
    pub fn read(is_sep: bool, private: Fields, state: Fields) -> Result<Self> {
        let time =
            |in_private, in_state| anyhow::Ok(state.time(in_state)?.or(private.time(in_private)?));
        ensure!(
            time("Revoke", "Revoked")?.is_none(),
            "it has a Revoke time, and RFC 5011 is not supported; clear that with `dnssec-settime -R none`"
        );
        let has_no_times = match private.get("Private-key-format") {
            Some("v1.0" | "v1.1" | "v1.2") => true,
            Some(version) if version.starts_with("v1.") => false,
            _ => bail!(
                "its private file lacks `Private-key-format: v1.3`; make keys with dnssec-keygen"
            ),
        };
        let unset = if has_no_times { 0 } else { NEVER };
        let activate = time("Activate", "Active")?.unwrap_or(unset);
        let publish = time("Publish", "Published")?;
        // Without a time of its own, a key that will sign is published ahead.
        let publish = publish.unwrap_or(if activate == NEVER { NEVER } else { 0 });
        let delete = time("Delete", "Removed")?.unwrap_or(NEVER);
        let inactive = time("Inactive", "Retired")?.unwrap_or(NEVER).min(delete);
        let sync_publish = time("SyncPublish", "PublishCDS")?.unwrap_or(activate);
        let sync_delete = time("SyncDelete", "DeleteCDS")?.unwrap_or(NEVER);

        let has_role = |name, by_flag| state.get(name).map_or(by_flag, |value| value == "yes");
        let (is_ksk, is_zsk) = (has_role("KSK", is_sep), has_role("ZSK", !is_sep));
        let span = |applies: bool, name, by_times| match state.get(name) {
            _ if !applies => AT_NO_TIME,
            None => by_times,
            Some("rumoured" | "omnipresent") => ALWAYS,
            Some(_) => AT_NO_TIME,
        };
        let synced = sync_publish.max(publish)..sync_delete.min(inactive);
        Ok(Self {
            published: span(true, "DNSKEYState", publish..delete),
            signs_keys: span(is_ksk, "KRRSIGState", activate..inactive),
            signs_zone: span(is_zsk, "ZRRSIGState", activate..inactive),
            synced: span(is_ksk, "DSState", synced),
            is_frozen: state.get("DNSKEYState").is_some(),
        })
    }

    /// The times at which something begins or ends.
    pub fn events(&self) -> impl Iterator<Item = u64> {
        [
            &self.published,
            &self.signs_keys,
            &self.signs_zone,
            &self.synced,
        ]
        .into_iter()
        .filter(|span| !span.is_empty())
        .flat_map(|span| [span.start, span.end])
        .filter(|&time| time != NEVER)
    }
}
