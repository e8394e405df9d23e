//! Asks dCDNs, one after another, until one answers or the deadline has passed.

mod cache;
pub mod forward;
mod guard;
mod kernel;
mod link;
mod peer;
pub mod vet;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use redirector_cdni::base::{endpoint::Scheme, lock};
use redirector_routing::{
    compiler::Restraint,
    config::Config,
    table::{Choice, Offer, Service, Target},
};

use self::{
    link::Settings,
    peer::{Found, Peer},
};
use super::{
    metrics::{Counters, Requests},
    model::{Answer, Asker, Question, Refusal, Request, code},
};
use crate::live::{Live, Snapshot, reports::Circuit};

const MAINTENANCE: Duration = Duration::from_millis(250);
/// Names our restraints.
const PART: &str = "ri";

pub struct Client {
    shared: Arc<Shared>,
    peers: Mutex<Peers>,
}

struct Shared {
    live: Arc<Live>,
    requests: Requests,
    lookups: Counters,
    cache_changed: Arc<tokio::sync::Notify>,
}

#[derive(Default)]
struct Peers {
    /// What they were made from.
    config: Option<Arc<Config>>,
    by_name: BTreeMap<String, Arc<Peer>>,
}

pub struct Resolution<'a> {
    pub winner: Winner<'a>,
    /// The length, in the 128-bit space, of a prefix around the client in which all the dCDNs that
    /// were asked would say the same.
    pub scope: u8,
    /// Until when they would.
    pub(super) expires: Option<Instant>,
    /// Whether one of them spoke for this resolver alone.
    pub(super) is_personal: bool,
}

