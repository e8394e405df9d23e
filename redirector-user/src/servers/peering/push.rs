//! `PUT` or `POST /fci/<dcdn>`.

use std::sync::{Arc, Mutex, Weak};

use foldhash::HashMap;
use http::{HeaderValue, StatusCode, header};
use redirector_cdni::base::{lock, text::MAX_DOCUMENT};

use crate::{
    inputs::sources::{Sources, Taken},
    transport::server::{Connection, Request, Response, read_body, text},
};

type Turn = tokio::sync::Mutex<()>;

pub struct Pushes {
    sources: Arc<Sources>,
    /// A dCDN's pushes take turns, so that it holds the memory of one at most.
    turns: Mutex<HashMap<String, Weak<Turn>>>,
}

impl Pushes {
    pub fn new(sources: &Arc<Sources>) -> Self {
        Self {
            sources: Arc::clone(sources),
            turns: Mutex::default(),
        }
    }

    /// Answers 200 only once the advertisement is stored and live, and 202 once it is stored and held.
    pub async fn take(&self, dcdn: &str, request: Request, connection: &Connection) -> Response {
        let turn = connection.excusing(self.turn(dcdn).lock_owned()).await;
        let body = match read_body(request.into_body(), MAX_DOCUMENT, connection).await {
            Ok(body) => body,
            Err(error) => return error.into(),
        };
        // A task of its own, so that a peer that hangs up cannot leave it live but not stored.
        let (sources, dcdn) = (Arc::clone(&self.sources), dcdn.to_owned());
        let pushed = tokio::spawn(async move {
            let _turn = turn;
            sources.push(&dcdn, body).await
        });
        let mut response = match connection.excusing(pushed).await {
            Ok(Ok(Taken::Live)) => text(StatusCode::OK, "the advertisement is live"),
            Ok(Ok(Taken::Held(reason))) => text(
                StatusCode::ACCEPTED,
                format_args!("the advertisement is held: {reason}"),
            ),
            Ok(Err(error)) => text(error.status(), error),
            Err(_) => text(StatusCode::SERVICE_UNAVAILABLE, "the router is stopping"),
        };
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            (response.headers_mut()).insert(header::RETRY_AFTER, HeaderValue::from_static("5"));
        }
        response
    }

    fn turn(&self, dcdn: &str) -> Arc<Turn> {
        let mut turns = lock(&self.turns);
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(dcdn).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(dcdn.to_owned(), Arc::downgrade(&turn));
        turn
    }
}
