//! Ordinary clients get their answers from XDP.

use anyhow::{Context, Result};
use redirector_lab::dns::Client;
use redirector_lab::{Table, output};

use crate::{HOST, MODEL, Setup, TABLE, World, subnet_of};

#[test]
fn native_xdp_answers_dig_kdig_and_dnsperf() -> Result<()> {
    answers_alone("native")
}

#[test]
fn generic_xdp_answers_dig_kdig_and_dnsperf() -> Result<()> {
    answers_alone("generic")
}

fn answers_alone(mode: &'static str) -> Result<()> {
    let mut setup = Setup {
        mode,
        ..Setup::default()
    };
    setup
        .hosts
        .push(("*.w.cdn.example".into(), Table::DEFAULT_TARGET.into()));
    let world = setup.start()?;
    let shown = world.link.server.ip("link show eth0")?;
    assert_eq!(shown.contains("xdpgeneric"), mode == "generic", "{shown}");
    if mode == "generic" {
        // As from a wire. In this mode, some queries with an unfinished checksum go up.
        world.link.client.sh("ethtool -K eth0 tx off")?;
    }

    // A resolver inside a delegated prefix of each family.
    for ipv4 in [true, false] {
        let mut routes = TABLE.routes.iter().map(|route| route.0);
        let prefix = routes
            .find(|prefix| prefix.addr().is_ipv4() == ipv4)
            .context("no prefix")?;
        let resolver = prefix.hosts().nth(1).context("no host")?;
        let client = world.link.client_at(&resolver.to_string())?;
        for tool in [Client::dig, Client::kdig] {
            for options in ["+noedns", "+edns", "+edns +padding=128"] {
                let printed = tool(&client, &format!("{options} +short {HOST}"))?;
                assert_eq!(
                    printed,
                    format!("{}.\n", MODEL.target(resolver)),
                    "{options}"
                );
            }
            for subnet in TABLE.edges(1, 12).into_iter().map(subnet_of) {
                let printed = tool(&client, &format!("+subnet={subnet} {HOST}"))?;
                let (target, scope) = MODEL.answer(subnet.addr());
                assert!(printed.contains(&format!("{target}.\n")), "{printed}");
                assert!(
                    printed.contains(&format!("{subnet}/{scope}\n")),
                    "{printed}"
                );
            }
            let printed = tool(&client, &format!("+short {}", names().join(" ")))?;
            assert_eq!(
                printed,
                format!("{}.\n", MODEL.target(resolver)).repeat(names().len())
            );
        }
        // No EDNS, and the subnets 8.8.8.0/24 and 2a00:1450::/32.
        for options in ["", "-E 8:00011800080808", "-E 8:000220002a001450"] {
            run_dnsperf(&world, &client, options)?;
        }
    }

    assert_eq!(world.router.counter("xdp", "no-room")?, 0);
    world.router.expect_xdp_alone(mode == "generic")?;
    assert!(world.router.counter("xdp", "answered")? > 6 * 10 * names().len() as u64);
    Ok(())
}

/// A name of every length from the shortest under the wildcard to the longest that DNS allows.
fn names() -> Vec<String> {
    const PARENT: &str = ".w.cdn.example";
    let name = |length: usize| {
        let character = |at: usize| {
            if at % 50 == 49 && at + 1 < length {
                '.'
            } else {
                'x'
            }
        };
        (0..length).map(character).chain(PARENT.chars()).collect()
    };
    (1..=253 - PARENT.len()).map(name).collect()
}

fn run_dnsperf(world: &World, client: &Client, options: &str) -> Result<()> {
    let queries: String = names().iter().map(|name| format!("{name} A\n")).collect();
    world.router.write("queries", queries)?;
    let mut dnsperf = world.link.client.command("dnsperf");
    dnsperf.args([
        "-s",
        &client.server().ip().to_string(),
        "-n",
        "10",
        "-q",
        "20",
        "-t",
        "20",
    ]);
    dnsperf
        .args(options.split_whitespace())
        .arg("-d")
        .arg(world.router.dir().join("queries"));
    let printed = output(&mut dnsperf)?;
    let all = format!("NOERROR {} (100.00%)", 10 * names().len());
    assert!(printed.contains(&all), "{printed}");
    Ok(())
}
