//! Advertisements that dCDNs send us.

use http::StatusCode;

use super::{
    Sources,
    context::blocking,
    edition::{Edition, SourceKind, printable},
    slot::Untaken,
};
use crate::base::text::TextError;

/// Each message is fit to send to the peer.
#[derive(Debug, thiserror::Error)]
pub enum PushError {
    #[error("this dCDN is not configured to push")]
    NotExpected,
    #[error("the advertisement is refused: {}", TextError::TooLarge)]
    TooLarge,
    #[error("the advertisement is refused: {0}")]
    Invalid(String),
    #[error("the advertisement cannot be applied: {0}")]
    Refused(String),
    #[error("the advertisement cannot be stored now; send it again later")]
    NotStored,
    #[error("the fleet's store (NATS) is unavailable; send the advertisement again later")]
    FleetUnavailable,
}

impl PushError {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NotExpected => StatusCode::NOT_FOUND,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Refused(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::NotStored | Self::FleetUnavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl Sources {
    /// Replaces a dCDN's advertisement, and returns once it is stored and live. The caller has
    /// authenticated the peer. The body may be gzipped.
    pub async fn push(&self, dcdn: &str, body: Vec<u8>) -> Result<(), PushError> {
        let slot = self.slot(dcdn).await;
        let slot = slot.filter(|slot| slot.source.kind == SourceKind::Push);
        let slot = slot.ok_or(PushError::NotExpected)?;
        let source = slot.source.clone();
        let edition = blocking(|| Edition::new(source, body)).await;
        let advertisement = slot.parse(&edition).await.map_err(|cause| {
            slot.fail(&cause);
            match cause.downcast_ref() {
                Some(TextError::TooLarge) => PushError::TooLarge,
                _ => PushError::Invalid(printable(&format!("{cause:#}"))),
            }
        })?;
        let taken = slot.commit(advertisement, edition).await;
        taken.map_err(|untaken| {
            let (error, cause) = match untaken {
                Untaken::Refused(cause) => (PushError::Refused(format!("{cause:#}")), cause),
                Untaken::NotStored(cause) => (PushError::NotStored, cause),
            };
            slot.fail(&cause);
            error
        })
    }
}
