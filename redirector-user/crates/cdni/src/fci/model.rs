//! Capabilities and footprints, as the compiler reads them.

use std::collections::BTreeMap;

use crate::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::Pattern,
    prefix::Prefix,
    shared::Shared,
};

/// The most prefixes in one advertisement.
pub const MAX_PREFIXES: usize = 4_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Capability<T> {
    /// The position among all of the document's capabilities.
    pub index: usize,
    pub value: T,
    pub footprints: Footprints,
}

/// These intersect; none means global.
pub type Footprints = Shared<Vec<Footprint>>;

/// RFC 8804 §2.3. Without a target for a protocol, it withdraws that protocol.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RedirectTarget {
    /// Empty means every host.
    pub redirecting_hosts: Vec<Pattern>,
    pub dns_target: Option<Host>,
    pub http_target: Option<HttpTarget>,
}

/// RFC 8804 §2.5.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HttpTarget {
    pub host: Endpoint,
    /// `None` keeps the request's.
    pub scheme: Option<Scheme>,
    /// A valid URL path that starts and ends with `/`; just `/` if there is no prefix.
    pub path_prefix: String,
    pub include_redirecting_host: bool,
}

/// RFC 8008 §6.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RedirectionMode {
    DnsIterative,
    DnsRecursive,
    HttpIterative,
    HttpRecursive,
}

/// RFC 9808 §2.2.1.
#[derive(Clone, Debug, PartialEq)]
pub struct CapacityLimit {
    pub id: Option<String>,
    /// In lower case, such as `egress`.
    pub limit_type: String,
    pub maximum_hard: u64,
    /// At most `maximum_hard`.
    pub maximum_soft: u64,
    pub current: Option<u64>,
    pub telemetry_source: Option<TelemetryMetric>,
    /// Empty means every host. The RFC has no such member, but its drafts had.
    pub hosts: Vec<Pattern>,
}

/// One metric of one telemetry source (RFC 9808 §2.2.1.2).
#[derive(Clone, Debug, PartialEq)]
pub struct TelemetryMetric {
    pub id: String,
    pub metric: String,
}

/// RFC 9808 §2.1.1.
#[derive(Clone, Debug, PartialEq)]
pub struct TelemetrySource {
    pub id: String,
    /// The names of its metrics.
    pub metrics: Vec<String>,
}

/// A footprint object, whose values unite.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Footprint {
    Ipv4Cidr(Vec<Prefix>),
    Ipv6Cidr(Vec<Prefix>),
    /// `asn`, `countrycode` or `subdivisioncode`.
    Places(Vec<Place>),
    AltoPid(Vec<String>),
    /// RFC 9388 §2.2.
    Union(Vec<Footprint>),
}

/// What a geo database resolves to addresses. Codes are in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    Country(String),
    /// Such as `us-ny`.
    Subdivision(String),
    Asn(u32),
}

/// Prefixes by PID. An address belongs to the PID of its longest match (RFC 7285 §11.2.2).
pub type NetworkMap = BTreeMap<String, Vec<Prefix>>;
