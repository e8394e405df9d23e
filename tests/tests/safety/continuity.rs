//! No query is lost, and none gets a mixed answer, while tables and agents change.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use redirector_lab::{
    Signal, Table,
    dns::{Client, Query, Reply},
};

use crate::site::*;

const IN_FLIGHT: usize = 16;

/// Two large tables, and the clients at their edges with the answers of each.
struct Tables {
    advertisements: [String; 2],
    probes: Vec<(IpNet, [(String, u8); 2])>,
}

impl Tables {
    fn new() -> Self {
        let tables = [1, 2].map(|seed| Table::synthetic(1, 1500).with_nested(seed, 1500));
        let models = tables.each_ref().map(Table::model);
        let clients = tables.iter().flat_map(|table| table.edges(3, 1000));
        let answers = |client| {
            models
                .each_ref()
                .map(|model| model.answer(client))
                .map(|(target, scope)| (target.to_owned(), scope))
        };
        Self {
            advertisements: tables.each_ref().map(Table::advertisement),
            probes: clients
                .map(|client| (client.into(), answers(client)))
                .collect(),
        }
    }

    fn write(&self, site: &Site, round: usize) -> Result<()> {
        site.router.write("a.json", &self.advertisements[round % 2])
    }

    /// Runs `work` under steady queries over both families, which must see both tables.
    fn under_load(&self, clients: [Client; 2], work: impl FnOnce() -> Result<()>) -> Result<()> {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let stopped = &AtomicBool::new(false);
        // Generic mode passes up one checksum in 65,536. With these ports, no probe has it.
        let [v4, v6] = clients;
        let clients = [v4.source_port(20_004), v6.source_port(20_006)];
        thread::scope(|scope| {
            let stop = Stop(stopped);
            let askers =
                clients.map(|client| scope.spawn(move || self.ask_until(&client, stopped)));
            work()?;
            drop(stop);
            for asker in askers {
                let (asked, only_by) = asker.join().unwrap()?;
                println!("{asked} queries, none lost; right under only one table: {only_by:?}");
                ensure!(
                    only_by.iter().all(|&count| count > 0),
                    "one table never answered"
                );
            }
            Ok(())
        })
    }

    fn ask_until(&self, client: &Client, stopped: &AtomicBool) -> Result<(usize, [usize; 2])> {
        let socket = client.udp_socket()?;
        let (mut asked, mut only_by) = (0, [0; 2]);
        let mut buffer = [0; 1232];
        while !stopped.load(Relaxed) {
            for id in (asked..asked + IN_FLIGHT).map(|n| n % self.probes.len()) {
                socket.send(
                    &Query::new(HOST)
                        .id(id as u16)
                        .ecs(self.probes[id].0)
                        .to_wire(),
                )?;
            }
            for _ in 0..IN_FLIGHT {
                let length = socket.recv(&mut buffer).context("a query was lost")?;
                let reply = Reply::parse(&buffer[..length])?;
                let (subnet, answers) = &self.probes[usize::from(reply.id)];
                let right = answers.each_ref().map(|(target, scope)| {
                    (reply.target(), reply.scope()) == (Some(target), Some(*scope))
                });
                ensure!(
                    right.contains(&true),
                    "{subnet} is {answers:?}, not {reply:?}"
                );
                only_by[usize::from(right[1])] += usize::from(right[0] != right[1]);
            }
            asked += IN_FLIGHT;
            thread::sleep(Duration::from_millis(1));
        }
        Ok((asked, only_by))
    }
}

fn flip(settings: &[&str], flips: usize) -> Result<Site> {
    let (tables, mut site) = (Tables::new(), Site::new(settings)?);
    tables.write(&site, 0)?;
    site.router.start()?;
    tables.under_load(site.clients(), || {
        (1..=flips).try_for_each(|round| {
            tables
                .write(&site, round)
                .and_then(|()| site.router.reload())
        })
    })?;
    Ok(site)
}

#[test]
fn a_hundred_flips_with_the_index() -> Result<()> {
    assert_eq!(flip(&[NATIVE], 100)?.count("userspace", "answered")?, 0);
    Ok(())
}

#[test]
fn a_hundred_flips_with_the_trie_alone() -> Result<()> {
    assert_eq!(
        flip(&[NATIVE, "xdp.lookup = 'trie'"], 100)?.count("userspace", "answered")?,
        0
    );
    Ok(())
}

#[test]
fn flips_in_userspace() -> Result<()> {
    flip(&[USERSPACE], 20).map(drop)
}

