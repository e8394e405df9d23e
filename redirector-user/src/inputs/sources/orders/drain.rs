//! Whether the operator has taken a dCDN out.

use redirector_routing::compiler::DcdnState;
use serde::{Deserialize, Serialize};

use super::order::Order;
use crate::live::state::Kind;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub drained: bool,
}

impl Order for Drain {
    const KIND: Kind = Kind::new("drains", 1).vital();
    const NOUN: &str = "drain";

    fn apply(&self, state: &mut DcdnState) {
        state.drained = self.drained;
    }

    fn news(&self, old: &Self) -> Vec<String> {
        let news = if self.drained {
            "is drained"
        } else {
            "is undrained"
        };
        Vec::from_iter((self != old).then(|| news.into()))
    }
}
