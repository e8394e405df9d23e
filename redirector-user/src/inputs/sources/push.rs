//! Advertisements that dCDNs send us.

use http::StatusCode;
use redirector_cdni::base::text::TextError;

use super::{
    Sources,
    context::blocking,
    edition::{Edition, SourceKind, printable},
    shared::is_outage,
    slot::Untaken,
    supervisor::Intake,
};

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
        let intake = self.intake(dcdn).await;
        let intake = intake.filter(|intake| intake.slot.source.kind == SourceKind::Push);
        let Intake { slot, shared } = intake.ok_or(PushError::NotExpected)?;
        let source = slot.source.clone();
        let edition = blocking(|| Edition::new(source, body)).await;
        let advertisement = slot.parse(&edition).await.map_err(|cause| {
            slot.fail(&cause);
            match cause.downcast_ref() {
                Some(TextError::TooLarge) => PushError::TooLarge,
                _ => PushError::Invalid(printable(&format!("{cause:#}"))),
            }
        })?;
        let refused = |cause| (PushError::Refused(format!("{cause:#}")), cause);
        let (error, cause) = match shared {
            Some(shared) => match shared.publish(advertisement, edition, None).await {
                Ok(()) => return Ok(()),
                Err(cause) if is_outage(&cause) => (PushError::FleetUnavailable, cause),
                Err(cause) => refused(cause),
            },
            None => match slot.commit(advertisement, edition).await {
                Ok(()) => return Ok(()),
                Err(Untaken::NotStored(cause)) => (PushError::NotStored, cause),
                Err(Untaken::Refused(cause)) => refused(cause),
            },
        };
        slot.fail(&cause);
        Err(error)
    }
}
