//! Every path of the peering listener, and who may call it.

use http::{Method, StatusCode};

use super::{Peering, gate::Caller};
use crate::{
    peers::downstream::host_index,
    transport::server::{Connection, Request, Response, not_allowed, text},
};

pub async fn route(
    peering: &Peering,
    caller: &Caller,
    request: Request,
    connection: &Connection,
) -> Response {
    let path = request.uri().path().to_owned();
    let segments: Vec<_> = path.trim_end_matches('/').split('/').skip(1).collect();
    let reads = matches!(*request.method(), Method::GET | Method::HEAD);
    let writes = matches!(*request.method(), Method::PUT | Method::POST);
    let Peering {
        downstream,
        ri,
        capabilities,
        ..
    } = peering;
    match (
        &segments[..],
        caller.dcdn.as_deref(),
        caller.ucdn.as_deref(),
    ) {
        (["fci", name], Some(dcdn), _) if *name == dcdn => match writes {
            true => peering.pushes.take(dcdn, request, connection).await,
            false => not_allowed("PUT, POST"),
        },
        (["mi", "host-index"], Some(dcdn), _) => match reads {
            true => host_index::serve(&peering.live, dcdn, request.headers()).await,
            false => not_allowed("GET, HEAD"),
        },
        (["fci"] | ["OC", "FCI", "advertisement"], _, Some(ucdn)) => match reads {
            true => downstream.serve_plain(ucdn, request.headers()),
            false => not_allowed("GET, HEAD"),
        },
        (["OC", "FCI", "subscription"], _, Some(ucdn)) => match *request.method() {
            Method::POST => downstream.subscribe(ucdn, request, connection).await,
            _ => not_allowed("POST"),
        },
        (["OC", "FCI", "subscription", id], _, Some(ucdn)) => {
            (downstream.serve_subscription(ucdn, id, request.method())).await
        }
        (["alto", rest @ ..], _, Some(ucdn)) => {
            downstream.serve_alto(ucdn, rest, request, connection).await
        }
        (["ri"] | ["OC", "RRI", "routing_request"], _, Some(ucdn)) => match *request.method() {
            Method::POST => ri.serve(ucdn, request, connection).await,
            _ => not_allowed("POST"),
        },
        (["CdniCapReport"], Some(dcdn), _) => match writes {
            true => capabilities.serve_report(dcdn, request, connection).await,
            false => not_allowed("PUT, POST"),
        },
        (["CdniCapQuery"], _, Some(ucdn)) => match reads {
            true => capabilities.serve_query(ucdn).await,
            false => not_allowed("GET, HEAD"),
        },
        ([host, ..], _, Some(ucdn)) if reads && host.contains('.') => {
            ri.serve_forwarded(ucdn, request, connection).await
        }
        (
            ["fci"]
            | ["fci", _]
            | ["mi", "host-index"]
            | ["alto", ..]
            | ["ri" | "CdniCapReport" | "CdniCapQuery"]
            | ["OC", "FCI", "advertisement" | "subscription", ..]
            | ["OC", "RRI", "routing_request"],
            ..,
        ) => text(
            StatusCode::FORBIDDEN,
            "these credentials are not for this path",
        ),
        _ => text(StatusCode::NOT_FOUND, "there is nothing at this path"),
    }
}
