//! One dCDN that is asked: its cache, its requests in flight, and what protects it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;
use redirector_cdni::base::{lock, prefix::Prefix};
use redirector_routing::table::Offer;
use tokio::{
    sync::{Semaphore, watch},
    time::{timeout, timeout_at},
};

use super::{
    Shared,
    cache::{Cache, Entry},
    guard::{Breaker, Pace},
    kernel::Kernel,
    link::{Link, Settings},
    vet::Vet,
};
use crate::{
    live::reports::RiReport,
    peers::ri::{
        metrics,
        model::{Asker, Failure, Question, Refusal, Reply, Request, code},
    },
};

/// Clients that may wait for one dCDN.
const MAX_WAITING: usize = 4096;
/// How long `status` goes on saying that clients were turned away.
const THROTTLE_NOTICE: Duration = Duration::from_secs(60);

/// A reply, with the prefix around the client for which it speaks.
pub type Found = (Prefix, Entry);

pub struct Peer {
    pub name: String,
    pub link: Link,
    shared: Arc<Shared>,
    state: Mutex<State>,
    seats: Semaphore,
    lookups: [Counter; Lookup::ALL.len()],
}

struct State {
    cache: Cache<Kernel>,
    flights: HashMap<Arc<Request>, Vec<Flight>>,
    pending: usize,
    pace: Pace,
    breaker: Breaker,
    /// The length of the last scope for IPv6 and for IPv4: a guess at how far the next will reach.
    reach: [u8; 2],
    requests: BTreeMap<&'static str, u64>,
    last_error: Option<String>,
    last_throttled: Option<Instant>,
}

struct Flight {
    asker: Asker,
    landing: Landing,
}

/// Changes once, when the exchange is over.
type Landing = watch::Receiver<Option<Found>>;

/// What became of a client's turn at this dCDN.
#[derive(Clone, Copy)]
enum Lookup {
    Cached,
    Asked,
    Merged,
    Throttled,
    BreakerOpen,
}

impl Lookup {
    const ALL: [&str; 5] = ["cached", "asked", "merged", "throttled", "breaker-open"];
}

enum Step {
    Done(Option<Found>),
    /// For this client's own reply.
    Await(Landing),
    /// For another's, whose scope may turn out to cover this client.
    Follow(Landing),
}

impl Peer {
    pub fn new(shared: &Arc<Shared>, offer: Offer, settings: Settings) -> Self {
        let name = offer.dcdn.name.clone();
        let counter = |outcome: &str| {
            let labels = [("dcdn", name.clone()), ("outcome", outcome.to_owned())];
            shared.lookups.get_or_create(&labels).clone()
        };
        let kernel = Kernel {
            live: Arc::clone(&shared.live),
            offer,
            changed: Arc::clone(&shared.cache_changed),
        };
        let state = State {
            cache: Cache::new(kernel, settings.ri.max_cached as usize),
            flights: HashMap::new(),
            pending: 0,
            pace: Pace::new(settings.ri.requests_per_second, Instant::now()),
            breaker: Breaker::new(),
            reach: [0; 2],
            requests: BTreeMap::new(),
            last_error: None,
            last_throttled: None,
        };
        Self {
            lookups: Lookup::ALL.map(counter),
            name,
            link: Link::new(settings),
            shared: Arc::clone(shared),
            state: Mutex::new(state),
            seats: Semaphore::new(MAX_WAITING),
        }
    }

    /// A cached reply. It is not counted until [`Self::count_cached`].
    pub fn recall(&self, request: &Request, asker: Asker) -> Option<Found> {
        lock(&self.state).cache.get(request, asker, Instant::now())
    }

    pub fn count_cached(&self) {
        self.count(Lookup::Cached);
    }

