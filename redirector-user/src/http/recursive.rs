//! Requests for which the dCDN that was drawn must be asked (RFC 7975).

use std::sync::Arc;

use crate::table::{Choice, Offer, Target};

/// The offer that serves in place of a recursive one; `None` stands for the host's default.
pub async fn resolve<'a>(choice: &'a Choice, _drawn: &Offer) -> Option<&'a Arc<Offer>> {
    let mut offers = choice.shares.iter().map(|share| &share.offer);
    offers.find(|offer| offer.target != Target::Recursive)
}
