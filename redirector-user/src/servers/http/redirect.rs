//! From a request to its redirect.

use http::{HeaderMap, Method, StatusCode, header};
use redirector_cdni::base::{endpoint::Scheme, name::Name, prefix::to_bits};
use redirector_routing::{
    config::host::{Delegation, Host},
    table::{self, Target, location::Wanted},
};

use super::{
    authority::RequestHost,
    client::Client,
    cors::{self, Grant},
    entrance::Original,
    metrics::Outcome,
    recursive,
};
use crate::{
    live::{HostCounts, Snapshot, tap::Redirection},
    peers::ri::{self, Redirect},
    transport::server::{Body, Connection, Request, Response, text},
};

pub async fn answer(
    snapshot: &Snapshot,
    host_counts: &HostCounts,
    ri: &ri::Client,
    request: Request,
    connection: &Connection,
) -> (Response, Outcome) {
    let Located {
        redirect,
        outcome,
        host,
        scheme,
    } = match locate(snapshot, ri, &request, connection).await {
        Ok(found) => found,
        Err(NoRedirect::Malformed(why)) => {
            return (text(StatusCode::BAD_REQUEST, why), Outcome::BadRequest);
        }
        Err(NoRedirect::UnknownHost) => {
            let response = text(StatusCode::NOT_FOUND, "this host is not served here");
            return (response, Outcome::UnknownHost);
        }
        Err(NoRedirect::Preflight(grant)) => {
            let response = grant.answer_preflight(request.headers());
            return (response, Outcome::Preflight);
        }
    };
    host_counts.count(
        snapshot
            .host_counters
            .get(host, outcome.slot().unwrap_or(0)),
    );
    let grant = (host.cors.as_ref()).map(|cors| Grant::new(cors, request.headers()));
    let http = snapshot.config.http.as_ref();
    let mut response = Response::new(Body::default());
    *response.status_mut() = redirect.status;
    // The request's map is emptied and used again, which saves allocating one.
    let headers = response.headers_mut();
    *headers = request.into_parts().0.headers;
    headers.clear();
    headers.insert(header::LOCATION, redirect.location);
    if let Some(value) = http.and_then(|http| http.cache_control.as_ref()) {
        headers.insert(header::CACHE_CONTROL, value.0.clone());
    }
    add_fixed(headers, host, scheme);
    // A dCDN's headers replace ours.
    for (name, _) in &redirect.headers {
        headers.remove(name);
    }
    for (name, value) in redirect.headers {
        // But who may follow our redirects is not for it to say.
        if grant.is_none() || !name.as_str().starts_with("access-control-allow-") {
            headers.append(name, value);
        }
    }
    if let Some(grant) = grant {
        grant.write(headers);
    }
    (response, outcome)
}

/// What `tail` shows of a request, before it is answered.
pub fn sample(snapshot: &Snapshot, request: &Request, connection: &Connection) -> Redirection {
    let (client, peer) = (client(snapshot, request, connection), connection.peer);
    Redirection {
        protocol: match client.scheme {
            Scheme::Http => "http",
            Scheme::Https => "https",
        },
        client: match client.address == peer.ip() {
            true => peer,
            false => (client.address, 0).into(),
        },
        subnet: None,
        ucdn: None,
        host: RequestHost::of(request).map(|host| Name::from_wire(host.wire())),
        kind: request.method().to_string(),
        outcome: "",
        dcdn_slot: None,
        answers: Vec::new(),
        location: None,
    }
}

fn add_fixed(headers: &mut HeaderMap, host: &Host, scheme: Scheme) {
    for (name, value) in host.http_headers.iter().flat_map(|fixed| &fixed.0) {
        // RFC 6797 §7.2
        if scheme == Scheme::Https || name != header::STRICT_TRANSPORT_SECURITY {
            headers.insert(name, value.clone());
        }
    }
}

struct Located<'a> {
    redirect: Redirect,
    outcome: Outcome,
    host: &'a Host,
    scheme: Scheme,
}