    /// The dCDN's reply, if there is one by `until`. A later one still fills the cache.
    pub async fn ask(
        self: &Arc<Self>,
        request: &Request,
        asker: Asker,
        until: Instant,
    ) -> Option<Found> {
        let request = Arc::new(self.as_sent(request));
        if let Err(refusal) = self.link.carries(&request) {
            let entry = Entry {
                outcome: Err(refusal),
                expires: Instant::now(),
                only_for: None,
            };
            return Some((asker.prefix(), entry));
        }
        let seat = self.seats.try_acquire();
        let mut may_follow = true;
        loop {
            let (mut landing, is_own) = match self.step(&request, asker, seat.is_ok(), may_follow) {
                Step::Done(found) => return found,
                Step::Await(landing) => (landing, true),
                Step::Follow(landing) => (landing, false),
            };
            (timeout_at(until.into(), landing.changed()).await.ok()?).ok()?;
            if is_own {
                return landing.borrow().clone();
            }
            may_follow = false;
        }
    }

    /// Without the headers that this dCDN may not see.
    fn as_sent(&self, request: &Request) -> Request {
        let mut request = request.clone();
        if let Question::Http(http) = &mut request.question {
            let allowed = &self.link.settings.ri.request_headers;
            (http.headers).retain(|(name, _)| allowed.iter().any(|it| it.0 == name.as_str()));
            http.headers.sort_unstable();
            http.headers.shrink_to_fit();
        }
        request
    }

    fn step(
        self: &Arc<Self>,
        request: &Arc<Request>,
        asker: Asker,
        may_wait: bool,
        may_follow: bool,
    ) -> Step {
        let (mut state, now) = (lock(&self.state), Instant::now());
        if let Some(found) = state.cache.get(request, asker, now) {
            self.count(Lookup::Cached);
            return Step::Done(Some(found));
        }
        let flights = state.flights.get(request).filter(|_| may_wait);
        let flights = flights.map_or(&[][..], Vec::as_slice);
        if let Some(same) = flights.iter().find(|flight| flight.asker == asker) {
            self.count(Lookup::Merged);
            return Step::Await(same.landing.clone());
        }
        if !state.breaker.admits(state.pending, now) {
            self.count(Lookup::BreakerOpen);
            return Step::Done(None);
        }
        let near = Prefix::new(asker.client(), state.reach[usize::from(asker.is_ipv4())]);
        let is_near = |flight: &&Flight| {
            flight.asker.is_ipv4() == asker.is_ipv4() && near.contains(flight.asker.client())
        };
        if let Some(neighbour) = flights.iter().find(is_near).filter(|_| may_follow) {
            return Step::Follow(neighbour.landing.clone());
        }
        let max_pending = self.link.settings.ri.max_pending.get() as usize;
        if !may_wait || state.pending >= max_pending || !state.pace.admit(now) {
            state.last_throttled = Some(now);
            self.count(Lookup::Throttled);
            return Step::Done(None);
        }
        let (land, landing) = watch::channel(None);
        state.pending += 1;
        let flights = state.flights.entry(Arc::clone(request)).or_default();
        flights.push(Flight {
            asker,
            landing: landing.clone(),
        });
        self.count(Lookup::Asked);
        let (this, request) = (Arc::clone(self), Arc::clone(request));
        tokio::spawn(async move { land.send_replace(this.fly(&request, asker).await) });
        Step::Await(landing)
    }

    async fn fly(&self, request: &Arc<Request>, asker: Asker) -> Option<Found> {
        let (live, sent) = (&self.shared.live, Instant::now());
        let deadline = live.current().config.recursion.deadline.0;
        let replied = timeout(deadline, self.link.exchange(request, asker)).await;
        let vetted = replied.unwrap_or(Err(Failure::Timeout)).and_then(|reply| {
            let vet = Vet {
                ri: &self.link.settings.ri,
                table: &live.current().table,
                is_local: self.link.is_local(),
            };
            (vet.reply(reply, &request.question, asker)).map_err(Failure::Invalid)
        });
        let label = match &vetted {
            Ok(reply) => metrics::label(&reply.outcome),
            Err(Failure::Timeout) => "timeout",
            Err(Failure::Unreachable { .. }) => "unreachable",
            Err(Failure::Invalid(_)) => "invalid",
        };
        (self.shared.requests).count(&self.name, label, sent.elapsed());

        let mut state = lock(&self.state);
        *state.requests.entry(label).or_default() += 1;
        state.end_flight(request, asker);
        state.judge(&vetted);
        Some(state.keep(request, asker, vetted.ok()?, sent))
    }

