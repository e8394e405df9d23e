//! The ALTO server (RFC 7285, 8895, 9240, 9241). Each uCDN sees its own under the same paths.

mod coverage;
mod diff;
pub mod directory;
mod entity;
pub mod error;
pub mod events;
mod filter;
mod properties;
pub mod publication;
mod stream;

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::Value;
use tokio::sync::watch;

use self::{directory::Resource, error::AltoError, publication::Query};
pub use self::{entity::Entity, publication::Publication, stream::Streams};
use super::{blocking::blocking, busy::unavailable};
use crate::transport::server::{Connection, Request, Response, not_allowed, read_body, text};

/// The most bytes in a filter or in the parameters of a stream.
const MAX_REQUEST: usize = 1 << 20;

/// What a path leads to.
#[derive(Clone, Copy)]
enum Target<'a> {
    Directory,
    Resource(Resource),
    Updates,
    Control(&'a str),
}

pub async fn serve(
    current: watch::Receiver<Option<Arc<Publication>>>,
    streams: &Arc<Streams>,
    segments: &[&str],
    request: Request,
    connection: &Connection,
) -> Response {
    let target = match *segments {
        ["directory"] => Some(Target::Directory),
        [directory::UPDATES] => Some(Target::Updates),
        [directory::UPDATES, id] => Some(Target::Control(id)),
        [id] => Resource::named(id).map(Target::Resource),
        _ => None,
    };
    let Some(target) = target else {
        return text(StatusCode::NOT_FOUND, "/alto/directory lists the resources");
    };
    let takes_input = match target {
        Target::Directory => false,
        Target::Resource(resource) => resource.accepts().is_some(),
        Target::Updates | Target::Control(_) => true,
    };
    let (head, body) = request.into_parts();
    let input = match (takes_input, head.method) {
        (false, Method::GET | Method::HEAD) => Ok(Value::Null),
        (true, Method::POST) => match read_body(body, MAX_REQUEST, connection).await {
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(AltoError::syntax),
            Err(error) => return error.into(),
        },
        (false, _) => return not_allowed("GET, HEAD"),
        (true, _) => return not_allowed("POST"),
    };
    let Some(publication) = current.borrow().clone() else {
        return unavailable();
    };
    let answer = async {
        let input = input?;
        Ok(match target {
            Target::Directory => publication.directory.serve(&head.headers),
            Target::Resource(resource) => {
                let query = Query::read(resource, &input)?;
                let rendered = blocking(move || publication.render(&query));
                connection.excusing(rendered).await.serve(&head.headers)
            }
            Target::Updates => Arc::clone(streams).open(&input, current)?,
            Target::Control(id) => streams.control(id, &input)?,
        })
    };
    answer.await.unwrap_or_else(AltoError::into_response)
}