enum NoRedirect<'a> {
    Malformed(&'static str),
    UnknownHost,
    Preflight(Grant<'a>),
}

async fn locate<'a>(
    snapshot: &'a Snapshot,
    ri: &ri::Client,
    request: &Request,
    connection: &Connection,
) -> Result<Located<'a>, NoRedirect<'a>> {
    const NO_PATH: NoRedirect = NoRedirect::Malformed("the request needs a valid path");
    const NO_HOST: NoRedirect = NoRedirect::Malformed("the request needs one valid Host header");
    let named = RequestHost::of(request).ok_or(NO_HOST)?;
    let rest = path_and_query(request).ok_or(NO_PATH)?;
    let client = client(snapshot, request, connection);
    let original = Original::of(&snapshot.config.ucdns, &named, rest);
    let wanted = Wanted {
        scheme: client.scheme,
        host: original.as_ref().map_or(named.wire(), Original::host),
        rest: original.as_ref().map_or(rest, |original| original.rest),
    };

    let steered = snapshot.table.host(wanted.host, wanted.scheme.into());
    let (host, route) = steered.ok_or(NoRedirect::UnknownHost)?;
    let is_delegated = host.config.delegation == Delegation::SurrogatesAndDcdns;
    if original.is_some() && !is_delegated {
        return Err(NoRedirect::UnknownHost);
    }
    if let Some(cors) = &host.config.cors
        && cors::is_preflight(request)
    {
        return Err(NoRedirect::Preflight(Grant::new(cors, request.headers())));
    }
    let located = |redirect, outcome| Located {
        redirect,
        outcome,
        host: &host.config,
        scheme: client.scheme,
    };
    let by_address = table::Client {
        source: to_bits(client.address),
        subnet: None,
    };
    let choice = snapshot.table.decide(route, by_address).choice;
    let mut offer = choice.draw(fastrand::u16(..));
    if let Some(drawn) = offer.filter(|offer| offer.target == Target::Recursive) {
        // Boxed, so that other requests do not carry its size.
        let asking = recursive::resolve(ri, (choice, drawn), request, wanted, client.address);
        match Box::pin(asking).await {
            (Some(offer), Some(redirect)) => return Ok(located(redirect, Outcome::of(offer))),
            (standby, _) => offer = standby,
        }
    }

    let (location, outcome) = match offer.map(|offer| (offer, &offer.target)) {
        Some((offer, Target::Http(target))) => (wanted.at_target(target), Outcome::of(offer)),
        _ => {
            let default = host.config.http_default.as_ref();
            let location = wanted.at_default(default.ok_or(NoRedirect::UnknownHost)?);
            let outcome = if is_delegated {
                Outcome::Fallback
            } else {
                Outcome::Default
            };
            (location, outcome)
        }
    };
    let http = snapshot.config.http.as_ref();
    let redirect = Redirect {
        status: http.map_or(StatusCode::FOUND, |http| http.status.0),
        location: location.ok_or(NO_PATH)?,
        headers: Vec::new(),
    };
    Ok(located(redirect, outcome))
}

/// The target without its first `/`. `OPTIONS *` and CONNECT have none.
fn path_and_query(request: &Request) -> Option<&str> {
    if request.method() == Method::CONNECT {
        return None;
    }
    let target = request.uri().path_and_query()?.as_str();
    // In absolute form the path may be empty.
    (target.strip_prefix('/')).or_else(|| target.starts_with('?').then_some(target))
}

fn client(snapshot: &Snapshot, request: &Request, connection: &Connection) -> Client {
    let sender = Client {
        address: connection.peer.ip(),
        scheme: if connection.is_tls {
            Scheme::Https
        } else {
            Scheme::Http
        },
    };
    let proxies = snapshot
        .config
        .http
        .as_ref()
        .and_then(|http| http.proxies.as_ref());
    proxies.map_or(sender, |proxies| sender.behind(proxies, request.headers()))
}
