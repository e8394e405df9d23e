//! The sources that call their dCDN.

mod alto;
mod cancel;
mod feed;
mod pull;
mod stream;
mod subscribe;

use std::sync::Arc;

use redirector_routing::config::dcdn::{Dcdn, Fci};

pub use self::cancel::cancel_unwanted;
use self::feed::Feed;
use super::{intake::Intake, shared::Lease};

pub fn is_called(fci: &Fci) -> bool {
    fci.url.is_some() || fci.alto.is_some() || fci.subscribe.is_some()
}

/// Follows a dCDN until it is cancelled. With a lease, what it gets goes to the whole fleet.
pub async fn follow(intake: &Arc<Intake>, dcdn: &Dcdn, lease: Option<&Lease>) {
    let Some(fci) = &dcdn.fci else { return };
    let feed = |url| Feed::new(intake, lease, fci, url, &dcdn.access());
    match (&fci.url, &fci.alto, &fci.subscribe) {
        (Some(url), ..) => pull::follow(&feed(url), url).await,
        (_, Some(url), _) => alto::follow(&feed(url), url).await,
        (.., Some(subscribe)) => {
            subscribe::keep(&feed(&subscribe.url), subscribe, &dcdn.access()).await
        }
        _ => {}
    }
}
