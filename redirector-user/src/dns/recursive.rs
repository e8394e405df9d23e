//! Finishes a query for which a dCDN that must be asked was drawn (RFC 7975).

use std::sync::Arc;

use super::{
    outcome::{Outcome, Verdict},
    query::Query,
    reply::Reply,
    respond::{self, Response},
};
use crate::{
    live::{Live, Snapshot},
    table::{Choice, Offer, Target},
};

pub struct Recursion {
    live: Arc<Live>,
}

impl Recursion {
    pub fn new(live: &Arc<Live>) -> Self {
        Self {
            live: Arc::clone(live),
        }
    }

    /// Writes the reply. The table may have changed since the query was read.
    pub async fn answer(&self, query: &Query, out: &mut Vec<u8>) -> Verdict {
        without_asking(&self.live.current(), query, out)
    }
}

/// Answers with the first offer that needs no asking, or else the host's default.
pub fn without_asking(snapshot: &Snapshot, query: &Query, out: &mut Vec<u8>) -> Verdict {
    let reply = Reply { snapshot, query };
    match respond::answer(reply, first_at_hand, out) {
        Response::Done(verdict) => verdict,
        // A reload has handed the name to the backend.
        _ => reply.empty(Outcome::ServFail, out).into(),
    }
}

fn first_at_hand(choice: &Choice) -> Option<&Offer> {
    choice
        .shares
        .iter()
        .map(|share| &*share.offer)
        .find(|offer| offer.target != Target::Recursive)
}
