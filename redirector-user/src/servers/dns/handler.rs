//! What the UDP and TCP servers share: the clock, counting, logging, and replies that take time.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use tokio::sync::Semaphore;

use super::{
    backend,
    log::{Ends, Exchange, Log},
    notify,
    outcome::{Outcome, Tally, Verdict},
    query::{Query, Request},
    recursive::Recursion,
    reply::Reply,
    respond::Response,
};
use crate::{inputs::transfers::Transfers, live::Live, peers::ri};

/// Queries that may wait for the backend, and as many for dCDNs. Further ones are answered at once.
const MAX_WAITING: usize = 1024;

pub struct Handler {
    pub live: Arc<Live>,
    pub log: Arc<Log>,
    /// For all but the UDP workers, which have their own.
    pub tally: Tally,
    recursion: Recursion,
    transfers: Arc<Transfers>,
    backend_room: Arc<Semaphore>,
    recursion_room: Arc<Semaphore>,
}

pub enum Progress<F> {
    Done(Verdict),
    /// The future gives the verdict and the reply.
    Waiting(F),
}

impl Handler {
    pub fn new(
        live: &Arc<Live>,
        ri: &Arc<ri::Client>,
        transfers: &Arc<Transfers>,
        log: Arc<Log>,
    ) -> Self {
        Self {
            live: Arc::clone(live),
            log,
            tally: Tally::new(&live.dns_counters),
            recursion: Recursion::new(live, ri),
            transfers: Arc::clone(transfers),
            backend_room: Arc::new(Semaphore::new(MAX_WAITING)),
            recursion_room: Arc::new(Semaphore::new(MAX_WAITING)),
        }
    }

    /// Takes on a response that needs another server, if there is room; else writes a reply to `out`.
    /// A NOTIFY is answered here too, as it has an effect.
    pub fn pursue(
        self: &Arc<Self>,
        request: &Request,
        response: Response,
        out: &mut Vec<u8>,
    ) -> Progress<impl Future<Output = (Verdict, Vec<u8>)> + Send + use<>> {
        let (query, is_recursive, room) = match response {
            Response::Done(verdict) if verdict.outcome == Outcome::NotImp => {
                let notified = notify::answer(&self.transfers, request, out);
                return Progress::Done(notified.map_or(verdict, Verdict::from));
            }
            Response::Done(verdict) => return Progress::Done(verdict),
            Response::Forward(query) => (query, false, &self.backend_room),
            Response::Recursive(query) => match self.recursion.recall(&query, out) {
                Some(verdict) => return Progress::Done(verdict),
                None => (query, true, &self.recursion_room),
            },
        };
        let Ok(permit) = Arc::clone(room).try_acquire_owned() else {
            return Progress::Done(self.without_waiting(&query, is_recursive, out));
        };
        let this = Arc::clone(self);
        // Boxed, so that the callers do not carry its size for each query.
        Progress::Waiting(Box::pin(async move {
            let mut out = Vec::new();
            let verdict = if is_recursive {
                this.recursion.answer(&query, &mut out).await
            } else {
                backend::forward(&this.live, &query, &mut out).await.into()
            };
            drop(permit);
            (verdict, out)
        }))
    }

    fn without_waiting(&self, query: &Query, is_recursive: bool, out: &mut Vec<u8>) -> Verdict {
        let snapshot = &self.live.current();
        if is_recursive {
            self.recursion.without_asking(query, out)
        } else {
            Reply { snapshot, query }
                .empty(Outcome::ServFail, out)
                .into()
        }
    }

    /// Counts a query, and perhaps logs it. `message` is the reply, or the query if it has none.
    pub fn record(&self, tally: &Tally, ends: Ends, verdict: Verdict, message: &[u8]) {
        tally.count(&self.live.dns_counters, verdict);
        self.log.offer(|every| Exchange {
            time: SystemTime::now(),
            ends,
            by_xdp: false,
            outcome: verdict.outcome.label(),
            dcdn_slot: verdict.dcdn_slot,
            message: message.to_vec(),
            every,
        });
    }
}

/// Seconds since 1970, as cookies count them.
pub fn unix_time() -> u32 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |time| time.as_secs() as u32)
}

/// An address as a dual-stack socket gives it, in its own family.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
