//! The benchmark between two real hosts: one serves, the other asks.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use redirector_lab::Link;

use crate::names::name_of;
use crate::options::{Ask, Options, Serve};
use crate::port::Port;
use crate::report::{Grid, Spread, thousands};
use crate::servers::Server;
use crate::traffic::{Generator, Load, Pace, Queries};
use crate::workload::{Size, Workload};

pub fn serve(options: &Options, serve: &Serve) -> Result<()> {
    require([Link::SERVER_V4.into(), Link::SERVER_V6.into()])?;
    let plain = options.workload(Size::World)?;
    let workload = served(options, &plain);
    let port = Port {
        netns: None,
        interface: serve.iface.clone(),
    };
    let mut server = Server::new(serve.contender, workload, &port, options)?;
    server.spawn()?;
    eprintln!(
        "Running {} for {} minutes, or until Ctrl-C",
        serve.contender.title(),
        serve.minutes
    );

    let end = Instant::now() + Duration::from_secs(60) * serve.minutes;
    while Instant::now() < end {
        thread::sleep(Duration::from_secs(1));
        server
            .process()?
            .map_or(Ok(()), |process| process.ensure_running())?;
    }
    Ok(())
}

/// The zones are signed if `mix` is among the loads, so both hosts need the same `--loads`.
fn served<'a>(options: &Options, plain: &'a Workload) -> &'a Workload {
    match options.loads(&[]).contains(&Load::Mix) {
        true => plain.signed(),
        false => plain,
    }
}

pub fn ask(options: &Options, ask: &Ask) -> Result<()> {
    require([Link::CLIENT_V4.into(), Link::CLIENT_V6.into()])?;
    let own_mac = fs::read_to_string(format!("/sys/class/net/{}/address", ask.iface));
    let own_mac = own_mac.with_context(|| format!("no interface {}", ask.iface))?;
    let macs = [parse_mac(&own_mac)?, parse_mac(&ask.server_mac)?];
    let plain = options.workload(Size::World)?;
    let workload = served(options, &plain);
    let port = Port {
        netns: None,
        interface: ask.iface.clone(),
    };

    let pace = Pace {
        in_flight: ask.in_flight,
        warm_up: Duration::from_millis(100),
        measured: options.duration(),
    };

    let mut grid = Grid::new(&["Load", "Server", "Answers a second", "Least", "Most"]);
    for load in options.loads(&Load::USUAL) {
        let queries = Queries::new(load, workload, macs);
        let mut generator = Generator::new(&options.programs, queries, 1 << 20)?;
        let hookup = generator.hook_up(&port)?;
        let mut rates = Vec::new();
        for _ in 0..options.rounds() {
            let checks = (workload, ask.contender.scrutiny());
            let run = generator.run(&hookup, pace, checks)?;
            let rate = thousands(run.per_second);
            eprintln!(
                "{:8} {rate:>10} a second, {} in flight",
                name_of(load),
                run.in_flight
            );
            rates.push(run.per_second);
        }
        let rate = Spread::of(rates).context("there is at least one round")?;
        let figures = [rate.median, rate.least, rate.most].map(thousands);
        grid.row(
            [name_of(load), ask.contender.title().to_owned()]
                .into_iter()
                .chain(figures),
        );
    }
    println!("{}", grid.markdown());
    Ok(())
}

/// Refuses to run on a host that was not set up for the benchmark.
fn require(addresses: [IpAddr; 2]) -> Result<()> {
    for address in addresses {
        UdpSocket::bind((address, 0)).with_context(|| {
            format!("this host needs the address {address}: see docs/performance.md")
        })?;
    }
    Ok(())
}

fn parse_mac(text: &str) -> Result<[u8; 6]> {
    let bytes: Option<Vec<_>> = text
        .trim()
        .split(':')
        .map(|byte| u8::from_str_radix(byte, 16).ok())
        .collect();
    bytes
        .and_then(|bytes| bytes.try_into().ok())
        .with_context(|| format!("not a MAC address: {text}"))
}
