//! What a source hands to a dCDN's intake, and how that can fail.

use std::sync::Arc;

use redirector_cdni::fci::Advertisement;

use super::raw::RawAdvertisement;

/// Bytes and their label, made only when they are needed: a digest takes longer than a small change.
pub type Deferred = Box<dyn FnOnce() -> RawAdvertisement + Send>;

/// An advertisement, in the form that its source has it in.
pub enum Delivery {
    /// A document that nothing is known of yet.
    Bytes(Vec<u8>),
    /// Its label may show it to be the one in use, which saves reading it.
    Labelled(RawAdvertisement),
    /// Read already: patch by patch from a stream, or before it went to the fleet.
    Parsed(Arc<Advertisement>, Deferred),
}

#[derive(Clone, Copy)]
pub enum Origin {
    /// A file, a poll or a stream. It can be had again, so it is stored in the background.
    Followed,
    /// It will not come again, so it goes live and to disk, or neither.
    Pushed,
    /// The fleet's record. It is passed over if one with a later serial is live.
    Fleet { serial: u64, checked: u64 },
    /// The operator's choice. Like the fleet's record, it is past the guard.
    Decided,
}

/// What became of a valid delivery.
pub enum Taken {
    Live,
    /// The reason is fit to send to the peer.
    Held(String),
}

/// Why a delivery was not taken.
pub struct Untaken {
    pub step: Step,
    pub cause: anyhow::Error,
}

pub enum Step {
    Read,
    Compile,
    Store,
}

impl Step {
    pub fn failed(self) -> impl FnOnce(anyhow::Error) -> Untaken {
        |cause| Untaken { step: self, cause }
    }
}

impl From<Untaken> for anyhow::Error {
    fn from(untaken: Untaken) -> Self {
        untaken.cause
    }
}

pub fn ready(raw: RawAdvertisement) -> Deferred {
    Box::new(|| raw)
}
