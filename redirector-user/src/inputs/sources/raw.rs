//! One version of a dCDN's advertisement, as it is stored and passed around a fleet.

use std::{fmt, sync::Arc};

use anyhow::Context;
use bytes::Bytes;
pub use redirector_cdni::base::printable::printable;
use redirector_cdni::{
    alto,
    base::text,
    fci::{self, Advertisement},
};
use redirector_routing::config::dcdn::Dcdn;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

pub use crate::live::reports::{Source, SourceKind};
use crate::{
    live::{
        Reports,
        state::{Kind, Record, Store, unix_now},
    },
    transport::client::redacted,
};

pub const ADVERTISEMENTS: Kind = Kind::new("advertisements", 1);

#[derive(Clone)]
pub struct RawAdvertisement {
    pub label: Label,
    /// The document as it came, followed by its network map if it has one.
    pub body: Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Label {
    pub source: Source,
    /// The start of the body's SHA-256.
    pub version: String,
    /// The peer's own name for it: an ETag or an ALTO version tag.
    pub tag: Option<String>,
    /// When it came, in Unix seconds.
    pub updated: u64,
    /// Where in the body the network map starts.
    pub network_map: Option<usize>,
    /// Orders the versions of a fleet. Zero outside one.
    pub serial: u64,
}

impl Source {
    pub fn of(dcdn: &Dcdn) -> Option<Self> {
        let fci = dcdn.fci.as_ref().filter(|_| !dcdn.surrogate)?;
        let (kind, location) = match (&fci.file, &fci.url, &fci.alto, &fci.resource) {
            (Some(path), ..) => (SourceKind::File, path.display().to_string()),
            (_, Some(url), ..) => (SourceKind::Url, redacted(url)),
            (_, _, Some(url), None) => (SourceKind::Alto, redacted(url)),
            (_, _, Some(url), Some(id)) => (SourceKind::Alto, format!("{}#{id}", redacted(url))),
            _ => (SourceKind::Push, format!("/fci/{}", dcdn.name)),
        };
        Some(Self { kind, location })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.location)
    }
}

impl Label {
    pub fn has_body_of(&self, other: &Self) -> bool {
        (&self.version, self.network_map) == (&other.version, other.network_map)
    }
}

impl RawAdvertisement {
    pub fn new(source: Source, document: Vec<u8>) -> Self {
        Self::with_map(source, document, None)
    }

    pub fn with_map(source: Source, mut body: Vec<u8>, map: Option<&[u8]>) -> Self {
        let network_map = map.map(|_| body.len());
        body.extend_from_slice(map.unwrap_or_default());
        let label = Label {
            source,
            version: version_of(&body),
            tag: None,
            updated: unix_now(),
            network_map,
            serial: 0,
        };
        let body = body.into();
        Self { label, body }
    }

    pub fn tagged(mut self, tag: Option<String>) -> Self {
        self.label.tag = tag.map(|tag| printable(&text::excerpt(&tag)));
        self
    }

    /// The last good version that was stored for a dCDN from this source.
    pub fn stored(store: &Store, dcdn: &str, source: &Source, reports: &Reports) -> Option<Self> {
        let Record::<Label> { meta, body } = store.read(ADVERTISEMENTS, dcdn, reports)?;
        (meta.source == *source).then(|| Self {
            label: meta,
            body: body.into(),
        })
    }

    /// `before` is an earlier version, or else empty.
    pub fn parse(&self, before: &Advertisement) -> anyhow::Result<Advertisement> {
        let end = self.label.network_map.unwrap_or(self.body.len());
        let (document, map) = (self.body.split_at_checked(end)).context("it is cut off")?;
        let document = as_text(document)?;
        let mut advertisement = fci::parse_after(&document, before)?;
        if self.label.network_map.is_some() {
            let map = as_text(map).context("the network map")?;
            advertisement.network_map = Some(Arc::new(alto::read_map_for(&document, &map)?));
        }
        Ok(advertisement)
    }
}

/// Decodes bytes, with no copy of the usual kind.
pub fn as_text(bytes: &[u8]) -> Result<std::borrow::Cow<'_, str>, text::TextError> {
    match (bytes, str::from_utf8(bytes)) {
        ([b'{' | b'[', 1..=0xff, ..], Ok(plain)) => Ok(plain.into()),
        _ => text::decode(bytes.to_vec()).map(Into::into),
    }
}

pub fn version_of(body: &[u8]) -> String {
    hex::encode(&digest(&SHA256, body).as_ref()[..8])
}