    /// Drops what has expired, and installs the rest again if the kernel has lost it.
    pub fn maintain(&self, kernel_is_new: bool) -> RiReport {
        let (mut state, now) = (lock(&self.state), Instant::now());
        state.cache.expire(now);
        if kernel_is_new {
            state.cache.mirror_all();
        }
        let throttled = state
            .last_throttled
            .filter(|&at| now < at + THROTTLE_NOTICE);
        let notice = "clients go elsewhere, as asking for all would exceed \
                      `ri.requests-per-second` or `ri.max-pending`";
        let lookups = self.lookups.iter().map(Counter::get);
        RiReport {
            location: self.link.location(),
            breaker: state.breaker.circuit(now),
            pending: state.pending,
            cached: state.cache.len(),
            requests: state
                .requests
                .iter()
                .map(|(&label, &count)| (label.into(), count))
                .collect(),
            lookups: Lookup::ALL
                .map(String::from)
                .into_iter()
                .zip(lookups)
                .collect(),
            error: (state.last_error.clone()).or(throttled.map(|_| notice.into())),
        }
    }

    /// Takes its answers out of the kernel, and lets no late reply put one back.
    pub fn retire(&self) {
        lock(&self.state).cache.close();
    }

    fn count(&self, lookup: Lookup) {
        self.lookups[lookup as usize].inc();
    }
}

impl State {
    fn end_flight(&mut self, request: &Request, asker: Asker) {
        self.pending -= 1;
        if let Some(flights) = self.flights.get_mut(request) {
            flights.retain(|flight| flight.asker != asker);
            if flights.is_empty() {
                self.flights.remove(request);
            }
        }
    }

    /// A refusal is about one request, and shows that the peer works. Only 504 is about the peer.
    fn judge(&mut self, vetted: &Result<Reply, Failure>) {
        let now = Instant::now();
        self.last_error = match vetted.as_ref().map(|reply| &reply.outcome) {
            Ok(Ok(_)) => None,
            Ok(Err(refusal)) => Some(format!("the last request got {refusal}")),
            Err(failure) => Some(failure.to_string()),
        };
        match vetted.as_ref().map(|reply| &reply.outcome) {
            Err(Failure::Unreachable { retry_after, .. }) => self.breaker.failed(*retry_after, now),
            Err(_)
            | Ok(Err(Refusal {
                code: code::OUT_OF_CAPACITY,
                ..
            })) => self.breaker.failed(None, now),
            Ok(_) => self.breaker.succeeded(),
        }
    }

    /// Its age counts from when the request was sent (RFC 9111 §4.2.3).
    fn keep(&mut self, request: &Arc<Request>, asker: Asker, reply: Reply, sent: Instant) -> Found {
        let now = Instant::now();
        let mut entry = Entry {
            outcome: reply.outcome,
            expires: sent + reply.fresh_for,
            only_for: None,
        };
        for &prefix in &reply.scope {
            self.cache.insert(request, prefix, &entry, now);
        }
        let around = reply.scope.last().filter(|it| it.contains(asker.client()));
        if entry.outcome.is_ok() {
            let shared = around.filter(|_| entry.expires > now);
            self.reach[usize::from(asker.is_ipv4())] = shared.map_or(128, |it| it.length());
        }
        if let Some(&around) = around {
            return (around, entry);
        }
        // Without a subnet, the address is all that the request says of its client.
        entry.only_for = asker.subnet.map(|_| asker);
        self.cache.insert(request, asker.prefix(), &entry, now);
        (asker.prefix(), entry)
    }
}
