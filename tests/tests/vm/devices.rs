//! Bonds, VLANs, bridges and tun: XDP answers what the stack would have delivered, and its reply
//! arrives where the socket's would have.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use redirector_lab::dns::{Client, Query};
use redirector_lab::{Build, Table, wait_for};
use serde_json::Value;

use crate::edge::{self, BACKUP, BACKUP_VLAN, ETHERNET, Igb, LACP, LACP_VLAN, Segment, TUN};
use crate::guest::Guest;

const HOST: &str = "v.cdn.example";
/// How long to wait for a reply that should not come.
const SILENCE: Duration = Duration::from_secs(1);

#[test]
fn on_the_oldest_6_1() -> Result<()> {
    check_devices(Build::OLDEST_6_1, Igb::Backup)
}

#[test]
fn on_the_oldest_6_12() -> Result<()> {
    check_devices(Build::OLDEST_6_12, Igb::Lacp)
}

#[test]
#[ignore = "wide"]
fn on_the_newest_6_1() -> Result<()> {
    check_devices(Build::NEWEST_6_1, Igb::Lacp)
}

#[test]
#[ignore = "wide"]
fn on_the_newest_6_12() -> Result<()> {
    check_devices(Build::NEWEST_6_12, Igb::Backup)
}

#[test]
#[ignore = "wide"]
fn dig_gets_the_world_table_on_the_oldest_6_1() -> Result<()> {
    check_world(Build::OLDEST_6_1)
}

#[test]
#[ignore = "wide"]
fn dig_gets_the_world_table_on_the_oldest_6_12() -> Result<()> {
    check_world(Build::OLDEST_6_12)
}

/// One guest serves for all, as booting is dear.
fn check_devices(build: Build, igb: Igb) -> Result<()> {
    let (start, table) = (Instant::now(), Table::synthetic(1, 200));
    let mut guest = edge::boot(build, igb, table.advertisement().into())?;
    let passed = |guest: &Guest, what: &str| {
        eprintln!("Linux {}: {what} ({:.0?})", guest.release, start.elapsed());
    };
    guest.with_agent("plain.toml", |guest, status| {
        check_modes(&status)?;
        edge::wait_for_members(guest)?;
        xdp_answers(guest, &table, &ETHERNET)?;
        passed(guest, "XDP answers on bonds, their VLANs and bridges");
        the_backup_member_is_left_to_the_stack(guest, &table)?;
        passed(guest, "the backup member is left to the stack");
        a_stripped_tag_is_passed_up(guest, &table, igb)?;
        passed(guest, "a query whose tag igb strips is passed up");
        Ok(())
    })?;
    guest.with_agent("route-check.toml", |guest, status| {
        edge::wait_for_members(guest)?;
        xdp_answers(guest, &table, &ETHERNET)?;
        passed(guest, "XDP answers with the route check");
        userspace_serves_tun(guest, &table, &status)?;
        passed(guest, "userspace serves tun");
        Ok(())
    })
}

fn check_modes(status: &Value) -> Result<()> {
    let interfaces = status["xdp"]["interfaces"].as_array();
    let mode = |name: &str| {
        let found = interfaces?.iter().find(|entry| entry["name"] == name);
        found?["mode"].as_str()
    };
    for name in ["backup", "lacp", "nic4"] {
        ensure!(mode(name) == Some("native"), "{name}: {}", status["xdp"]);
    }
    ensure!(mode("br5") == Some("generic"), "{}", status["xdp"]);
    Ok(())
}

fn xdp_answers(guest: &mut Guest, table: &Table, segments: &[Segment]) -> Result<()> {
    settle(guest, table, segments)?;
    guest.paused(|guest| segments.iter().try_for_each(|on| ask(guest, table, *on)))
}

/// Waits for the agent to hear of a change.
fn settle(guest: &mut Guest, table: &Table, segments: &[Segment]) -> Result<()> {
    for segment in segments {
        wait_for(&format!("XDP to answer on {}", segment.device), || {
            segment.reach(guest)?;
            guest.paused(|guest| ask_within(guest, table, *segment, SILENCE))
        })?;
    }
    Ok(())
}

fn userspace_serves_tun(guest: &mut Guest, table: &Table, status: &Value) -> Result<()> {
    let warnings = status["warnings"].as_array().context("no warnings")?;
    let says_so = |warning: &Value| {
        let warning = warning.to_string();
        warning.contains("tun0") && warning.contains("Ethernet")
    };
    ensure!(warnings.iter().any(says_so), "{warnings:?}");
    let shown = guest.run("ip link show tun0")?;
    ensure!(!shown.contains("xdp"), "{shown}");
    TUN.reach(guest)?;
    ask(guest, table, TUN)
}

