//! A request's body: read within bounds, or else thrown away.

use std::time::Duration;

use http::{StatusCode, Version, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::{Connection, Request, Response, text};

/// The most time for a request's body, however steadily it trickles.
const BODY_DEADLINE: Duration = Duration::from_secs(600);
/// How long a client may go on sending a body that is not wanted.
const LINGER: Duration = Duration::from_secs(5);

/// What is left unread is received and thrown away, beside the response. To stop reading would reset
/// the stream or the connection, and a client that is still sending would lose the response
/// (RFC 9112 §9.6). HTTP/2 forbids it to (RFC 9113 §8.1), but curl 7 does.
pub struct Upload {
    /// Absent once it has ended.
    body: Option<Incoming>,
    /// The client waits for `100 Continue`, which reading would send.
    is_held_back: bool,
}

impl Upload {
    pub(super) fn wrap(request: http::Request<Incoming>) -> Request {
        let has_body = !request.body().is_end_stream();
        let is_held_back = has_body
            && request.version() == Version::HTTP_11
            && request.headers().contains_key(header::EXPECT);
        request.map(|body| Self {
            body: has_body.then_some(body),
            is_held_back,
        })
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        // The limits on connections and streams bound these tasks, as each holds one open.
        if let Some(mut body) = self.body.take().filter(|_| !self.is_held_back)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(async { tokio::time::timeout(LINGER, discard).await });
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the body is larger than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("the body took more than {} seconds", BODY_DEADLINE.as_secs())]
    TooSlow,
    #[error("the body is cut off or malformed: {0}")]
    Broken(#[from] hyper::Error),
}

impl From<BodyError> for Response {
    fn from(error: BodyError) -> Self {
        let status = match error {
            BodyError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            BodyError::TooSlow => StatusCode::REQUEST_TIMEOUT,
            BodyError::Broken(_) => StatusCode::BAD_REQUEST,
        };
        text(status, error)
    }
}

/// Reads a request's body. One that declares more than `limit` bytes is refused unread.
pub async fn read_body(
    mut upload: Upload,
    limit: usize,
    connection: &Connection,
) -> Result<Vec<u8>, BodyError> {
    let Some(body) = &mut upload.body else {
        return Ok(Vec::new());
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    upload.is_held_back = false;
    let read = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let piece = frame?.into_data().unwrap_or_default();
            if bytes.len() + piece.len() > limit {
                return Err(BodyError::TooLarge(limit));
            }
            bytes.extend_from_slice(&piece);
            connection.activity.touch();
        }
        Ok(bytes)
    };
    let read = tokio::time::timeout(BODY_DEADLINE, read).await;
    let bytes = read.unwrap_or(Err(BodyError::TooSlow))?;
    upload.body = None;
    Ok(bytes)
}
