//! Answers uCDNs from the routing table, and as a transit CDN asks our own dCDNs.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderValue, StatusCode, header};
use redirector_cdni::base::{
    endpoint::Scheme,
    name::Name,
    prefix::{Prefix, from_bits, to_bits},
};
use redirector_routing::{
    config::{
        Config,
        downstream::Ucdn,
        host::{self, Delegation},
        ri::{Format, ProviderId},
    },
    table::{self, Decision, Offer, Route, Service, Target, location::Wanted, records},
};

use super::{
    Client, Winner,
    metrics::{self, Requests},
    model::{Answer, Asker, HttpQuestion, Question, Redirect, Refusal, Reply, Request, code},
    wire::{self, open_caching},
};
use crate::{
    live::{Live, Snapshot, tap::Redirection},
    transport::server::{self, Body, Connection, Response, read_body, text},
};

/// Ends a chain that has no `max-hops`.
const MAX_PATH: usize = 16;
/// So that a surrogate that comes back is soon used again.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(5);
/// So that one draw does not decide for long, for all of a uCDN's clients in a scope.
const DRAW_LIFETIME: Duration = Duration::from_secs(1);

pub struct Server {
    live: Arc<Live>,
    client: Arc<Client>,
    requests: Requests,
}

impl Server {
    pub fn new(live: &Arc<Live>, client: &Arc<Client>) -> Self {
        Self {
            live: Arc::clone(live),
            client: Arc::clone(client),
            requests: Requests::register(live, "server", "ucdn", "Requests from uCDNs"),
        }
    }

