//! Who gets the clients of a region.

use std::{fmt::Display, sync::Arc};

use redirector_cdni::{base::endpoint, fci::HttpTarget};

use crate::config::dcdn::Dcdn;

/// The shares of a choice and of the host's default add up to this.
pub const SHARES: u32 = 1 << 16;

/// Offers in order of priority. What they leave goes to the host's default.
#[derive(Debug, Default)]
pub struct Choice {
    pub shares: Vec<Share>,
}

#[derive(Debug)]
pub struct Share {
    pub offer: Arc<Offer>,
    /// Out of [`SHARES`]. An offer with 0 stands by for when a recursive one gives no answer.
    pub amount: u32,
}

#[derive(Debug)]
pub struct Offer {
    pub dcdn: Arc<Dcdn>,
    /// Where answers for this dCDN are counted. It stays the same across reloads.
    pub slot: u16,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Dns(endpoint::Host),
    Http(HttpTarget),
    /// The dCDN must be asked (RFC 7975).
    Recursive,
}

impl Share {
    /// An amount, to two places.
    pub fn percent(amount: u32) -> f64 {
        (f64::from(amount) * 10_000.0 / f64::from(SHARES)).round() / 100.0
    }
}

impl Target {
    /// Where a request for a host is sent; `None` if the dCDN is asked.
    pub fn describe(&self, scheme: Option<endpoint::Scheme>, host: impl Display) -> Option<String> {
        match self {
            Self::Dns(target) => Some(target.to_string()),
            Self::Http(target) => {
                let scheme = target.scheme.or(scheme).map(|it| format!("{it}:"));
                let segment = target.include_redirecting_host.then(|| format!("{host}/"));
                let [scheme, segment] = [scheme, segment].map(Option::unwrap_or_default);
                Some(format!(
                    "{scheme}//{}{}{segment}",
                    target.host, target.path_prefix
                ))
            }
            Self::Recursive => None,
        }
    }
}

impl Choice {
    /// The offer for a random number; `None` stands for the host's default.
    pub fn draw(&self, random: u16) -> Option<&Arc<Offer>> {
        let mut below = 0;
        let drawn = self.shares.iter().find(|share| {
            below += share.amount;
            u32::from(random) < below
        });
        drawn.map(|share| &share.offer)
    }
}
