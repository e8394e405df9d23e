//! Sampled queries, in `tail` and as dnstap.

use std::{
    fs,
    io::{Read, Write},
    os::unix::net::UnixListener,
    process::Command,
};

use anyhow::{Result, ensure};
use redirector_lab::{
    Process, Signal,
    dns::{Client, Query},
    output, wait_for, wait_until,
};
use serde_json::{Value, json};

use crate::site::*;

const TO_FILE: &str = "dns.query-log = { sample = 1, dnstap-file = 'log' }";
const TO_SOCKET: &str = "dns.query-log = { sample = 1, dnstap-socket = 'socket' }";
pub const DROPPED: &str = "redirector_query_log_dropped_total";

pub fn dnstap_read(site: &Site, file: &str, options: &[&str]) -> Result<String> {
    output(
        Command::new("dnstap-read")
            .args(options)
            .arg(site.router.dir().join(file)),
    )
}

/// Waits until a file holds this many messages, and returns their lines.
fn logged(site: &Site, file: &str, count: usize) -> Result<String> {
    wait_for("the samples", || {
        let lines = dnstap_read(site, file, &[])?;
        ensure!(lines.lines().count() == count, "{lines}");
        Ok(lines)
    })
}

#[test]
fn tail_shows_what_xdp_answers_and_drops() -> Result<()> {
    let site = Site::start(&[NATIVE, "dns.deny = ['203.0.113.0/24']"])?;
    let json = Process::spawn(
        "tail",
        &mut site.router.command(&["tail", "--sample", "1", "--json"])?,
    )?;
    let text = Process::spawn(
        "tail",
        &mut site.router.command(&["tail", "--sample", "1"])?,
    )?;
    wait_until("both readers", || {
        expect_steering(&site.link.client_v4()).unwrap();
        json.log().contains(HOST) && text.log().contains(HOST)
    })?;
    site.link
        .client_at("203.0.113.9")?
        .udp_socket()?
        .send(&steered().to_wire())?;
    site.link
        .client_v6()
        .tcp(&Query::new("\x1b[2J\n.cdn.example"))?;

    for expected in [
        json!({"path": "xdp", "server": "192.0.2.53:53", "name": HOST, "type": "A", "subnet": "198.18.1.0/24",
               "scope": 17, "outcome": "answered", "rcode": "NOERROR", "answers": [A], "dcdn": "a"}),
        json!({"path": "xdp", "name": HOST, "outcome": "denied", "rcode": null}),
        json!({"path": "userspace", "transport": "tcp", "outcome": "nxdomain"}),
    ] {
        let matches = |entry: Value| {
            expected
                .as_object()
                .unwrap()
                .iter()
                .all(|(key, value)| entry[key] == *value)
        };
        wait_until(&expected.to_string(), || {
            json.log()
                .lines()
                .filter_map(|line| line.parse().ok())
                .any(matches)
        })?;
    }
    text.wait_for_log(&format!(
        "{HOST} A answered {A} subnet=198.18.1.0/24 scope=17 dcdn=a"
    ))?;
    text.wait_for_log(r"\027[2J\010.cdn.example A nxdomain")
}

#[test]
fn dnstap_read_reads_the_file_across_kills_restarts_and_rotation() -> Result<()> {
    let mut site = Site::start(&[NATIVE, TO_FILE])?;
    expect_steering(&site.link.client_v4())?;
    site.link.client_v6().tcp(&Query::new("nope.cdn.example"))?;
    let lines = logged(&site, "log", 2)?;
    for expected in [
        " AR 192.0.2.2:",
        " <- 192.0.2.53:53 UDP ",
        " v.eu.cdn.example/IN/A",
        " <- 2001:db8::53:53 TCP ",
    ] {
        assert!(lines.contains(expected), "{lines}");
    }
    assert!(dnstap_read(&site, "log", &["-p"])?.contains(&format!("CNAME\t{A}.")));

    for (signal, count) in [(Signal::SIGKILL, 3), (Signal::SIGTERM, 4)] {
        site.router.end_with(signal)?;
        site.router.start()?;
        expect_steering(&site.link.client_v6())?;
        logged(&site, "log", count)?;
    }
    fs::rename(
        site.router.dir().join("log"),
        site.router.dir().join("log.1"),
    )?;
    expect_steering(&site.link.client_v4())?;
    logged(&site, "log", 1)?;
    logged(&site, "log.1", 4).map(drop)
}

#[test]
fn one_query_in_the_sample_is_logged() -> Result<()> {
    for mode in [NATIVE, USERSPACE] {
        let mut site = Site::start(&[mode, &TO_FILE.replace("sample = 1", "sample = 10")])?;
        let socket = site.link.client_v4().udp_socket()?;
        (0..4000).try_for_each(|_| Client::udp_on(&socket, &steered()).map(drop))?;
        site.router.stop()?;
        let count = dnstap_read(&site, "log", &[])?.lines().count();
        assert!((300..=500).contains(&count), "{count}");
    }
    Ok(())
}

#[test]
fn masking_leaves_only_the_networks() -> Result<()> {
    let site = Site::start(&[
        NATIVE,
        "dns.cookies = {}",
        &TO_FILE.replace(" }", ", mask-clients = true }"),
    ])?;
    site.link.client_at("198.18.1.77")?.udp(
        &Query::new(HOST)
            .subnet("198.18.2.88/32")
            .cookie(*b"resolver"),
    )?;
    site.link
        .client_at("2001:db8:a:77::1")?
        .tcp(&Query::new(HOST).subnet("2001:db8:b:8800::/56"))?;
    logged(&site, "log", 2)?;
    let printed = dnstap_read(&site, "log", &["-p"])?;
    for expected in [
        "198.18.1.0:0",
        "198.18.2.0/32",
        "2001:db8:a:::0",
        "2001:db8:b::/56",
        &"0".repeat(48),
    ] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
    Ok(())
}

#[test]
fn a_collector_that_starts_late_gets_the_stream_by_socket() -> Result<()> {
    let mut site = Site::start(&[NATIVE, TO_SOCKET])?;
    site.router.wait_for_log("cannot write the query log")?;
    let mut command = Command::new("fstrm_capture");
    command.args([
        "-ddddd",
        "-t",
        "protobuf:dnstap.Dnstap",
        "-u",
        "socket",
        "-w",
        "log",
    ]);
    let mut capture = Process::spawn("fstrm_capture", command.current_dir(site.router.dir()))?;
    capture.wait_for_log("FSTRM_CONTROL_START")?;
    expect_steering(&site.link.client_v4())?;
    site.router.stop()?;
    capture.wait_for_log("FSTRM_CONTROL_FINISH")?;
    capture.end_with(Signal::SIGTERM)?;
    assert!(logged(&site, "log", 1)?.contains(HOST));
    Ok(())
}

#[test]
fn a_reader_that_stalls_costs_samples_and_no_answer() -> Result<()> {
    let mut site = Site::new(&[USERSPACE, TO_SOCKET, "admin.listen = $ADMIN"])?;
    let listener = UnixListener::bind(site.router.dir().join("socket"))?;
    site.router.start()?;
    let (mut reader, _) = listener.accept()?;
    // ACCEPT is READY with another type.
    let mut frame = [0; 42];
    reader.read_exact(&mut frame)?;
    frame[11] = 1;
    reader.write_all(&frame)?;

    let socket = site.link.client_v4().udp_socket()?;
    for _ in 0..15_000 {
        assert_eq!(Client::udp_on(&socket, &steered())?.target(), Some(A));
    }
    wait_until("drops to be counted", || site.metric(DROPPED).unwrap() > 0)?;
    site.router.stop()
}