    /// `POST /ri`.
    pub async fn serve(
        &self,
        ucdn: &str,
        post: server::Request,
        connection: &Connection,
    ) -> Response {
        let body = match read_body(post.into_body(), wire::MAX_BODY, connection).await {
            Ok(body) => body,
            Err(error) => return error.into(),
        };
        let (snapshot, started) = (self.live.snapshot(), Instant::now());
        let format = find(&snapshot.config, ucdn).map(|it| it.ri.format);
        let is_open_caching = format == Some(Format::OpenCaching);
        let (reply, mut body) = match wire::request::read(&body) {
            Ok((request, asker)) => {
                let (reply, is_ours) = self.reply(&snapshot, ucdn, &request, asker).await;
                let mut body = wire::response::write(&reply, Some(&request.question));
                // RFC 7975 §4.2: the path ends with the last dCDN, and a transit CDN may leave it out.
                // The Open Caching API always wants it.
                let ours = snapshot.config.provider_id.as_ref();
                if is_open_caching || is_ours && ours.is_some() {
                    body["cdn-path"] = wire::request::path_with(&request, ours);
                }
                (reply, body)
            }
            Err(refusal) => {
                let reply = refusal.into();
                let body = wire::response::write(&reply, None);
                (reply, body)
            }
        };
        (self.requests).count(ucdn, metrics::label(&reply.outcome), started.elapsed());
        let status = match &reply.outcome {
            Ok(_) => StatusCode::OK,
            Err(refusal) if refusal.code < 500 => StatusCode::BAD_REQUEST,
            Err(_) if is_open_caching => StatusCode::OK,
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut media_type = wire::RESPONSE_TYPE;
        if is_open_caching {
            open_caching::reshape(&mut body);
            media_type = open_caching::RESPONSE_TYPE;
        }
        let mut response = server::reply(status, media_type, body.to_string());
        let cache_control = match reply.fresh_for.as_secs() {
            0 => "private, no-cache".into(),
            seconds => format!("public, max-age={seconds}"),
        };
        if let Ok(value) = HeaderValue::try_from(cache_control) {
            response.headers_mut().insert(header::CACHE_CONTROL, value);
        }
        response
    }

    /// `GET /<host>/<path>`, the proxy protocol's case 4.
    pub async fn serve_forwarded(
        &self,
        ucdn: &str,
        get: server::Request,
        connection: &Connection,
    ) -> Response {
        let (snapshot, started) = (self.live.snapshot(), Instant::now());
        let is_proxied = find(&snapshot.config, ucdn).is_some_and(|it| it.proxy.is_some());
        let Some((request, asker)) = forwarded(&get, connection).filter(|_| is_proxied) else {
            return text(StatusCode::NOT_FOUND, "there is nothing at this path");
        };
        let (reply, _) = self.reply(&snapshot, ucdn, &request, asker).await;
        (self.requests).count(ucdn, metrics::label(&reply.outcome), started.elapsed());
        match reply.outcome.as_deref() {
            Ok(Answer::Http(redirect)) => {
                let mut response = Response::new(Body::default());
                *response.status_mut() = redirect.status;
                let headers = response.headers_mut();
                headers.extend(redirect.headers.iter().cloned());
                headers.insert(header::LOCATION, redirect.location.clone());
                response
            }
            // Not 5xx, which would tell the uCDN that the router itself fails.
            _ => text(StatusCode::NOT_FOUND, "no surrogate serves this"),
        }
    }

    /// The reply, and whether it is an answer for which no dCDN was asked.
    async fn reply(
        &self,
        snapshot: &Snapshot,
        ucdn: &str,
        request: &Request,
        asker: Asker,
    ) -> (Reply, bool) {
        let (reply, is_ours, slot) = self.decide(snapshot, ucdn, request, asker).await;
        if let Some(every) = self.live.tap.draw() {
            let sample = sample(ucdn, &request.question, asker, &reply, slot);
            self.live.tap.put(every, sample);
        }
        (reply, is_ours)
    }

    /// Also gives the slot of the surrogate or dCDN that was chosen.
    async fn decide(
        &self,
        snapshot: &Snapshot,
        ucdn: &str,
        request: &Request,
        asker: Asker,
    ) -> (Reply, bool, Option<u16>) {
        if let Err(refusal) = check_path(request, snapshot.config.provider_id.as_ref()) {
            return (refusal.into(), false, None);
        }
        let max_age = Duration::from_secs(snapshot.config.recursion.max_age.into());
        let Some((host, route)) = steering(snapshot, ucdn, &request.question) else {
            let refusal = Refusal::new(code::NO_METADATA, "Unable to retrieve metadata");
            let reply = Reply {
                outcome: Err(refusal),
                scope: vec![in_family(0, asker)],
                fresh_for: max_age.min(REFUSAL_LIFETIME),
            };
            return (reply, false, None);
        };
        let decision = snapshot.table.decide(route, asker.for_table());
        let steered = asker.as_steered(&decision);
        let (offers, obstacle) = usable(&snapshot.config, &decision, request);
        let resolution = self.client.resolve(&offers, request, steered).await;

        let own = |offer| own_answer(&snapshot.config, &host.config, offer, &request.question);
        let was_asked = matches!(resolution.winner, Winner::Asked(..));
        let slot = match resolution.winner {
            Winner::Asked(offer, _) | Winner::Advertised(offer) => Some(offer.slot),
            Winner::Nobody(_) => None,
        };
        let outcome = match resolution.winner {
            Winner::Asked(_, answer) => Ok(answer),
            Winner::Advertised(offer) => own(Some(offer)),
            // A uCDN's host has its fallback as the default, and the uCDN has better ones.
            Winner::Nobody(_) if host.config.delegation != Delegation::SurrogatesAndDcdns => {
                own(None)
            }
            Winner::Nobody(said) => Err(obstacle.filter(|_| offers.is_empty()).unwrap_or(said)),
        };
        let lifetimes = [
            Some(Duration::from_secs(host.config.ttl.into())),
            (resolution.expires)
                .map(|at| whole_seconds(at.saturating_duration_since(Instant::now()))),
            decision.choice.is_random().then_some(DRAW_LIFETIME),
            outcome.is_err().then_some(REFUSAL_LIFETIME),
        ];
        // What depends on the resolver in spite of a subnet holds for no range of clients.
        let has_scope = steered == asker && !resolution.is_personal;
        let length = decision.around_client.length().max(resolution.scope);
        let is_ours = outcome.is_ok() && !was_asked;
        let reply = Reply {
            outcome,
            scope: Vec::from_iter(has_scope.then(|| in_family(length, asker))),
            fresh_for: lifetimes.into_iter().flatten().fold(max_age, Duration::min),
        };
        (reply, is_ours, slot)
    }
}

fn sample(
    ucdn: &str,
    question: &Question,
    asker: Asker,
    reply: &Reply,
    dcdn_slot: Option<u16>,
) -> Redirection {
    let (answers, location) = match reply.outcome.as_deref() {
        Ok(Answer::Dns { targets, .. }) => {
            (targets.iter().map(ToString::to_string).collect(), None)
        }
        Ok(Answer::Http(redirect)) => (Vec::new(), Some(redirect.location.clone())),
        Err(_) => (Vec::new(), None),
    };
    Redirection {
        protocol: "ri",
        client: (from_bits(asker.source), 0).into(),
        subnet: asker.subnet,
        ucdn: Some(ucdn.to_owned()),
        host: Some(question.name().clone()),
        kind: match question {
            Question::Http(http) => http.method.clone(),
            Question::Dns {
                qtype: records::AAAA,
                ..
            } => "AAAA".into(),
            Question::Dns { .. } => "A".into(),
        },
        outcome: metrics::label(&reply.outcome),
        dcdn_slot,
        answers,
        location,
    }
}

/// RFC 7975 §4.8.
fn check_path(request: &Request, ours: Option<&ProviderId>) -> Result<(), Refusal> {
    let is_ours = |id: &String| ours.is_some_and(|ours| id.parse().as_ref() == Ok(ours));
    if request.cdn_path.iter().any(is_ours) {
        return Err(Refusal::new(code::LOOP, "Loop detected"));
    }
    if request.cdn_path.len() > hop_limit(request) {
        return Err(too_many_hops());
    }
    Ok(())
}

fn hop_limit(request: &Request) -> usize {
    (request.max_hops).map_or(MAX_PATH, |hops| MAX_PATH.min(hops as usize))
}

fn too_many_hops() -> Refusal {
    Refusal::new(code::MAX_HOPS, "Maximum hops exceeded")
}

fn find<'a>(config: &'a Config, ucdn: &str) -> Option<&'a Ucdn> {
    config.ucdns.iter().find(|it| it.name == ucdn)
}