fn the_backup_member_is_left_to_the_stack(guest: &mut Guest, table: &Table) -> Result<()> {
    let activate =
        |end: &str, member: &str| format!("{end} link set backup type bond active_slave {member}");
    for (active, backup) in [(1, 0), (0, 1)] {
        guest.run(&activate("ip", &format!("nic{active}")))?;
        guest.run(&activate("far", &format!("far{active}")))?;
        xdp_answers(guest, table, &[BACKUP, BACKUP_VLAN])?;

        // The switch now sends to the member that stands by. The bond would send a reply by the
        // other, which the switch ignores, so it takes the counter to show that there was none.
        let before = guest.count("other-link")?;
        guest.run(&activate("far", &format!("far{backup}")))?;
        for segment in [BACKUP, BACKUP_VLAN] {
            for client in segment.clients(guest) {
                expect_silence(client).with_context(|| format!("on nic{backup}"))?;
            }
        }
        let counted = guest.count("other-link")? - before;
        ensure!(counted >= 4, "XDP saw {counted} of 4 on nic{backup}");
    }
    guest.run(&activate("far", "far0")).map(drop)
}

fn a_stripped_tag_is_passed_up(guest: &mut Guest, table: &Table, igb: Igb) -> Result<()> {
    let [bond, vlan] = igb.segments();
    edge::strip_tags(guest, igb, "on")?;
    wait_for("the agent to hear of the offload", || {
        vlan.reach(guest)?;
        ask_within(guest, table, vlan, SILENCE)
    })?;
    let before = guest.count("hidden-tag")?;
    ask(guest, table, vlan)?;
    let counted = guest.count("hidden-tag")? - before;
    ensure!(counted == 2 * QUERIES as u64, "{counted} were passed up");
    ask(guest, table, bond)?;
    let (warnings, [cable, _]) = (guest.status()?["warnings"].to_string(), igb.cables());
    let remedy = format!("ethtool -K nic{cable} rxvlan off");
    ensure!(warnings.contains(&remedy), "{warnings}");

    edge::strip_tags(guest, igb, "off")?;
    xdp_answers(guest, table, &[bond, vlan])
}

/// For each family. Each is from another port, so that both members of an 802.3ad bond get some.
const QUERIES: usize = 16;

fn ask(guest: &Guest, table: &Table, segment: Segment) -> Result<()> {
    ask_within(guest, table, segment, Duration::from_secs(30))
}

fn ask_within(guest: &Guest, table: &Table, segment: Segment, limit: Duration) -> Result<()> {
    let model = table.model();
    for client in segment.clients(guest).map(|client| client.timeout(limit)) {
        for subnet in subnets(table, QUERIES) {
            let reply = client.udp(&Query::new(HOST).ecs(subnet));
            let reply = reply.with_context(|| format!("{} on {segment:?}", client.server()))?;
            let answer = reply.target().zip(reply.scope());
            ensure!(answer == Some(model.answer(subnet.addr())), "{reply:?}");
        }
    }
    Ok(())
}

fn expect_silence(client: Client) -> Result<()> {
    let query = Query::new(HOST).to_wire();
    let reply = client.timeout(SILENCE).udp_raw(&query)?;
    ensure!(reply.is_none(), "a reply came: {reply:02x?}");
    Ok(())
}

/// Whole addresses at the edges of the table's prefixes.
fn subnets(table: &Table, count: usize) -> Vec<IpNet> {
    let edges = table.edges(1, count).into_iter();
    edges.take(count).map(IpNet::from).collect()
}

fn check_world(build: Build) -> Result<()> {
    let data = env::var_os("REDIRECTOR_DATA").map(PathBuf::from);
    let data = data.context("REDIRECTOR_DATA must name the folder with world.fci.json.gz")?;
    // The geofeed has the advertisement's prefixes, and is read without the product's code.
    let table = Table::read_geofeed(&data.join("rir-countries.geofeed.csv.gz"))?;
    let (model, subnets) = (table.model(), subnets(&table, 100));
    let queries = subnets.iter().map(|net| format!("{HOST} +subnet={net} "));
    let queries: String = queries.collect();

    let advertisement = fs::read(data.join("world.fci.json.gz"))?;
    let mut guest = edge::boot(build, Igb::Backup, advertisement)?;
    guest.with_agent("plain.toml", |guest, status| {
        check_modes(&status)?;
        edge::wait_for_members(guest)?;
        for segment in [BACKUP, BACKUP_VLAN, LACP, LACP_VLAN] {
            segment.reach(guest)?;
            for client in segment.clients(guest) {
                let printed = guest.paused(|_| client.dig(&queries))?;
                let replies: Vec<_> = printed.split("Got answer").skip(1).collect();
                ensure!(replies.len() == subnets.len(), "{segment:?}: {printed}");
                for (reply, subnet) in replies.iter().zip(&subnets) {
                    let (target, scope) = model.answer(subnet.addr());
                    let right = [format!("\t{target}.\n"), format!(" {subnet}/{scope}\n")];
                    let is_right = right.iter().all(|part| reply.contains(part));
                    ensure!(is_right, "{segment:?}: not {right:?}: {reply}");
                }
            }
            let (release, device) = (&guest.release, segment.device);
            eprintln!("Linux {release}: dig gets the world table from XDP on {device}");
        }
        Ok(())
    })
}
