//! Answers that ask a uCDN to come back in a moment.

use http::StatusCode;

use crate::transport::server::{Response, text};

/// The uCDN keeps what it has, which is better than an advertisement with parts missing.
pub fn unavailable() -> Response {
    busy("the advertisement is not ready")
}

pub fn busy(why: &str) -> Response {
    let mut response = text(StatusCode::SERVICE_UNAVAILABLE, why);
    (response.headers_mut()).insert(http::header::RETRY_AFTER, 1.into());
    response
}