/// A uCDN may ask about the hosts that it delegates. One that has none may ask about ours.
fn steering<'a>(
    snapshot: &'a Snapshot,
    ucdn: &str,
    question: &Question,
) -> Option<(&'a table::Host, &'a Route)> {
    let (table, name) = (&snapshot.table, question.name());
    let ucdn = find(&snapshot.config, ucdn)?;
    let host = &table.hosts[*table.names.find(name.wire())?];
    let may_ask = match host.config.delegation {
        Delegation::SurrogatesAndDcdns => {
            ucdn.may_delegate(name.wire()) || ucdn.dns_target.iter().any(|it| name.is_within(it))
        }
        _ => ucdn.hosts.is_empty(),
    };
    let route = match question {
        Question::Dns { .. } => host.ri_dns_route,
        Question::Http(http) => host.routes[Service::from(http.scheme) as usize],
    };
    Some((host, &table.routes[route.filter(|_| may_ask)?]))
}

/// The offers to try in turn, and what to say if there are none.
fn usable<'a>(
    config: &Config,
    decision: &Decision<'a>,
    request: &Request,
) -> (Vec<&'a Offer>, Option<Refusal>) {
    let unsupported = || {
        let reason = "Redirection protocol not supported";
        Refusal::new(code::REDIRECTION_PROTOCOL, reason)
    };
    let Some(drawn) = decision.choice.draw(fastrand::u16(..)) else {
        if !decision.choice.offers.is_empty() {
            let refusal = Refusal::new(code::OUT_OF_CAPACITY, "Out of capacity");
            return (Vec::new(), Some(refusal));
        }
        let is_spoken = config.surrogates.iter().any(|it| match request.question {
            Question::Dns { .. } => it.dns_target.is_some(),
            Question::Http(_) => it.http_target.is_some(),
        });
        let is_transit = config.dcdns.iter().any(|dcdn| !dcdn.surrogate);
        return (Vec::new(), (!is_spoken && !is_transit).then(unsupported));
    };
    let dns_only = matches!(request.question, Question::Dns { dns_only: true, .. });
    let (mut offers, mut obstacle) = (Client::order(decision.choice, drawn), None);
    offers.retain(|offer| {
        let in_the_way = match offer.target {
            Target::Recursive => (request.cdn_path.len() >= hop_limit(request)).then(too_many_hops),
            // What another CDN advertises may be a request router.
            _ => (dns_only && !offer.dcdn.surrogate).then(unsupported),
        };
        let is_usable = in_the_way.is_none();
        obstacle = obstacle.take().or(in_the_way);
        is_usable
    });
    (offers, obstacle)
}

