//! Target and scope at the edges of prefixes, against two second opinions.

use anyhow::Result;
use ipnet::IpNet;
use redirector_lab::dns::Client;
use redirector_lab::{Link, peers};

use crate::{EDGES, HOST, Setup, TABLE, asker, subnet_of};

#[test]
fn xdp_and_userspace_agree_with_the_model() -> Result<()> {
    let world = Setup::default().start()?;
    assert_matches_model(&world.router.client())?;
    world.router.pause()?;
    assert_matches_model(&world.link.client_v4())?;
    assert_matches_model(&world.link.client_v6())
}

#[test]
fn xdp_agrees_with_gdnsd() -> Result<()> {
    let world = Setup::default().start()?;
    world.router.pause()?;
    let link = Link::new()?;
    let mut gdnsd = peers::gdnsd(&peers::Setup {
        netns: Some(&link.server),
        listen: &[(Link::SERVER_V4, 53).into()],
        zone: "cdn.example",
        hosts: &[HOST.to_owned()],
        table: &TABLE,
    })?;
    gdnsd.start()?;

    let (ours, theirs) = (asker(&world.link.client_v4())?, asker(&link.client_v4())?);
    let ordinary = EDGES
        .iter()
        .filter(|&&(address, _, scope)| !is_special(IpNet::new_assert(address, scope).trunc()));
    let subnets: Vec<_> = ordinary
        .map(|edge| subnet_of(edge.0))
        .take(10_000)
        .collect();
    assert_eq!(subnets.len(), 10_000);
    for subnet in subnets {
        assert_eq!(ours(HOST, subnet)?, theirs(HOST, subnet)?, "{subnet}");
    }
    Ok(())
}

fn assert_matches_model(client: &Client) -> Result<()> {
    let ask = asker(client)?;
    for &(address, target, scope) in &*EDGES {
        assert_eq!(
            ask(HOST, address.into())?,
            (target.into(), scope),
            "{address}"
        );
    }
    Ok(())
}

/// Whether a scope meets a block in which gdnsd looks up an embedded IPv4 address.
fn is_special(scope: IpNet) -> bool {
    let blocks = ["::/64", "64:ff9b::/96", "2001::/32", "2002::/16"];
    let mut blocks = blocks
        .iter()
        .map(|block| block.parse::<IpNet>().expect("a prefix"));
    blocks.any(|block| block.contains(&scope) || scope.contains(&block))
}
