//! Through a real Unbound, with its subnet cache and strict QNAME minimisation.

use std::net::IpAddr;

use anyhow::Result;
use redirector_lab::{
    Link,
    dns::{Query, Unbound, flag, rtype},
};

use crate::site::*;

#[test]
fn a_cached_answer_reaches_only_the_clients_that_it_is_for() -> Result<()> {
    for (mode, tcp) in [(NATIVE, "no"), (USERSPACE, "no"), (USERSPACE, "yes")] {
        for server in [IpAddr::from(Link::SERVER_V4), Link::SERVER_V6.into()] {
            let site = Site::start(&[mode])?;
            let unbound = unbound(&site, server, tcp)?;
            let resolve = |subnet, expected| {
                // The targets do not resolve here, so the CNAME itself is asked for.
                let reply = unbound.client.udp(
                    &Query::new(HOST)
                        .flags(flag::RD)
                        .qtype(rtype::CNAME)
                        .subnet(subnet),
                )?;
                assert_eq!(
                    reply.target(),
                    Some(expected),
                    "{subnet} by {server}: {reply:?}"
                );
                anyhow::Ok(())
            };
            resolve("198.19.0.0/24", DEFAULT)?;
            resolve("198.18.1.0/24", A)?;
            resolve("198.18.192.0/24", A)?;
            resolve("198.18.200.0/24", B)?;
            resolve("2001:db8:a:a00::/56", A)?;
            resolve("2001:db8:a:b00::/56", B)?;
            assert_eq!(site.count("xdp", "answered")? > 0, mode == NATIVE);

            // Other subnets within those scopes now come from the cache.
            let mut site = site;
            site.router.stop()?;
            resolve("198.19.77.0/24", DEFAULT)?;
            resolve("198.18.127.0/24", A)?;
        }
    }
    Ok(())
}

fn unbound(site: &Site, server: IpAddr, tcp: &str) -> Result<Unbound> {
    let settings = format!(
        "module-config: \"subnetcache iterator\"
         send-client-subnet: {server}
         client-subnet-always-forward: yes
         tcp-upstream: {tcp}"
    );
    Unbound::start(
        &site.link.client,
        ("cdn.example", &[server]),
        &settings,
        None,
    )
}
