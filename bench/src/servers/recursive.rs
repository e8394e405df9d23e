//! The dCDN that the recursive contender asks, and the queries that fill that contender's cache.

use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use redirector_lab::Router;
use redirector_lab::dns::{Client, Query};

use crate::contender::Contender;
use crate::port::Port;
use crate::workload::{HOST, Workload};

const TOKEN: &str = "a-token-for-the-benchmark";
/// Each waits for its reply, so one alone would leave both routers mostly idle.
const FILLERS: usize = 16;
/// The kernel's index is built in batches.
const INDEXING: Duration = Duration::from_secs(2);

/// A second router beside `asker`, which has the table. It is idle during the measurements.
pub fn start_dcdn(asker: &Router, port: &Port, workload: &Workload) -> Result<Router> {
    let netns = port.netns.as_ref();
    let mut router = Router::in_netns(netns.context("recursion is measured on veth only")?)?;
    router.dns = vec!["127.0.0.1:5353".parse()?];
    router.peering = Contender::ASKED_AT.parse()?;
    router.binary.clone_from(&asker.binary);
    router.write("world.json", workload.advertisement())?;
    for side in [asker, &router] {
        side.write("peer.token", TOKEN)?;
    }
    router.configure(&format!(
        "recursion.max-age = 3600\npeering.listen = $PEERING\n\
         ucdn = [{{ name = 'bench', token-file = 'peer.token' }}]\n{}",
        Contender::Userspace.config(workload, "", router.dir())
    ))?;
    router.start()?;
    Ok(router)
}

pub fn fill_cache(client: &Client, workload: &Workload) -> Result<()> {
    let routes = &workload.table.routes;
    thread::scope(|scope| {
        let mut fillers = Vec::new();
        for part in routes.chunks(routes.len().div_ceil(FILLERS)) {
            let socket = client.udp_socket()?;
            fillers.push(scope.spawn(move || ask_for(part, &socket, workload)));
        }
        (fillers.into_iter()).try_for_each(|it| it.join().ok().context("a thread panicked")?)
    })?;
    thread::sleep(INDEXING);
    Ok(())
}

fn ask_for(routes: &[(IpNet, String)], socket: &UdpSocket, workload: &Workload) -> Result<()> {
    for (prefix, _) in routes {
        let length = if prefix.addr().is_ipv4() { 24 } else { 56 };
        let subnet = IpNet::new(prefix.addr(), length)?.trunc();
        let reply = Client::udp_on(socket, &Query::new(HOST).ecs(subnet))?;
        let expected = workload.model.target(subnet.addr());
        ensure!(reply.target() == Some(expected), "{subnet} gets {reply:?}");
    }
    Ok(())
}
