//! The harness itself: other tests are only as good as its model and its cleaning.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use ipnet::IpNet;
use redirector_lab::dns::{Client, Query};
use redirector_lab::peers::{self, Setup};
use redirector_lab::{Bridge, Link, Model, Process, Signal, Table, is_private, wait_until, xdp};

#[test]
fn model_gives_the_widest_uniform_scope() -> Result<()> {
    let routes = [
        ("198.18.0.0/16", "a"),
        ("198.18.200.0/24", "b"),
        ("198.18.7.0/24", "a"),
    ];
    let model = Model::new(
        routes.map(|(net, to)| (net.parse().unwrap(), to.to_owned())),
        "d",
    );
    for (address, answer) in [
        ("198.19.0.0", ("d", 16)),
        ("198.18.1.0", ("a", 17)),
        ("198.18.192.0", ("a", 21)),
        ("198.18.200.0", ("b", 24)),
        ("2001:db8::", ("d", 0)),
    ] {
        assert_eq!(model.answer(address.parse()?), answer, "{address}");
    }
    Ok(())
}

#[test]
fn synthetic_tables_are_repeatable_disjoint_and_public() {
    let table = Table::synthetic(1, 20_000);
    assert_eq!(table.routes.len(), 20_000);
    assert!(table.routes == Table::synthetic(1, 20_000).routes);
    assert!(table.routes.iter().all(|route| !is_private(route.0.addr())));
    for pair in table.routes.windows(2) {
        assert!(pair[0].0.broadcast() < pair[1].0.network(), "{pair:?}");
    }
}

#[test]
fn the_peers_program_can_make_way_and_passes_bulk_tcp_in_jumbo_frames() -> Result<()> {
    let link = Link::new()?;
    for end in [&link.server, &link.client] {
        end.ip("link set eth0 mtu 9000")?;
    }
    let has_program = || anyhow::Ok(link.client.ip("link show eth0")?.contains("prog/xdp"));
    assert!(has_program()?);
    xdp::detach(&link.client, "eth0")?;
    assert!(!has_program()?);
    xdp::pass_all(&link.client, "eth0")?;
    assert!(has_program()?);

    let address = (Link::SERVER_V4, 80);
    let listener = link.server.enter(|| Ok(TcpListener::bind(address)?))?;
    let mut client = link.client.enter(|| Ok(TcpStream::connect(address)?))?;
    let (mut sent, mut received) = (vec![0; 4 << 20], Vec::new());
    fastrand::Rng::with_seed(1).fill(&mut sent);
    thread::scope(|scope| {
        scope.spawn(|| listener.accept()?.0.write_all(&sent));
        client.read_to_end(&mut received)
    })?;
    assert!(received == sent);
    Ok(())
}

#[test]
fn gdnsd_agrees_with_the_model_across_a_link() -> Result<()> {
    let (link, table) = (Link::new()?, Table::synthetic(2, 500).with_nested(2, 200));
    let mut gdnsd = peers::gdnsd(&Setup {
        netns: Some(&link.server),
        listen: &[(Link::SERVER_V4, 53).into(), (Link::SERVER_V6, 53).into()],
        zone: "cdn.example",
        hosts: &["v.cdn.example".to_owned()],
        table: &table,
    })?;
    gdnsd.start()?;

    let (model, socket) = (table.model(), link.client_v6().udp_socket()?);
    for address in table.edges(2, 500) {
        let reply = Client::udp_on(&socket, &Query::new("v.cdn.example").ecs(address.into()))?;
        assert_eq!(reply.subnet(), Some(IpNet::from(address)));
        assert_eq!(
            reply.target().zip(reply.scope()),
            Some(model.answer(address)),
            "{address}"
        );
    }
    let reply = link
        .client_at("198.18.1.5")?
        .tcp(&Query::new("v.cdn.example"))?;
    assert_eq!(reply.target(), Some(Table::DEFAULT_TARGET));
    assert_eq!(
        link.client_v4().dig("+short v.cdn.example")?,
        "default.dcdn.example.\n"
    );
    Ok(())
}

#[test]
fn knot_answers_across_a_bridge() -> Result<()> {
    let (bridge, table) = (Bridge::new()?, Table::synthetic(3, 100));
    let (server, client) = (bridge.join("server")?, bridge.join("client")?);
    let mut knot = peers::knot(&Setup {
        netns: Some(&server.netns),
        listen: &[(server.v6, 53).into()],
        zone: "cdn.example",
        hosts: &["v.eu.cdn.example".to_owned()],
        table: &table,
    })?;
    knot.start()?;

    let (model, client) = (
        table.model(),
        Client::new((server.v6, 53)).inside(&client.netns),
    );
    for address in table.edges(3, 50) {
        let reply = client.udp(&Query::new("v.eu.cdn.example").ecs(address.into()))?;
        assert_eq!(reply.target(), Some(model.target(address)), "{address}");
    }
    Ok(())
}

/// Runs itself in a second process, which makes a mess and is killed.
#[test]
fn nothing_is_left_after_a_kill() -> Result<()> {
    if std::env::var_os("LAB_VICTIM").is_some() {
        let (link, bpffs) = (Link::new()?, redirector_lab::Bpffs::new()?);
        let sleeper = Process::spawn("sleep", link.server.command("sleep").arg("100"))?;
        let (netns, mount) = (link.server.name(), bpffs.path().display());
        println!(
            "made: /run/netns/{netns} {mount} /proc/{}/cwd",
            sleeper.id()
        );
        nix::sys::signal::raise(Signal::SIGKILL)?;
    }
    let mut victim = Command::new(std::env::current_exe()?);
    victim
        .args(["nothing_is_left_after_a_kill", "--nocapture"])
        .env("LAB_VICTIM", "1");
    let victim = victim.output()?;
    assert_eq!(victim.status.signal(), Some(Signal::SIGKILL as i32));

    let printed = String::from_utf8(victim.stdout)?;
    let made = printed
        .split_once("made: ")
        .context("the victim made nothing")?
        .1;
    made.split_whitespace()
        .try_for_each(|path| wait_until(&format!("{path} to go"), || !Path::new(path).exists()))
}
