//! Under PREEMPT_RT one packet can interrupt another on its CPU, so they may share no state.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use redirector_lab::dns::{Client, Query};
use redirector_lab::{Build, Table};

use crate::agent;
use crate::guest::{GUEST, Guest, Plan, addresses};

/// Far fewer than a ring holds, so no query is lost to a full one.
const IN_FLIGHT: usize = 32;

#[test]
fn two_interfaces_at_once_give_no_corrupt_reply() -> Result<()> {
    flood(Build::REALTIME_6_1, 50_000)
}

#[test]
#[ignore = "wide"]
fn nor_do_half_a_million_queries_on_6_1() -> Result<()> {
    flood(Build::REALTIME_6_1, 500_000)
}

#[test]
#[ignore = "wide"]
fn nor_do_half_a_million_queries_on_6_18() -> Result<()> {
    flood(Build::REALTIME_6_18, 500_000)
}

fn flood(build: Build, queries: usize) -> Result<()> {
    let table = Table::synthetic(1, 200);
    let mut plan = Plan {
        taps: 2,
        ..Plan::new(build)
    };
    // The families differ too, so that no part of one's state suits the other.
    let ([v4, _], [_, v6]) = (addresses(0, GUEST), addresses(1, GUEST));
    let lines = format!(
        "dns.listen = ['{v4}:53', '[{v6}]:53']
         xdp = {{ interfaces = ['eth0', 'eth1'], mode = 'native' }}"
    );
    // Hosts' counters are added to in another way here, which the verifier must see.
    let config = agent::config(Table::DEFAULT_TARGET, &lines);
    plan.file(
        "rt.toml",
        config.replace("dns-default", "metrics = true, dns-default"),
    );
    plan.file("advertisement", table.advertisement());
    let mut guest = Guest::boot(&plan)?;
    guest.run("grep PREEMPT_RT /proc/version")?;

    guest.with_agent("rt.toml", |guest, _| {
        let_eth1_interrupt_eth0(guest)?;
        let start = Instant::now();
        let clients = [(1, guest.client(&v4)), (2, guest.client(&v6))];
        guest.paused(|_| {
            thread::scope(|scope| {
                let asking = clients.each_ref().map(|(seed, client)| {
                    scope.spawn(|| keep_asking(client, &table, *seed, queries / 2))
                });
                let mut outcomes = asking.into_iter().map(|thread| thread.join());
                outcomes.try_for_each(|outcome| outcome.expect("a client panicked"))
            })
        })?;
        let (release, elapsed) = (&guest.release, start.elapsed());
        eprintln!("Linux {release}: {queries} right replies from XDP ({elapsed:.0?})");
        Ok(())
    })
}

/// The guest has one CPU. Threads of equal priority would take turns on it.
fn let_eth1_interrupt_eth0(guest: &mut Guest) -> Result<()> {
    guest.run("echo 1 | tee /sys/class/net/eth?/threaded")?;
    let thread = "$(grep -l ^napi/eth1- /proc/[0-9]*/comm | cut -d / -f 3)";
    guest.run(&format!(
        "set -- {thread} && [ $# != 0 ] && for id; do chrt --fifo --pid 40 $id; done"
    ))?;
    Ok(())
}

/// Each reply must be, to the byte, the one that its query got alone.
fn keep_asking(client: &Client, table: &Table, seed: u64, count: usize) -> Result<()> {
    let socket = client
        .clone()
        .timeout(Duration::from_secs(30))
        .udp_socket()?;
    let exchanges = exchanges(&socket, table, seed)?;
    let with_id =
        |wire: &[u8], number: usize| [&(number as u16).to_be_bytes(), &wire[2..]].concat();
    let mut buffer = [0; 1500];
    for number in 0..count + IN_FLIGHT {
        if let Some(due) = number.checked_sub(IN_FLIGHT) {
            // The stack drops a reply whose headers or checksum are corrupt.
            let length = socket.recv(&mut buffer);
            let reply = &buffer[..length.with_context(|| format!("no reply {due}"))?];
            let right = with_id(&exchanges[due % exchanges.len()].1, due);
            ensure!(
                reply == right,
                "reply {due} is {reply:02x?}, not {right:02x?}"
            );
        }
        if number < count {
            socket.send(&with_id(&exchanges[number % exchanges.len()].0, number))?;
        }
    }
    Ok(())
}

/// Queries of many lengths, each with its reply, which agrees with the model.
fn exchanges(socket: &UdpSocket, table: &Table, seed: u64) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let model = table.model();
    let exchange = |(number, address): (usize, _)| {
        let name = format!("{}.w.cdn.example", seed.to_string().repeat(1 + number % 60));
        let query = Query::new(&name).ecs(IpNet::from(address));
        let reply = Client::udp_on(socket, &query)?;
        let answer = reply.target().zip(reply.scope());
        ensure!(answer == Some(model.answer(address)), "{reply:?}");
        Ok((query.to_wire(), reply.wire))
    };
    let addresses = table.edges(seed, 100).into_iter();
    addresses.enumerate().map(exchange).collect()
}
