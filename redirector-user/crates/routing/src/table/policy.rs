//! How a host divides clients among the offers that share them.

use redirector_common::sticky::Lot;

/// The shares of a choice and of the host's default add up to this.
pub const SHARES: u32 = 1 << 16;

/// What sets a host apart from others with the same offers.
#[derive(Debug, PartialEq)]
pub struct Policy {
    /// Positions in `splits`, by shape. Each lineup of its routes has one.
    pub splits: Vec<Option<u32>>,
    pub sticky: bool,
    pub ecs: bool,
}

/// The weights of a lineup's offers.
#[derive(Debug, PartialEq)]
pub struct Split {
    /// By offer, and then the default's.
    pub lots: Vec<Lot>,
    /// By offer, out of [`SHARES`].
    pub amounts: Vec<u32>,
}

impl Split {
    pub fn new(mut lots: Vec<Lot>) -> Self {
        let (mut left, mut amounts) = (u64::from(SHARES), Vec::with_capacity(lots.len()));
        for tier in lots.split_inclusive(|lot| lot.keep != 0) {
            let mut amount_left = left * tier.last().map_or(0, |lot| u64::from(lot.keep)) / 100;
            let mut weight_left: u64 = tier.iter().map(|lot| lot.weight).sum();
            left -= amount_left;
            for lot in tier {
                let amount = amount_left * lot.weight / weight_left;
                amounts.push(amount as u32);
                (amount_left, weight_left) = (amount_left - amount, weight_left - lot.weight);
            }
        }
        lots.push(Lot::DEFAULT);
        Self { lots, amounts }
    }

    /// Whether its clients go to more than one place.
    pub fn is_drawn(&self) -> bool {
        self.lots[0].keep < 100
    }
}
