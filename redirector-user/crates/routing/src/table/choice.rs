//! Who gets the clients of a region.

use std::{fmt::Display, sync::Arc};

use redirector_cdni::{base::endpoint, fci::HttpTarget};

use redirector_common::sticky::{self, CLOCKS};

use super::policy::{SHARES, Split};
use crate::config::dcdn::Dcdn;

/// Offers in order of priority, without their weights.
#[derive(Debug)]
pub struct Lineup {
    pub offers: Vec<Arc<Offer>>,
    /// The same for lineups that differ only in their targets.
    pub shape: u32,
}

/// A lineup with a host's weights. What its offers leave goes to the host's default.
#[derive(Clone, Copy, Debug)]
pub struct Choice<'a> {
    pub offers: &'a [Arc<Offer>],
    pub(super) split: &'a Split,
    /// The client's [`sticky::key`], if that decides among several.
    pub(super) key: Option<u64>,
}

#[derive(Debug)]
pub struct Share<'a> {
    pub offer: &'a Offer,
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

impl Share<'_> {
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

impl<'a> Choice<'a> {
    pub fn shares(self) -> impl Iterator<Item = Share<'a>> + Clone {
        (self.offers.iter().zip(&self.split.amounts))
            .map(|(offer, &amount)| Share { offer, amount })
    }

    /// Whether the client's subnet decides among several.
    pub fn is_sticky(self) -> bool {
        self.key.is_some()
    }

    /// Whether one client can get several.
    pub fn is_random(self) -> bool {
        self.split.is_drawn() && !self.is_sticky()
    }

    /// The offer for a random number, or a sticky client's; `None` stands for the host's default.
    pub fn draw(self, random: u16) -> Option<&'a Offer> {
        if let Some(key) = self.key {
            let position = sticky::draw(key, &CLOCKS, |at| &self.split.lots[at as usize]);
            return self.offers.get(position as usize).map(|offer| &**offer);
        }
        let mut below = 0;
        let drawn = self.shares().find(|share| {
            below += share.amount;
            u32::from(random) < below
        });
        drawn.map(|share| share.offer)
    }

    /// The offer that was drawn, then the others by priority, and among equals in a weighted order.
    pub fn order(self, drawn: &Offer, random: u64) -> Vec<&'a Offer> {
        let key = self.key.unwrap_or(random);
        let offers = self.offers.iter().map(|offer| &**offer);
        let mut offers: Vec<_> = offers.zip(&self.split.lots).collect();
        offers.sort_by_key(|&(offer, lot)| {
            let time = (u128::from(lot.clock(key, &CLOCKS)) << 96) / u128::from(lot.weight);
            (!std::ptr::eq(offer, drawn), lot.tier, time)
        });
        offers.into_iter().map(|(offer, _)| offer).collect()
    }
}