pub enum Winner<'a> {
    Asked(&'a Offer, Arc<Answer>),
    /// An offer that needs no asking.
    Advertised(&'a Offer),
    /// With what the last dCDN said.
    Nobody(Refusal),
}

impl Client {
    /// Call it inside the runtime.
    pub fn start(live: &Arc<Live>) -> Arc<Self> {
        let shared = Shared {
            live: Arc::clone(live),
            requests: Requests::register(live, "client", "dcdn", "Requests to dCDNs"),
            lookups: Counters::default(),
            cache_changed: Arc::default(),
        };
        tokio::spawn(kernel::keep_indexed(
            Arc::clone(live),
            Arc::clone(&shared.cache_changed),
        ));
        let help = "Clients that userspace took to a dCDN that is asked, by what became of them";
        live.register("ri_client_lookups", help, shared.lookups.clone());
        let client = Arc::new(Self {
            shared: Arc::new(shared),
            peers: Mutex::default(),
        });
        tokio::spawn(Arc::clone(&client).maintain());
        client
    }

    /// The order in which to try a choice's offers.
    pub fn order<'a>(choice: Choice<'a>, drawn: &Offer) -> Vec<&'a Offer> {
        choice.order(drawn, fastrand::u64(..))
    }

    /// Goes through the offers in their order. Each dCDN that is asked gets half of the time that is
    /// left, and the last all of it.
    pub async fn resolve<'a>(
        &self,
        offers: &[&'a Offer],
        request: &Request,
        asker: Asker,
    ) -> Resolution<'a> {
        let deadline = self.shared.live.current().config.recursion.deadline.0;
        // A transit CDN must answer before the CDN that waits for it gives up.
        let deadline = Instant::now() + deadline / (1 + 2 * request.cdn_path.len().min(4) as u32);
        let mut resolution = Resolution::new();
        for (position, &offer) in offers.iter().enumerate() {
            if offer.target != Target::Recursive {
                resolution.winner = Winner::Advertised(offer);
                break;
            }
            let next = offers.get(position + 1);
            let left = deadline.saturating_duration_since(Instant::now());
            let until = match next.is_some_and(|next| next.target == Target::Recursive) {
                true => deadline - left / 2,
                false => deadline,
            };
            let found = match self.peer(offer) {
                Some(peer) => peer.ask(request, asker, until).await,
                None => None,
            };
            if resolution.take(offer, found, asker) {
                if !self.is_barred(&request.question, &resolution.winner) {
                    break;
                }
                let reason = "Delivery protocol not supported";
                resolution.winner = Winner::Nobody(Refusal::new(code::DELIVERY_PROTOCOL, reason));
            }
        }
        resolution
    }

    /// Whether `keep-https` rules an answer out. Asked on use, as the cache outlasts reloads.
    fn is_barred(&self, question: &Question, winner: &Winner) -> bool {
        let (Question::Http(asked), Winner::Asked(offer, answer)) = (question, winner) else {
            return false;
        };
        let is_plain = matches!(&**answer, Answer::Http(redirect)
            if redirect.location.as_bytes().get(..5).is_some_and(|it| it.eq_ignore_ascii_case(b"http:")));
        if asked.scheme != Scheme::Https || !is_plain {
            return false;
        }
        let snapshot = self.shared.live.current();
        let host = snapshot.table.host(asked.host.wire(), Service::Https);
        let keeps_https = host.is_some_and(|(host, _)| host.config.keep_https);
        if !keeps_https {
            tracing::warn!(
                "dCDN {}: it sends HTTPS clients to plain HTTP, which browsers block; \
                 with `keep-https = true` they get the next choice",
                offer.dcdn.name
            );
        }
        keeps_https
    }

    /// Like [`Self::resolve`] for a DNS question, from the caches alone. A dCDN whose reply is not
    /// there is passed over if `may_skip`; else the result is `None`.
    pub fn recall<'a>(
        &self,
        offers: &[&'a Offer],
        request: &Request,
        asker: Asker,
        may_skip: bool,
    ) -> Option<Resolution<'a>> {
        let mut resolution = Resolution::new();
        for &offer in offers {
            if offer.target != Target::Recursive {
                resolution.winner = Winner::Advertised(offer);
                break;
            }
            let peer = self.peer(offer);
            let found = peer.as_ref().and_then(|peer| peer.recall(request, asker));
            if found.is_none() && !may_skip {
                return None;
            }
            if resolution.take(offer, found, asker) {
                peer.inspect(|peer| peer.count_cached());
                break;
            }
        }
        Some(resolution)
    }

    fn peer(&self, offer: &Offer) -> Option<Arc<Peer>> {
        self.peers().by_name.get(&offer.dcdn.name).cloned()
    }

    /// The peers of the current configuration. One whose settings are the same outlasts a reload.
    fn peers(&self) -> std::sync::MutexGuard<'_, Peers> {
        let mut peers = lock(&self.peers);
        let snapshot = self.shared.live.current();
        if !(peers.config.as_ref()).is_some_and(|it| Arc::ptr_eq(it, &snapshot.config)) {
            self.renew(&mut peers, &snapshot);
        }
        peers
    }

    fn renew(&self, peers: &mut Peers, snapshot: &Snapshot) {
        let config = peers.config.insert(Arc::clone(&snapshot.config));
        let mut old = std::mem::take(&mut peers.by_name);
        for dcdn in &config.dcdns {
            let Some(ri) = dcdn.ri.clone() else { continue };
            let offer = Offer {
                dcdn: Arc::clone(dcdn),
                slot: snapshot.slots.get(&dcdn.name).copied().unwrap_or(0),
                target: Target::Recursive,
            };
            let settings = Settings {
                ri,
                access: dcdn.access(),
                provider_id: config.provider_id.clone(),
                slot: offer.slot,
            };
            let is_same = (old.get(&dcdn.name)).is_some_and(|it| it.link.settings == settings);
            let kept = is_same.then(|| old.remove(&dcdn.name)).flatten();
            let peer = kept.unwrap_or_else(|| Arc::new(Peer::new(&self.shared, offer, settings)));
            peers.by_name.insert(dcdn.name.clone(), peer);
        }
        for (name, peer) in old {
            peer.retire();
            self.shared
                .live
                .reports
                .report_dcdn(&name, |it| it.ri.withdraw());
        }
    }

    async fn maintain(self: Arc<Self>) {
        let live = &self.shared.live;
        let mut epoch = live.fast_path.cache_epoch();
        loop {
            let previous = std::mem::replace(&mut epoch, live.fast_path.cache_epoch());
            let peers: Vec<_> = self.peers().by_name.values().cloned().collect();
            let mut unusable = Vec::new();
            for peer in peers {
                let report = peer.maintain(epoch != previous);
                if report.breaker == Circuit::Open && report.cached == 0 {
                    unusable.push(peer.name.clone());
                }
                live.reports.report_dcdn(&peer.name, |it| it.ri.set(report));
            }
            self.restrain(unusable).await;
            tokio::time::sleep(MAINTENANCE).await;
        }
    }

    /// Takes the dCDNs that have nothing to give out of the table, so that XDP gives the next itself.
    async fn restrain(&self, names: Vec<String>) {
        let live = &self.shared.live;
        let snapshot = live.snapshot();
        let states = snapshot.inputs.dcdns.iter();
        let restrained = states.filter(|(_, state)| state.restraints.contains_key(PART));
        if restrained.map(|(name, _)| name).eq(&names) {
            return;
        }
        drop(snapshot);
        let update = live.update(move |draft| {
            for state in draft.inputs.dcdns.values_mut() {
                state.restraints.remove(PART);
            }
            for name in &names {
                let restraint = Restraint {
                    reason: "its requests fail, so the circuit breaker is open".into(),
                    footprints: Default::default(),
                    outside: false,
                    hosts: Vec::new(),
                    keep_percent: 0,
                };
                (draft.inputs.dcdn(name).restraints).insert(PART, vec![restraint]);
            }
        });
        if let Err(refusal) = update.await {
            tracing::warn!("cannot apply the state of the circuit breakers: {refusal}");
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
    }
}

impl<'a> Resolution<'a> {
    fn new() -> Self {
        Self {
            winner: Winner::Nobody(Refusal::new(
                code::REFUSED,
                "no surrogate serves this client",
            )),
            scope: 0,
            expires: None,
            is_personal: false,
        }
    }

    /// Notes what a dCDN said, and tells whether it was an answer.
    fn take(&mut self, offer: &'a Offer, found: Option<Found>, asker: Asker) -> bool {
        // Silence says nothing of other clients, or of later.
        let (scope, expires) = match &found {
            Some((scope, entry)) => (*scope, entry.expires),
            None => (asker.prefix(), Instant::now()),
        };
        self.scope = self.scope.max(scope.length());
        self.expires = Some(self.expires.map_or(expires, |earlier| earlier.min(expires)));
        self.is_personal |= (found.as_ref()).is_some_and(|(_, entry)| entry.only_for.is_some());
        self.winner = match found.map(|(_, entry)| entry.outcome) {
            Some(Ok(answer)) => Winner::Asked(offer, answer),
            Some(Err(refusal)) => Winner::Nobody(refusal),
            None => Winner::Nobody(Refusal::new(code::REFUSED, "no dCDN gave an answer")),
        };
        matches!(self.winner, Winner::Asked(..))
    }
}
