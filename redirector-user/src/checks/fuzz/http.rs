//! What comes over HTTP, and before it from a proxy.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
    time::{Duration, UNIX_EPOCH},
};

use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use redirector_cdni::{
    base::{endpoint::Scheme, name::Name},
    fci::HttpTarget,
};
use redirector_routing::{
    config::{
        Config,
        http::{Proxies, ProxyProtocol},
    },
    table::location::Wanted,
};
use url::Url;

use super::{cut, named};
use crate::{
    servers::http::{authority::RequestHost, client::Client, entrance::Original},
    transport::{
        client::{CacheControl, timing::retry_after},
        server::proxy_protocol,
    },
};

pub fn run(input: &[u8]) -> Option<()> {
    match named(input)? {
        ("request", input) => request(input),
        ("forwarded", input) => forwarded(&headers(input)?),
        ("response", input) => response(&headers(input)?),
        ("proxy", input) => proxy_header(input),
        _ => None,
    }
}

/// Lines of `name: value`.
fn headers(input: &[u8]) -> Option<HeaderMap> {
    let header = |line| {
        let (name, value) = cut(line, b": ")?;
        let name = HeaderName::from_bytes(name).ok()?;
        Some((name, HeaderValue::from_bytes(value).ok()?))
    };
    let lines = input.split(|&byte| byte == b'\n');
    lines.filter(|line| !line.is_empty()).map(header).collect()
}

/// A request's target on a line, then its headers.
fn request(input: &[u8]) -> Option<()> {
    static CONFIG: LazyLock<Config> = LazyLock::new(super::alto::downstream);
    let (target, lines) = cut(input, b"\n")?;
    let mut request = http::Request::new(());
    *request.uri_mut() = Uri::try_from(target).ok()?;
    *request.headers_mut() = headers(lines)?;
    let host = RequestHost::of(&request)?;
    if !host.wire().is_empty() {
        let name = Name::from_wire(host.wire());
        assert_eq!(
            name.to_string().parse::<Name>().unwrap().wire(),
            host.wire()
        );
    }

    let mut rest = request.uri().path_and_query()?.as_str().strip_prefix('/')?;
    if let Some(original) = Original::of(&CONFIG.ucdns, &host, rest) {
        assert!(CONFIG.ucdns[0].may_delegate(original.host()) && rest.ends_with(original.rest));
        rest = original.rest;
    }
    for include_redirecting_host in [false, true] {
        let target = HttpTarget {
            host: "cache.example:8443".parse().unwrap(),
            scheme: None,
            path_prefix: "/".into(),
            include_redirecting_host,
        };
        check_location(&target, rest);
    }
    Some(())
}

/// Whatever the path, a browser goes to the target's authority.
pub(super) fn check_location(target: &HttpTarget, rest: &str) {
    let wanted = Wanted {
        scheme: Scheme::Https,
        host: b"\x05video\x03cdn\x07example\0",
        rest,
    };
    let location = wanted.at_target(target).unwrap();
    let location = str::from_utf8(location.as_bytes()).unwrap();
    let scheme = target.scheme.unwrap_or(Scheme::Https);
    let origin = |text: &str| Url::parse(text).ok().map(|url| url.origin());
    assert_eq!(
        origin(location),
        origin(&format!("{scheme}://{}", target.host))
    );
    assert!(location.ends_with(rest));
}

/// Nothing that a client sends can change what the nearest proxy says of it.
fn forwarded(headers: &HeaderMap) -> Option<()> {
    let from = |octets: [u8; 4]| Client {
        address: IpAddr::V4(Ipv4Addr::from(octets)),
        scheme: Scheme::Http,
    };
    let (proxy, stranger) = (from([10, 0, 0, 1]), from([203, 0, 113, 7]));
    for (protocol, name, element) in [
        (
            ProxyProtocol::Forwarded,
            "forwarded",
            "for=\"203.0.113.7:80\";proto=http",
        ),
        (
            ProxyProtocol::XForwardedFor,
            "x-forwarded-for",
            "203.0.113.7",
        ),
    ] {
        let proxies = Proxies {
            addresses: vec!["10.0.0.0/8".parse().unwrap()],
            protocol,
        };
        assert_eq!(stranger.behind(&proxies, headers), stranger);
        let found = proxy.behind(&proxies, headers).address;
        assert_eq!(found, found.to_canonical());

        let sent = headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
        let appended = [sent, b", ", element.as_bytes()].concat();
        let mut headers = headers.clone();
        headers.insert(name, appended.try_into().unwrap());
        assert_eq!(proxy.behind(&proxies, &headers).address, stranger.address);
    }
    Some(())
}

/// A peer's headers keep us away for a bounded time, and a further directive never for longer.
fn response(headers: &HeaderMap) -> Option<()> {
    let wait = retry_after(headers, UNIX_EPOCH + Duration::from_secs(1_700_000_000));
    assert!(wait <= Some(Duration::from_secs(3600)));
    let fresh_for = CacheControl::parse(headers).fresh_for;
    let mut stricter = headers.clone();
    stricter.append("cache-control", HeaderValue::from_static("max-age=60"));
    let limit = fresh_for
        .unwrap_or(Duration::MAX)
        .min(Duration::from_secs(60));
    assert!(CacheControl::parse(&stricter).fresh_for.unwrap() <= limit);
    wait.or(fresh_for).map(drop)
}

/// The header is read to its last byte, and no further.
fn proxy_header(input: &[u8]) -> Option<()> {
    let read = |mut bytes: &[u8]| {
        let client = proxy_protocol::read(&mut bytes).now_or_never().unwrap();
        Some((client.ok()?, bytes.len()))
    };
    let (client, unread) = read(input)?;
    let header = &input[..input.len() - unread];
    assert_eq!(read(header), Some((client, 0)));
    assert_eq!(read(&header[..header.len() - 1]), None);
    assert_eq!(read(&[header, b"GET /\r\n"].concat()), Some((client, 7)));
    Some(())
}
