//! Requests, and responses whose bodies are bounded in size and time.

use std::{
    io::Read,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use redirector_cdni::base::text::excerpt;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::{CacheControl, Error, timing};

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// For the whole exchange, unless [`Self::slow_body`] allows more.
    pub timeout: Duration,
    pub follow_redirects: bool,
    body_timeout: Duration,
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// After redirects: the base of relative URLs in the body.
    pub url: Url,
    body: Incoming,
    started: Instant,
    silence: Duration,
    total: Duration,
}

impl Request {
    pub fn new(method: Method, url: Url) -> Self {
        let gzip = (header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        Self {
            method,
            url,
            headers: HeaderMap::from_iter([gzip]),
            body: Bytes::new(),
            timeout: Duration::from_secs(10),
            follow_redirects: true,
            body_timeout: Duration::ZERO,
        }
    }

    pub fn get(url: Url) -> Self {
        Self::new(Method::GET, url)
    }

    pub fn post(url: Url, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        let mut request = Self::new(Method::POST, url);
        request.body = body.into();
        request.header(header::CONTENT_TYPE, HeaderValue::from_static(content_type))
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    pub fn accept(self, media_types: &'static str) -> Self {
        self.header(header::ACCEPT, HeaderValue::from_static(media_types))
    }

    /// Asks for the document only if it no longer has this ETag.
    pub fn unless(mut self, etag: Option<HeaderValue>) -> Self {
        self.headers
            .extend(etag.map(|etag| (header::IF_NONE_MATCH, etag)));
        self
    }

    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Lets a large body take this long, so long as it never stalls for the timeout.
    pub fn slow_body(mut self, total: Duration) -> Self {
        self.body_timeout = total;
        self
    }

    /// Asks for a body that [`Response::chunk`] can pass on as it comes.
    pub fn streaming(self) -> Self {
        self.header(
            header::ACCEPT_ENCODING,
            HeaderValue::from_static("identity"),
        )
    }

    pub fn no_redirects(mut self) -> Self {
        self.follow_redirects = false;
        self
    }
}

impl Response {
    pub(super) fn new(
        response: http::Response<Incoming>,
        request: Request,
        started: Instant,
    ) -> Self {
        let (head, body) = response.into_parts();
        Self {
            status: head.status,
            headers: head.headers,
            url: request.url,
            body,
            started,
            silence: request.timeout,
            total: request.timeout.max(request.body_timeout),
        }
    }

    /// Makes any status but 2xx an error.
    pub fn success(self) -> Result<Self, Error> {
        if self.status.is_success() {
            return Ok(self);
        }
        Err(Error::Status {
            status: self.status,
            retry_after: self.retry_after(),
        })
    }

    pub fn retry_after(&self) -> Option<Duration> {
        timing::retry_after(&self.headers, SystemTime::now())
    }

    pub fn cache_control(&self) -> CacheControl {
        CacheControl::parse(&self.headers)
    }

    /// The content type without its parameters, in lower case.
    pub fn media_type(&self) -> String {
        let value = self.text(header::CONTENT_TYPE);
        let (media_type, _) = value.split_once(';').unwrap_or((&value, ""));
        media_type.trim().to_owned()
    }

    /// The whole body, decompressed. It may have `limit` bytes both before and after that.
    pub async fn bytes(mut self, limit: usize) -> Result<Vec<u8>, Error> {
        let gzipped = match self.text(header::CONTENT_ENCODING).as_str() {
            "" | "identity" => false,
            "gzip" | "x-gzip" => true,
            other => return Err(Error::Encoding(format!("{:?} is unknown", excerpt(other)))),
        };
        if self.body.size_hint().lower() > limit as u64 {
            return Err(Error::TooLarge(limit));
        }
        let (silence, total, started) = (self.silence, self.total, self.started);
        let mut bytes = Vec::new();
        while let Some(chunk) = timeout_at(started + total, self.chunk(silence))
            .await
            .map_err(|_| Error::Timeout(total))??
        {
            if bytes.len() + chunk.len() > limit {
                return Err(Error::TooLarge(limit));
            }
            bytes.extend_from_slice(&chunk);
        }
        if !gzipped {
            return Ok(bytes);
        }
        tokio::task::spawn_blocking(move || gunzip(&bytes, limit))
            .await
            .map_err(|cause| Error::Encoding(cause.to_string()))?
    }

    /// The next piece of the body as it was sent, or `None` at its end. Safe to cancel.
    pub async fn chunk(&mut self, silence: Duration) -> Result<Option<Bytes>, Error> {
        let frame = timeout(silence, self.body.frame()).await;
        let frame = frame.map_err(|_| Error::Timeout(silence))?.transpose();
        let frame = frame.map_err(|cause| Error::connection(&cause))?;
        Ok(frame.and_then(|frame| frame.into_data().ok()))
    }

    fn text(&self, name: HeaderName) -> String {
        let value = self.headers.get(name).and_then(|value| value.to_str().ok());
        value.unwrap_or_default().to_ascii_lowercase()
    }
}

fn gunzip(bytes: &[u8], limit: usize) -> Result<Vec<u8>, Error> {
    let damaged = |cause: std::io::Error| Error::Encoding(format!("gzip: {cause}"));
    let mut decoder = flate2::bufread::MultiGzDecoder::new(bytes);
    let mut plain = Vec::new();
    let mut bounded = decoder.by_ref().take(limit as u64);
    bounded.read_to_end(&mut plain).map_err(damaged)?;
    match decoder.read(&mut [0]).map_err(damaged)? {
        0 => Ok(plain),
        _ => Err(Error::TooLarge(limit)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_holds_after_decompression() {
        let mut gzipped = Vec::new();
        flate2::read::GzEncoder::new(&[b' '; 10_000][..], flate2::Compression::best())
            .read_to_end(&mut gzipped)
            .unwrap();
        assert_eq!(gunzip(&gzipped, 10_000).unwrap().len(), 10_000);
        assert!(matches!(gunzip(&gzipped, 9_999), Err(Error::TooLarge(_))));
    }
}
