//! What the operator orders for a dCDN at run time: its drain, and its weights.

mod drain;
mod order;
mod weights;

pub use self::{
    drain::Drain,
    order::{Numbered, Order, Orders},
    weights::{WeightChange, Weighted, Weights},
};
use crate::live::{Draft, Reports, state::Store};

/// Gives the dCDNs that are new to a draft their stored orders.
pub fn load(draft: &mut Draft, store: &Store, reports: &Reports) {
    let names = draft.config.dcdns.iter().map(|dcdn| dcdn.name.clone());
    let new: Vec<_> = names
        .filter(|it| !draft.inputs.dcdns.contains_key(it))
        .collect();
    let drains = order::read::<Drain>(store, reports);
    let weights = order::read::<Weights>(store, reports);
    for name in &new {
        if let Some(drain) = drains.get(name) {
            drain.order.apply(draft.inputs.dcdn(name));
        }
        if let Some(weights) = weights.get(name) {
            weights.order.apply(draft.inputs.dcdn(name));
        }
    }
}
