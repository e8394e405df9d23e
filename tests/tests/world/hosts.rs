//! Ten thousand hosts, each with its own CNAME or prefixes, share one set of prefixes.

use anyhow::{Context, Result};
use ipnet::IpNet;
use redirector_lab::{Table, fci};

use crate::{EDGES, GEOFEED, MODEL, Setup, TABLE, World, asker, data, subnet_of};

const HOSTS: usize = 10_000;

fn host(number: usize) -> String {
    format!("h{number}.cdn.example")
}

/// The table's partitions and prefixes.
fn size(world: &World) -> Result<(u64, u64)> {
    let table = &world.router.status()?["table"];
    let size = table["partitions"].as_u64().zip(table["prefixes"].as_u64());
    size.with_context(|| format!("no size in {table}"))
}

#[test]
fn hosts_with_their_own_defaults_share_the_prefixes() -> Result<()> {
    let default = |number| format!("h{number}.own.example");
    let hosts = (0..HOSTS)
        .map(|number| (host(number), default(number)))
        .collect();
    let world = Setup {
        hosts,
        ..Setup::default()
    }
    .start()?;
    let (_, prefixes_of_one) = size(&Setup::default().start()?)?;
    assert_eq!(size(&world)?, (1, prefixes_of_one));

    world.router.pause()?;
    let ask = asker(&world.link.client_v4())?;
    for (number, &(address, target, scope)) in EDGES[..HOSTS].iter().enumerate() {
        let expected = match (target, scope) {
            (Table::DEFAULT_TARGET, scope) => (default(number), scope),
            (target, scope) => (target.to_owned(), scope),
        };
        assert_eq!(ask(&host(number), address.into())?, expected, "{address}");
        assert_eq!(
            ask(&host(number), "203.0.113.0/24".parse()?)?.0,
            default(number)
        );
    }
    Ok(())
}

#[test]
fn hosts_with_their_own_capabilities_share_the_prefixes() -> Result<()> {
    let countries: Vec<_> = TABLE.by_label().into_keys().step_by(5).collect();
    let target = |number| format!("h{number}.dcdn.example");
    let start = |hosts: usize| {
        let capability = |number| {
            let named = fci::redirect(&target(number)).hosts([host(number)]);
            named.footprint("countrycode", countries.iter().copied())
        };
        Setup {
            advertisement: Some(fci::advertisement((0..hosts).map(capability))),
            databases: vec![data(GEOFEED)],
            hosts: (0..hosts)
                .map(|number| (host(number), Table::DEFAULT_TARGET.into()))
                .collect(),
            ..Setup::default()
        }
        .start()
    };
    let (world, single) = (start(HOSTS)?, start(1)?);
    assert_eq!(size(&world)?, (1, size(&single)?.1));

    world.router.pause()?;
    let (ask, ask_single) = (
        asker(&world.link.client_v4())?,
        asker(&single.link.client_v4())?,
    );
    let served: Vec<_> = countries.iter().map(|code| Table::target(code)).collect();
    for (number, &(address, country, _)) in EDGES[..HOSTS].iter().enumerate() {
        let covered = served.iter().any(|served| served == country);
        let expected = if covered {
            target(number)
        } else {
            Table::DEFAULT_TARGET.into()
        };
        let (_, scope) = ask_single(&host(0), address.into())?;
        assert_eq!(
            ask(&host(number), address.into())?,
            (expected, scope),
            "{address}"
        );
    }
    Ok(())
}

#[test]
fn hosts_with_prefixes_of_their_own_share_those_of_the_world() -> Result<()> {
    const HOSTS: usize = 1000;
    let subnets = EDGES.iter().map(|&(address, ..)| subnet_of(address));
    let public = |it: &IpNet| MODEL.answer(it.addr()).0 != Table::DEFAULT_TARGET;
    let subnets: Vec<_> = subnets.filter(public).collect();
    let own = |number: usize| subnets.iter().cycle().skip(number).step_by(97).take(20);
    let target = |number| format!("h{number}.dcdn.example");
    let countries = TABLE.by_label().into_iter();
    let countries =
        countries.map(|(code, prefixes)| fci::redirect(&Table::target(code)).cidrs(prefixes));
    let named = |number| {
        fci::redirect(&target(number))
            .hosts([host(number)])
            .cidrs(own(number))
    };
    let world = Setup {
        advertisement: Some(fci::advertisement(countries.chain((0..HOSTS).map(named)))),
        hosts: (0..HOSTS)
            .map(|number| (host(number), Table::DEFAULT_TARGET.into()))
            .collect(),
        ..Setup::default()
    }
    .start()?;
    assert_eq!(size(&world)?.0, 1);

    world.router.pause()?;
    let ask = asker(&world.link.client_v4())?;
    for (number, &(address, country, scope)) in EDGES[..HOSTS].iter().enumerate() {
        let subnet = *own(number).nth(number % 20).context("too few subnets")?;
        assert_eq!(ask(&host(number), subnet)?.0, target(number), "{subnet}");

        let answer = ask(&host(number), address.into())?;
        let around = |length| IpNet::new_assert(address, length).trunc();
        let is_clear =
            |length| !own(number).any(|it| around(length).contains(it) || it.contains(&address));
        if let Some(scope) =
            (scope..=64).find(|&length| length <= around(0).max_prefix_len() && is_clear(length))
        {
            assert_eq!(answer, (country.to_owned(), scope), "{address}");
        }
    }
    Ok(())
}
