//! Responses and their bodies, whose pieces count as a connection's progress.

use std::{
    convert::Infallible,
    fmt::Display,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::{HeaderValue, StatusCode, Version, header};
use hyper::body::{Frame, SizeHint};

use super::{Response, pool::Activity};

/// A large body goes out in pieces, so that a reader who keeps up is seen to.
const PIECE: usize = 64 << 10;

#[derive(Default)]
pub struct Body {
    ready: Bytes,
    more: Option<BoxStream<'static, Bytes>>,
}

impl Body {
    /// A body of unknown length. The stream is asked for more only when the client has room.
    pub fn stream(more: BoxStream<'static, Bytes>) -> Self {
        Self {
            ready: Bytes::new(),
            more: Some(more),
        }
    }

    /// Ends a stream before the first piece for which `allowed` is false.
    pub fn only_while(mut self, allowed: impl Fn() -> bool + Send + 'static) -> Self {
        use futures_util::StreamExt;
        let allowed = move |_: &Bytes| std::future::ready(allowed());
        self.more = self.more.map(|more| more.take_while(allowed).boxed());
        self
    }
}

impl From<Bytes> for Body {
    fn from(ready: Bytes) -> Self {
        Self { ready, more: None }
    }
}

pub fn reply(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Body::from(body.into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    response
}

/// A response of one line for a person.
pub fn text(status: StatusCode, line: impl Display) -> Response {
    reply(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

/// 405, with the methods that are allowed.
pub fn not_allowed(methods: &'static str) -> Response {
    let mut response = text(
        StatusCode::METHOD_NOT_ALLOWED,
        format_args!("use {methods}"),
    );
    (response.headers_mut()).insert(header::ALLOW, HeaderValue::from_static(methods));
    response
}

/// Makes a response that of HEAD: no body, and the Content-Length that hyper would give a GET.
pub(super) fn leave_out(response: &mut Response, version: Version) {
    let Body { ready, more } = std::mem::take(response.body_mut());
    let has_length = more.is_none()
        && !matches!(response.status().as_u16(), 204 | 304)
        && (version != Version::HTTP_2 || !ready.is_empty());
    if has_length {
        (response.headers_mut()).insert(header::CONTENT_LENGTH, ready.len().into());
    }
}

/// A response's body on its way out.
pub(super) struct Watched {
    body: Body,
    /// Absent for a body of one piece.
    activity: Option<Arc<Activity>>,
}

impl Watched {
    pub fn new(body: Body, activity: &Arc<Activity>) -> Self {
        let is_long = body.more.is_some() || body.ready.len() > PIECE;
        Self {
            body,
            activity: is_long.then(|| Arc::clone(activity)),
        }
    }
}

impl hyper::body::Body for Watched {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { body, activity } = self.get_mut();
        while body.ready.is_empty() {
            let Some(more) = &mut body.more else {
                return Poll::Ready(None);
            };
            match ready!(more.as_mut().poll_next(context)) {
                Some(bytes) => body.ready = bytes,
                None => body.more = None,
            }
        }
        if let Some(activity) = activity {
            activity.touch();
        }
        let piece = body.ready.split_to(body.ready.len().min(PIECE));
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.ready.is_empty() && self.body.more.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.more {
            Some(_) => SizeHint::default(),
            None => SizeHint::with_exact(self.body.ready.len() as u64),
        }
    }
}