/// The answer of an offer that needs no asking, or without one, of the host's default.
fn own_answer(
    config: &Config,
    host: &host::Host,
    offer: Option<&Offer>,
    question: &Question,
) -> Result<Arc<Answer>, Refusal> {
    let target = offer.map(|offer| &offer.target);
    let Question::Http(http) = question else {
        let targets = match target {
            Some(Target::Dns(target)) => vec![target.clone()],
            _ => Vec::from_iter(host.dns_default.clone()),
        };
        let ttl = host.ttl;
        return Ok(Arc::new(Answer::Dns { targets, ttl }));
    };
    let wanted = Wanted {
        scheme: http.scheme,
        host: http.host.wire(),
        rest: &http.rest,
    };
    let location = match target {
        Some(Target::Http(target)) => wanted.at_target(target),
        _ => (host.http_default.as_ref()).and_then(|default| wanted.at_default(default)),
    };
    let listener = config.http.as_ref();
    let cache_control = listener.and_then(|http| http.cache_control.clone());
    Ok(Arc::new(Answer::Http(Redirect {
        status: listener.map_or(StatusCode::FOUND, |http| http.status.0),
        location: location.ok_or(Refusal::new(code::BAD_REQUEST, "the path is invalid"))?,
        headers: Vec::from_iter(cache_control.map(|value| (header::CACHE_CONTROL, value.0))),
    })))
}

/// The prefix of this length around the client, which must not span both families.
fn in_family(length: u8, asker: Asker) -> Prefix {
    let shortest = if asker.is_ipv4() {
        Prefix::IPV4.length()
    } else {
        0
    };
    Prefix::new(asker.client(), length.max(shortest))
}

/// Rounds to the nearest, or each transit CDN would take a second off a fresh reply.
fn whole_seconds(span: Duration) -> Duration {
    Duration::from_secs((span + Duration::from_millis(500)).as_secs())
}

/// The uCDN is authenticated, so what it appended to X-Forwarded-For is believed.
fn forwarded(get: &server::Request, connection: &Connection) -> Option<(Request, Asker)> {
    let target = get.uri().path_and_query()?.as_str().strip_prefix('/')?;
    let (host, rest) = target.split_at(target.find(['/', '?']).unwrap_or(target.len()));
    let last = |name| {
        let line = get.headers().get_all(name).into_iter().next_back()?;
        line.to_str().ok()?.rsplit(',').next().map(str::trim)
    };
    let client = last("x-forwarded-for").and_then(|text| text.parse::<IpAddr>().ok());
    let scheme = match last("x-forwarded-proto") {
        Some(text) if text.eq_ignore_ascii_case("https") => Scheme::Https,
        _ => Scheme::Http,
    };
    let mut headers = get.headers().clone();
    headers.remove(header::AUTHORIZATION);
    let wanted = (
        scheme,
        host.parse::<Name>().ok()?,
        rest.strip_prefix('/').unwrap_or(rest),
    );
    let question = HttpQuestion::new(wanted, get.method(), get.version(), &headers);
    let asker = Asker::at(to_bits(client.unwrap_or(connection.peer.ip())));
    Some((Request::own(Question::Http(question)), asker))
}