/// Each differs from the one before in the program's code or in its maps.
const VARIANTS: [&str; 4] = [
    "",
    "xdp.lookup = 'trie'",
    "dns.cookies = {}\ndns.nsid = 'n'\ndns.rate-limit = { per-second = 10000000 }",
    "xdp.trie-entries = 1000000\nxdp.index-budget = 65536\ndns.deny = ['203.0.113.0/24']",
];

/// `running` gives the id of the router's program.
pub fn restart_ten_times(
    site: &mut Site,
    mode: &str,
    signal: Signal,
    running: impl Fn(&Site) -> Result<Option<u64>>,
) -> Result<()> {
    let tables = Tables::new();
    site.configure(&[mode])?;
    tables.write(site, 0)?;
    site.router.start()?;
    tables.under_load(site.clients(), || {
        for round in 1..=10 {
            let program = running(site)?;
            let status = site.router.end_with(signal)?;
            ensure!(status.success() == (signal == Signal::SIGUSR2), "{status}");
            tables.write(site, round)?;
            site.configure(&[mode, VARIANTS[round % VARIANTS.len()]])?;
            site.router.start()?;
            ensure!(
                ![None, program].contains(&running(site)?),
                "the program was not replaced"
            );
        }
        Ok(())
    })
}

fn restart_attached(mode: &str, signal: Signal) -> Result<()> {
    restart_ten_times(&mut Site::new(&[])?, mode, signal, |site| {
        site.program("eth0")
    })
}

#[test]
fn ten_kills() -> Result<()> {
    restart_attached(NATIVE, Signal::SIGKILL)
}

#[test]
fn ten_upgrades() -> Result<()> {
    restart_attached(NATIVE, Signal::SIGUSR2)
}

#[test]
fn ten_upgrades_in_generic_mode() -> Result<()> {
    restart_attached(GENERIC, Signal::SIGUSR2)
}

#[test]
fn reloads_that_switch_features_lose_nothing() -> Result<()> {
    let (tables, mut site) = (Tables::new(), Site::new(&[NATIVE])?);
    tables.write(&site, 0)?;
    site.router.start()?;
    tables.under_load(site.clients(), || {
        (1..=6).try_for_each(|round| {
            tables.write(&site, round)?;
            site.configure(&[NATIVE, VARIANTS[round % 2 * 2]])?;
            site.router.reload()
        })
    })?;
    assert_eq!(site.count("userspace", "answered")?, 0);
    Ok(())
}

#[test]
fn a_reload_names_a_key_that_needs_a_restart() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    site.configure(&[NATIVE, "dns.threads = 1"])?;
    let output = site.router.try_run(&["reload"])?;
    let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
    assert!(
        printed.contains("dns.threads") && printed.contains("restart"),
        "{printed}"
    );
    site.expect_xdp()
}

#[test]
fn a_second_agent_on_the_same_state_is_refused() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    let program = site.program("eth0")?;
    let second = site.router.try_run(&["serve"])?;
    let error = String::from_utf8(second.stderr)?;
    assert!(
        second.status.code() == Some(1) && error.contains("another agent"),
        "{error}"
    );
    assert_eq!(site.program("eth0")?, program);
    site.router.status()?;
    site.expect_xdp()
}

#[test]
fn unload_detaches_only_what_was_left_answering() -> Result<()> {
    let mut site = Site::start(&[NATIVE])?;
    assert_eq!(site.router.try_run(&["unload"])?.status.code(), Some(1));
    site.router.end_with(Signal::SIGUSR2)?;
    expect_steering(&site.link.client_v4())?;
    site.router.run(&["unload"])?;
    assert_eq!(site.program("eth0")?, None);

    site.router.start()?;
    site.expect_xdp()?;
    site.router.stop()?;
    assert_eq!(site.program("eth0")?, None);
    Ok(())
}

#[test]
fn four_capabilities_are_enough_for_another_user_than_root() -> Result<()> {
    let mut site = Site::new(&[NATIVE, "dns.cookies = {}"])?;
    for _ in 0..2 {
        site.start_by(site.serve_as_nobody(",+bpf,+perfmon,+net_admin,+net_bind_service")?)?;
        site.expect_xdp()?;
        site.router.reload()?;
        assert_eq!(site.link.client_v6().tcp(&steered())?.target(), Some(A));
        site.router.kill()?;
        expect_steering(&site.link.client_v4())?;
    }
    Ok(())
}

#[test]
fn the_control_socket_is_private() -> Result<()> {
    let site = Site::start(&[USERSPACE])?;
    let entries = fs::read_dir(site.router.dir().join("state"))?;
    let mut all = entries.map(|entry| entry.unwrap().metadata().unwrap());
    let socket = all
        .find(|entry| entry.file_type().is_socket())
        .context("no socket")?;
    assert_eq!(socket.permissions().mode() & 0o077, 0);
    Ok(())
}
