//! A surrogate as the compiler sees it: a dCDN whose advertisement comes from the configuration.

use redirector_cdni::fci::{
    Advertisement, Capability, Footprint, HttpTarget, Place, RedirectTarget,
};
use redirector_routing::config::downstream::{Area, Surrogate};

pub fn advertisement(surrogate: &Surrogate) -> Advertisement {
    let http_target = surrogate.http_target.as_ref().map(|target| HttpTarget {
        host: target.host.clone(),
        scheme: target.scheme,
        path_prefix: target.path_prefix.to_string(),
        include_redirecting_host: target.include_redirecting_host,
    });
    let capability = Capability {
        index: 0,
        value: RedirectTarget {
            redirecting_hosts: Vec::new(),
            dns_target: surrogate.dns_target.clone(),
            http_target,
        },
        footprints: surrogate
            .footprints
            .iter()
            .map(|areas| union(areas))
            .collect(),
    };
    Advertisement {
        redirect_targets: vec![capability],
        ..Advertisement::default()
    }
}

fn union(areas: &[Area]) -> Footprint {
    let (mut ipv4, mut ipv6, mut places) = (Vec::new(), Vec::new(), Vec::new());
    for area in areas.iter().cloned() {
        match area {
            Area::Prefix(prefix) if prefix.is_ipv4() => ipv4.push(prefix),
            Area::Prefix(prefix) => ipv6.push(prefix),
            Area::Asn(number) => places.push(Place::Asn(number)),
            Area::Country(code) => places.push(Place::Country(code)),
            Area::Subdivision(code) => places.push(Place::Subdivision(code)),
        }
    }
    let members = [
        (!ipv4.is_empty()).then_some(Footprint::Ipv4Cidr(ipv4)),
        (!ipv6.is_empty()).then_some(Footprint::Ipv6Cidr(ipv6)),
        (!places.is_empty()).then_some(Footprint::Places(places)),
    ];
    Footprint::Union(members.into_iter().flatten().collect())
}
