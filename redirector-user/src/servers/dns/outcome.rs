//! What became of a query in userspace. Each is counted under exactly one outcome.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use redirector_common::outcome::Outcome as Xdp;

use crate::live::DnsCounters;

macro_rules! outcomes {
    ($($(#[$doc:meta])* $variant:ident = $label:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Outcome {
            $($(#[$doc])* $variant,)*
        }

        /// The names in `status` and in metrics.
        const LABELS: &[&str] = &[$($label,)*];
    };
}

// The order groups them: replies, then drops.
outcomes! {
    /// A steered answer.
    Answered = Xdp::Answered.label(),
    Truncated = Xdp::Truncated.label(),
    Slipped = Xdp::Slipped.label(),
    /// A zone's records, a referral, NODATA, or a cookie alone.
    Static = Xdp::Static.label(),
    NxDomain = Xdp::NxDomain.label(),
    /// The backend's reply, whatever it says.
    Forwarded = "forwarded",
    /// The backend gave no reply in time, or too many queries wait for it.
    ServFail = Xdp::ServFail.label(),
    Refused = Xdp::Refused.label(),
    FormErr = "formerr",
    NotImp = "notimp",
    BadVers = "badvers",
    BadCookie = "badcookie",
    /// From a zone's primary.
    Notify = "notify",

    RateLimited = Xdp::RateLimited.label(),
    Denied = Xdp::Denied.label(),
    BadSource = Xdp::BadSource.label(),
    /// A reply.
    NotQuery = Xdp::NotQuery.label(),
    /// Shorter than a header, or too long.
    Malformed = Xdp::Malformed.label(),
    /// The kernel refused to send the reply.
    Failed = Xdp::Failed.label(),
}

impl Outcome {
    pub fn label(self) -> &'static str {
        LABELS[self as usize]
    }

    pub fn is_reply(self) -> bool {
        (self as usize) < Self::RateLimited as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub outcome: Outcome,
    /// For [`Outcome::Answered`], the slot of the dCDN that was chosen; 0 is the host's default.
    pub dcdn_slot: u16,
    /// If the host has `metrics`.
    pub host_counter: Option<u16>,
}

impl From<Outcome> for Verdict {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            dcdn_slot: 0,
            host_counter: None,
        }
    }
}

/// One worker's counters.
pub struct Tally([Arc<AtomicU64>; LABELS.len()]);

impl Tally {
    pub fn new(counters: &DnsCounters) -> Self {
        Self(std::array::from_fn(|index| counters.outcome(LABELS[index])))
    }

    pub fn count(&self, counters: &DnsCounters, verdict: Verdict) {
        self.0[verdict.outcome as usize].fetch_add(1, Relaxed);
        if verdict.outcome == Outcome::Answered {
            counters.count_answer(verdict.dcdn_slot);
            counters.hosts.count(verdict.host_counter);
        }
    }
}
