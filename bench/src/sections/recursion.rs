//! Answers that a dCDN was asked for, from the kernel's cache.

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use redirector_lab::dns::{Client, Query};
use redirector_lab::{Link, Router};

use crate::bench::Bench;
use crate::contender::Contender;
use crate::names::name_of;
use crate::race::{IN_FLIGHT, Race};
use crate::report::{Findings, Unit};
use crate::servers::Server;
use crate::traffic::{Generator, Load, Queries};
use crate::workload::{HOST, Size, Workload};

/// Nearly fills the kernel's cache.
const PREFIXES: usize = 16_000;
const TOKEN: &str = "a-token-for-the-benchmark";
const LOADS: [Load; 2] = [Load::Ecs4, Load::Ecs6];
const CONTENDERS: [Contender; 3] = [Contender::Reflector, Contender::Recursive, Contender::Gdnsd];

pub fn run(bench: &Bench) -> Result<Findings> {
    let (options, testbed) = (&bench.options, &bench.testbed);
    let workload = workload(bench)?;
    let _dcdn = dcdn(bench, &workload)?;
    let mut generators = Vec::new();
    for load in LOADS {
        let queries = Queries::new(load, &workload, [Link::CLIENT_MAC, Link::SERVER_MAC]);
        let distinct = if options.quick { 1 << 13 } else { 1 << 20 };
        generators.push((
            name_of(load),
            Generator::new(&options.programs, queries, distinct)?,
        ));
    }

    let mut findings = Findings::default();
    for round in 1..=options.rounds() {
        for contender in CONTENDERS {
            eprintln!("    round {round}: {}", contender.title());
            let mut server = Server::new(contender, &workload, &testbed.server, options)?;
            if let Some(router) = server.router() {
                router.write("peer.token", TOKEN)?;
            }
            server.start(testbed, &workload)?;
            if contender == Contender::Recursive {
                fill_cache(bench, &workload)?;
            }
            server.pin(testbed.core)?;
            testbed.client.pin(testbed.core)?;
            bench.settle()?;
            for (load, generator) in &mut generators {
                let pace = (IN_FLIGHT, options.duration());
                let checks = (&workload.model, contender.scrutiny());
                let run = server.prove(|| generator.run(&testbed.client, pace, checks));
                let run = run.with_context(|| format!("{} under {load}", contender.title()))?;
                findings.record(
                    &workload.name,
                    load,
                    contender,
                    Unit::PerSecond,
                    run.per_second,
                );
            }
        }
    }
    let race = Race {
        tables: vec![Size::World],
        contenders: CONTENDERS.to_vec(),
        loads: LOADS.to_vec(),
    };
    findings.grids.push(race.grid(&findings));
    findings.notes.push(format!(
        "Every server has the same {} prefixes of the world table.",
        workload.table.routes.len()
    ));
    Ok(findings)
}

/// An even sample of the world table.
fn workload(bench: &Bench) -> Result<Workload> {
    let mut workload = bench.options.workload(Size::World)?;
    let routes = std::mem::take(&mut workload.table.routes);
    let step = routes.len().div_ceil(PREFIXES);
    workload.table.routes = routes.into_iter().step_by(step).collect();
    workload.model = workload.table.model();
    Ok(workload)
}

/// A second router, which has the table and is asked. It is idle during the measurements.
fn dcdn(bench: &Bench, workload: &Workload) -> Result<Router> {
    let mut router = Router::in_netns(&bench.testbed.link.server)?;
    router.dns = vec!["127.0.0.1:5353".parse()?];
    router.peering = Contender::ASKED_AT.parse()?;
    router.binary.clone_from(&bench.options.binary);
    router.write("world.json", workload.advertisement())?;
    router.write("peer.token", TOKEN)?;
    router.configure(&format!(
        "recursion.max-age = 3600\npeering.listen = $PEERING\n\
         ucdn = [{{ name = 'bench', token-file = 'peer.token' }}]\n{}",
        Contender::Userspace.config(workload, "", router.dir())
    ))?;
    router.start()?;
    Ok(router)
}

fn fill_cache(bench: &Bench, workload: &Workload) -> Result<()> {
    let socket = bench.testbed.link.client_v4().udp_socket()?;
    for (prefix, _) in &workload.table.routes {
        let length = if prefix.addr().is_ipv4() { 24 } else { 56 };
        let subnet = IpNet::new(prefix.addr(), length)?.trunc();
        let reply = Client::udp_on(&socket, &Query::new(HOST).ecs(subnet))?;
        let expected = workload.model.target(subnet.addr());
        ensure!(reply.target() == Some(expected), "{subnet} gets {reply:?}");
    }
    Ok(())
}
