//! The server's side of the Fetch standard's CORS protocol.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use redirector_routing::config::host::Cors;

use crate::transport::server::{Body, Request, Response, text};

/// What one request's origin is allowed.
pub struct Grant<'a> {
    cors: &'a Cors,
    origin: Option<HeaderValue>,
}

impl<'a> Grant<'a> {
    pub fn new(cors: &'a Cors, request: &HeaderMap) -> Self {
        let origin = match &cors.origins {
            None => Some(HeaderValue::from_static("*")),
            Some(listed) => (request.get(header::ORIGIN))
                .and_then(|sent| listed.iter().find(|&it| it == sent).cloned()),
        };
        Self { cors, origin }
    }

    /// A cache must not give one origin's response to another, nor to a request that names none.
    /// So `*` is always sent, and otherwise `Vary` is.
    pub fn write(self, response: &mut HeaderMap) {
        if self.cors.origins.is_some() {
            response.append(header::VARY, HeaderValue::from_static("Origin"));
        }
        let Some(origin) = self.origin else { return };
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        if self.cors.credentials {
            let yes = HeaderValue::from_static("true");
            response.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, yes);
        }
    }

    /// Allows whatever is asked for: a redirect does nothing, and its target decides for itself.
    pub fn answer_preflight(self, request: &HeaderMap) -> Response {
        let mut response = Response::new(Body::default());
        *response.status_mut() = StatusCode::NO_CONTENT;
        if self.origin.is_none() {
            let why = "this origin is not among the host's `cors.origins`";
            response = text(StatusCode::FORBIDDEN, why);
        } else {
            let headers = response.headers_mut();
            for (asked, allowed) in [
                (
                    header::ACCESS_CONTROL_REQUEST_METHOD,
                    header::ACCESS_CONTROL_ALLOW_METHODS,
                ),
                (
                    header::ACCESS_CONTROL_REQUEST_HEADERS,
                    header::ACCESS_CONTROL_ALLOW_HEADERS,
                ),
            ] {
                for value in request.get_all(&asked) {
                    headers.append(&allowed, value.clone());
                }
                headers.append(header::VARY, asked.into());
            }
            headers.insert(header::ACCESS_CONTROL_MAX_AGE, self.cors.max_age.clone());
        }
        self.write(response.headers_mut());
        response
    }
}

/// Any other `OPTIONS` is a request like the rest.
pub fn is_preflight(request: &Request) -> bool {
    let has = |name| request.headers().contains_key(name);
    request.method() == Method::OPTIONS
        && has(header::ORIGIN)
        && has(header::ACCESS_CONTROL_REQUEST_METHOD)
}
