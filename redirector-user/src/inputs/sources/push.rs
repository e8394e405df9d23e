//! Advertisements that dCDNs send us.

use http::StatusCode;
use redirector_cdni::base::text::TextError;

use super::{
    Sources,
    context::blocking,
    delivery::{Delivery, Origin, Step, Taken, Untaken},
    raw::{RawAdvertisement, SourceKind, printable},
    shared::is_outage,
    supervisor::Destination,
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
    /// Replaces a dCDN's advertisement, and returns once it is stored, and live or held. The caller has
    /// authenticated the peer. The body may be gzipped.
    pub async fn push(&self, dcdn: &str, body: Vec<u8>) -> Result<Taken, PushError> {
        let destination = self.destination(dcdn).await;
        let destination =
            destination.filter(|destination| destination.intake.source.kind == SourceKind::Push);
        let Destination { intake, shared } = destination.ok_or(PushError::NotExpected)?;
        let source = intake.source.clone();
        let raw = blocking(|| RawAdvertisement::new(source, body)).await;
        let taken = match shared {
            Some(shared) => shared.publish(Delivery::Labelled(raw), None).await,
            None => intake.take(Delivery::Labelled(raw), Origin::Pushed).await,
        };
        taken.map_err(|Untaken { step, cause }| {
            intake.fail(&cause);
            match (step, cause.downcast_ref()) {
                (Step::Read, Some(TextError::TooLarge)) => PushError::TooLarge,
                (Step::Read, _) => PushError::Invalid(printable(&format!("{cause:#}"))),
                (Step::Compile, _) => PushError::Refused(format!("{cause:#}")),
                (Step::Store, _) if is_outage(&cause) => PushError::FleetUnavailable,
                (Step::Store, _) => PushError::NotStored,
            }
        })
    }
}
