//! Finds a new target whose name does not exist.

use std::{collections::BTreeSet, io, time::Duration};

use futures_util::{StreamExt, stream};
use redirector_cdni::{
    base::{endpoint::Host, name::Name},
    fci::Advertisement,
};

/// The names that one advertisement may have us look up, and how many at once.
const MAX_NAMES: usize = 64;
const AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(5);

/// Names for documentation and for this host, about which the DNS has nothing to say (RFC 6761).
const RESERVED: [&str; 5] = [
    "example",
    "example.com",
    "example.net",
    "example.org",
    "localhost",
];

/// The standard library gives only the text of `EAI_NONAME` and `EAI_NODATA`: glibc's, then musl's.
const ABSENT: [&str; 4] = [
    "Name or service not known",
    "No address associated with hostname",
    "Name does not resolve",
    "Name has no usable address",
];

/// The names of targets that `known` lacks, and that are worth a look.
pub fn new_names(advertisement: &Advertisement, known: Option<&Advertisement>) -> Vec<Name> {
    let known = known.map(names).unwrap_or_default();
    let reserved: Vec<Name> = RESERVED.iter().filter_map(|it| it.parse().ok()).collect();
    let is_new =
        |name: &&Name| !known.contains(name) && !reserved.iter().any(|it| name.is_within(it));
    let new = names(advertisement).into_iter().filter(is_new);
    new.take(MAX_NAMES).cloned().collect()
}

fn names(advertisement: &Advertisement) -> BTreeSet<&Name> {
    let hosts = advertisement
        .redirect_targets
        .iter()
        .flat_map(|capability| {
            let http = capability.value.http_target.iter().map(|it| &it.host.host);
            capability.value.dns_target.iter().chain(http)
        });
    let names = hosts.filter_map(|host| match host {
        Host::Name(name) => Some(name),
        Host::Address(_) => None,
    });
    names.collect()
}

/// Says so if one has no address. A resolver that fails or is slow is our fault, and not the peer's.
pub async fn first_absent(names: Vec<Name>) -> Option<String> {
    let mut lookups = stream::iter(names).map(absent).buffer_unordered(AT_ONCE);
    let first = async {
        loop {
            if let Some(name) = lookups.next().await? {
                return Some(format!("its target {name} does not resolve"));
            }
        }
    };
    tokio::time::timeout(PATIENCE, first).await.ok()?
}

async fn absent(name: Name) -> Option<Name> {
    // The last dot keeps the search domains out.
    let absolute = format!("{name}.");
    let says_absent = |cause: io::Error| ABSENT.iter().any(|it| cause.to_string().contains(it));
    // RFC 6761 §6.4
    let is_absent = absolute.ends_with(".invalid.")
        || (tokio::net::lookup_host((absolute, 0)).await).is_err_and(says_absent);
    is_absent.then_some(name)
}
