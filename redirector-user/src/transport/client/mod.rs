//! Calls to one peer.
//!
//! Every URL, be it configured, listed by the peer or the target of a redirect, passes through
//! [`Client::send`], which keeps to the peer's origin and gives credentials to no other.

mod message;
pub mod poll;
pub mod timing;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Method, StatusCode, header};
use http_body_util::Full;
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use redirector_routing::config::tls::{Access, PeerTls, check_url};
use tokio::time::{Instant, timeout_at};
use url::Url;

pub use self::{
    message::{Request, Response},
    timing::{Backoff, CacheControl, jitter},
};
use super::{Token, reloading::Reloading, tls};

const MAX_REDIRECTS: usize = 5;
const USER_AGENT: &str = concat!("redirector/", env!("CARGO_PKG_VERSION"));

type Pool = legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// Clones share their connections.
#[derive(Clone)]
pub struct Client(Arc<Peer>);

struct Peer {
    origin: url::Origin,
    access: Access,
    token: Option<Token>,
    own: Reloading<Pool>,
    /// For other origins, with no client certificate.
    anonymous: Reloading<Pool>,
}

/// No message holds a secret, or names the URL that the caller asked for.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0:#}")]
    Credentials(anyhow::Error),
    #[error("the peer points to {0}, which is not its origin; `allow.origins` can permit that")]
    Foreign(String),
    #[error("cannot call {0}: {1}")]
    Url(String, &'static str),
    #[error("{0}")]
    Connection(String),
    #[error("timed out after {}", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("the peer answered {status}")]
    Status {
        status: StatusCode,
        retry_after: Option<Duration>,
    },
    #[error("the peer redirects in a loop, or to no valid URL")]
    Redirect,
    #[error("the body is larger than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("cannot decode the body: {0}")]
    Encoding(String),
}

impl Client {
    /// A client for the peer whose own origin is that of `url`. Files are read on use, and again when
    /// they change.
    pub fn new(url: &Url, access: &Access) -> Self {
        let anonymous = PeerTls {
            ca: access.tls.ca.clone(),
            ..PeerTls::default()
        };
        Self(Arc::new(Peer {
            origin: url.origin(),
            access: access.clone(),
            token: access.token_file.as_deref().map(Token::new),
            own: pool(access.tls.clone()),
            anonymous: pool(anonymous),
        }))
    }

    /// Reads a peer's token and certificates, to see that they can be used.
    pub fn check(access: &Access) -> anyhow::Result<()> {
        if let Some(path) = &access.token_file {
            Token::new(path).check()?;
        }
        if !tls::client_files(&access.tls).is_empty() {
            tls::client_config(&access.tls)?;
        }
        Ok(())
    }

    /// Returns once the head of the response is in, whatever its status.
    pub async fn send(&self, mut request: Request) -> Result<Response, Error> {
        let started = Instant::now();
        for _ in 0..=MAX_REDIRECTS {
            let response = timeout_at(started + request.timeout, self.exchange(&request))
                .await
                .map_err(|_| Error::Timeout(request.timeout))??;
            let status = response.status();
            if !(request.follow_redirects && matches!(status.as_u16(), 301..=303 | 307 | 308)) {
                return Ok(Response::new(response, request, started));
            }
            let location = response.headers().get(header::LOCATION);
            request.url = location
                .and_then(|location| request.url.join(location.to_str().ok()?).ok())
                .ok_or(Error::Redirect)?;
            if status == StatusCode::SEE_OTHER {
                (request.method, request.body) = (Method::GET, Bytes::new());
                request.headers.remove(header::CONTENT_TYPE);
            }
        }
        Err(Error::Redirect)
    }

    async fn exchange(
        &self,
        request: &Request,
    ) -> Result<http::Response<hyper::body::Incoming>, Error> {
        let (peer, url) = (&self.0, &request.url);
        let origin = url.origin();
        let own = origin == peer.origin;
        if !own && !peer.access.origins.iter().any(|other| other.0 == origin) {
            return Err(Error::Foreign(origin.ascii_serialization()));
        }
        let unusable = |reason| Error::Url(origin.ascii_serialization(), reason);
        check_url(url, peer.access.insecure).map_err(unusable)?;

        let mut message = http::Request::new(Full::new(request.body.clone()));
        *message.method_mut() = request.method.clone();
        *message.uri_mut() = (url.as_str().parse()).map_err(|_| unusable("the URL is invalid"))?;
        let headers = message.headers_mut();
        headers.clone_from(&request.headers);
        headers.insert(
            header::USER_AGENT,
            http::HeaderValue::from_static(USER_AGENT),
        );
        if own && let Some(token) = &peer.token {
            let value = token.header().map_err(Error::Credentials)?;
            headers.insert(header::AUTHORIZATION, value);
        }
        let pool = if own { &peer.own } else { &peer.anonymous };
        let pool = pool.get().map_err(Error::Credentials)?;
        let response = pool.request(message).await;
        response.map_err(|cause| Error::connection(&cause))
    }
}

/// New certificates make a new pool, so that no request goes out under the old ones.
fn pool(tls: PeerTls) -> Reloading<Pool> {
    Reloading::new(tls::client_files(&tls), move || {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        Ok(legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_max_idle_per_host(64)
            .build((tcp, tls::client_config(&tls)?).into()))
    })
}

impl Error {
    /// How long the peer asked to be left alone.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Status { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// The outer errors say only which layer failed, so the innermost is kept.
    fn connection(mut cause: &(dyn std::error::Error + 'static)) -> Self {
        while let Some(source) = cause.source() {
            cause = source;
        }
        Self::Connection(format!("the connection failed: {cause}"))
    }
}

/// A URL for logs and reports: without credentials or query, which may be secret.
pub fn redacted(url: &Url) -> String {
    let port = url.port().map_or(String::new(), |port| format!(":{port}"));
    let host = url.host_str().unwrap_or_default();
    format!("{}://{host}{port}{}", url.scheme(), url.path())
}
