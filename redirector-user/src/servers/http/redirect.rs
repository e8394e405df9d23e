//! From a request to its redirect.

use http::{Method, StatusCode, header};
use redirector_cdni::base::{endpoint::Scheme, prefix::to_bits};
use redirector_routing::{
    config::host::Delegation,
    table::{self, Target, location::Wanted},
};

use super::{
    authority::RequestHost, client::Client, entrance::Original, metrics::Outcome, recursive,
};
use crate::{
    live::Snapshot,
    peers::ri::{self, Redirect},
    transport::server::{Body, Connection, Request, Response, text},
};

pub async fn answer(
    snapshot: &Snapshot,
    ri: &ri::Client,
    request: Request,
    connection: &Connection,
) -> (Response, Outcome) {
    let (redirect, outcome) = match locate(snapshot, ri, &request, connection).await {
        Ok(found) => found,
        Err(Refusal::Malformed(why)) => {
            return (text(StatusCode::BAD_REQUEST, why), Outcome::BadRequest);
        }
        Err(Refusal::UnknownHost) => {
            let response = text(StatusCode::NOT_FOUND, "this host is not served here");
            return (response, Outcome::UnknownHost);
        }
    };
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
    // A dCDN's headers replace ours.
    for (name, _) in &redirect.headers {
        headers.remove(name);
    }
    for (name, value) in redirect.headers {
        headers.append(name, value);
    }
    (response, outcome)
}

enum Refusal {
    Malformed(&'static str),
    UnknownHost,
}

async fn locate(
    snapshot: &Snapshot,
    ri: &ri::Client,
    request: &Request,
    connection: &Connection,
) -> Result<(Redirect, Outcome), Refusal> {
    const NO_PATH: Refusal = Refusal::Malformed("the request needs a valid path");
    const NO_HOST: Refusal = Refusal::Malformed("the request needs one valid Host header");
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
    let (host, route) = steered.ok_or(Refusal::UnknownHost)?;
    let is_delegated = host.config.delegation == Delegation::SurrogatesAndDcdns;
    if original.is_some() && !is_delegated {
        return Err(Refusal::UnknownHost);
    }
    let by_address = table::Client {
        source: to_bits(client.address),
        subnet: None,
    };
    let choice = snapshot.table.decide(route, by_address).choice;
    let mut offer = choice.draw(fastrand::u16(..)).map(|offer| &**offer);
    if let Some(drawn) = offer.filter(|offer| offer.target == Target::Recursive) {
        // Boxed, so that other requests do not carry its size.
        let asking = recursive::resolve(ri, (choice, drawn), request, wanted, client.address);
        match Box::pin(asking).await {
            (Some(offer), Some(redirect)) => return Ok((redirect, Outcome::of(offer))),
            (standby, _) => offer = standby,
        }
    }

    let (location, outcome) = match offer.map(|offer| (offer, &offer.target)) {
        Some((offer, Target::Http(target))) => (wanted.at_target(target), Outcome::of(offer)),
        _ => {
            let default = host.config.http_default.as_ref();
            let location = wanted.at_default(default.ok_or(Refusal::UnknownHost)?);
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
    Ok((redirect, outcome))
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
