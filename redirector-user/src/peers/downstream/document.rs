//! One version of something that we publish, ready to send.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use ring::digest::{SHA256, digest};
use serde::Serialize;

use crate::transport::server::{Response, reply};

/// Of an RFC 8008 document, and of the Open Caching API's other messages about it.
pub const MEDIA_TYPE: &str = "application/cdni";

pub struct Document {
    pub media_type: &'static str,
    pub bytes: Bytes,
    pub digest: String,
    /// The ALTO version tag, if the resource has one of its own.
    pub tag: Option<String>,
    /// The last patch that led here, by the digest that it led from. Subscribers share it.
    pub patch: Mutex<Option<(String, Option<Bytes>)>>,
}

impl Document {
    pub fn new(media_type: &'static str, tag: Option<&str>, content: &impl Serialize) -> Arc<Self> {
        let bytes = to_json(content);
        Arc::new(Self {
            media_type,
            digest: fingerprint(&bytes),
            bytes: bytes.into(),
            tag: tag.map(str::to_owned),
            patch: Mutex::default(),
        })
    }

    /// 200, or 304 for a client that has this version.
    pub fn serve(&self, request: &HeaderMap) -> Response {
        let etag = format!("\"{}\"", self.digest);
        let is_held = (request.get_all(header::IF_NONE_MATCH).iter())
            .flat_map(|line| line.to_str().unwrap_or_default().split(','))
            .any(|held| held.trim().trim_start_matches("W/") == etag);
        let mut response = match is_held {
            true => reply(StatusCode::NOT_MODIFIED, self.media_type, Bytes::new()),
            false => reply(StatusCode::OK, self.media_type, self.bytes.clone()),
        };
        let headers = response.headers_mut();
        headers.extend(HeaderValue::try_from(etag).map(|etag| (header::ETAG, etag)));
        // Each peer sees its own under the same URL.
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private"));
        response
    }
}

/// Depends on the content alone, so that it is the same after a restart and on every node.
pub fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(&digest(&SHA256, bytes).as_ref()[..20])
}

/// Our documents have only strings as keys, which is all that could make this fail.
pub fn to_json(content: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(content).unwrap_or_default()
}
