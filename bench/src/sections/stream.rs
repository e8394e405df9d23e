//! A one-prefix JSON Patch on an ALTO update stream, against the start-up time on the same table.

use std::time::Instant;

use anyhow::{Context, Result};
use redirector_lab::peers::http::{Call, Server};
use redirector_lab::{Signal, Table, fci};
use serde_json::{Value, json};

use super::control::{self, COMPLETE, FIRST_ANSWER, FIRST_XDP_ANSWER, TOTAL_MEMORY};
use crate::bench::Bench;
use crate::contender::Contender;
use crate::race::{Race, Started};
use crate::report::{Findings, Unit};
use crate::servers::Probe;
use crate::workload::Size;

const PATCH: &str = "One-prefix patch";
const SHARE: &str = "Of the first answer";
const XDP_SHARE: &str = "Of the first XDP answer";
const COMPLETE_SHARE: &str = "Of the complete start-up";
const MEMORY: &str = "Process and maps, streaming";
/// In each round. Their median is the round's value.
const PATCHES: usize = 5;

pub fn run(bench: &Bench) -> Result<Findings> {
    let mut race = Race::new(bench, &[Size::World], &[Contender::Indexed], &[])?;
    race.contenders.retain(|contender| contender.is_ours());
    let mut findings = Findings::default();
    race.each_start(bench, &mut findings, |started, findings| {
        control::record_start(started, findings)?;
        record_patches(bench, started, findings)
    })?;
    findings.grids = vec![
        findings.medians(&[FIRST_ANSWER, FIRST_XDP_ANSWER, COMPLETE]),
        findings.medians(&[PATCH, SHARE, XDP_SHARE, COMPLETE_SHARE]),
        findings.medians(&[TOTAL_MEMORY, MEMORY]),
    ];
    Ok(findings)
}

fn record_patches(bench: &Bench, started: &mut Started, findings: &mut Findings) -> Result<()> {
    let (workload, client) = (started.workload, started.lane.link.client_v4());
    let alto = Server::start(Some(&started.lane.link.server), "127.0.0.1:0")?;
    let mut stream = restart_on_a_stream(started, &alto)?;
    let first = workload.table.routes[0].0.addr();
    Probe::new(&client, first, workload.model.target(first))?.first_answer(|| Ok(()))?;

    // Each patch gives a prefix to the last capability, which wins a tie.
    let labels = workload.table.by_label();
    let target = Table::target("patched");
    let path = format!(
        "/cdni-advertisement/capabilities-with-footprints/{}/footprints/0/footprint-value/-",
        labels.len()
    );
    let routes = workload.table.routes.iter();
    let is_ipv4 = |route: &&(ipnet::IpNet, String)| route.0.addr().is_ipv4();
    let is_on_top = |route: &&(ipnet::IpNet, String)| {
        let inside = |other: &&(ipnet::IpNet, String)| route.0.contains(&other.0);
        workload.table.routes.iter().filter(inside).count() == 1
    };
    let step = routes.len() / (4 * PATCHES);
    let mut times = Vec::new();
    for (prefix, _) in routes
        .step_by(step.max(1))
        .filter(is_ipv4)
        .filter(is_on_top)
        .take(PATCHES)
    {
        let mut probe = Probe::new(&client, prefix.addr(), &target)?;
        let patch = json!([{ "op": "add", "path": path, "value": prefix.to_string() }]);
        bench.settle()?;
        let start = Instant::now();
        send(&mut stream, "json-patch", &patch)?;
        times.push(probe.first_answer(|| Ok(()))? - start);
    }
    times.sort();
    eprintln!("      patches live after {times:.0?}");
    let time = times
        .get(times.len() / 2)
        .context("no IPv4 prefix to patch")?;

    bench.settle()?;
    let maps = started.server.map_bytes()?;
    let process = started.server.process()?.context("no process")?;
    let memory = process.memory("VmRSS")? + maps;
    let startup = started.startup.as_ref().context("no start-up time")?;
    let contender = started.contender;
    let mut record =
        |measure, unit, value| findings.record(&workload.name, measure, contender, unit, value);
    record(PATCH, Unit::Seconds, time.as_secs_f64());
    record(
        SHARE,
        Unit::Share,
        time.div_duration_f64(startup.first_answer),
    );
    for (share, whole) in [
        (XDP_SHARE, startup.first_xdp_answer),
        (COMPLETE_SHARE, startup.complete),
    ] {
        if let Some(whole) = whole {
            record(share, Unit::Share, time.div_duration_f64(whole));
        }
    }
    record(MEMORY, Unit::Bytes, memory as f64);
    Ok(())
}

/// Starts the router again with an ALTO server as its source, and sends the table in full.
fn restart_on_a_stream(started: &mut Started, alto: &Server) -> Result<Call> {
    let directory = json!({ "resources": {
        "fci": { "uri": "/fci", "media-type": "application/alto-cdni+json" },
        "updates": { "uri": "/updates", "media-type": "text/event-stream", "uses": ["fci"] },
    }});
    alto.on("/", move |call| {
        let media_type = ("content-type", "application/alto-directory+json");
        call.reply(200, &[media_type], directory.to_string())
    });
    let updates = alto.calls("/updates");

    let router = started.server.router().context("not ours")?;
    let source = format!("alto = {:?}", alto.url("/"));
    let config = std::fs::read_to_string(router.config_path())?;
    router.configure(&config.replace("file = \"world.json\"", &source))?;
    let process = started.server.process()?.context("no process")?;
    process.end_with(Signal::SIGTERM)?;
    started.server.spawn()?;

    let mut capabilities = started.workload.table.capabilities();
    capabilities.push(fci::redirect(&Table::target("patched")).cidrs(["203.0.113.0/24"]));
    let whole = json!({ "capabilities-with-footprints": Value::from_iter(capabilities) });
    let mut stream = updates.next_stream()?;
    send(
        &mut stream,
        "alto-cdni",
        &json!({ "cdni-advertisement": whole }),
    )?;
    Ok(stream)
}

/// On one line, as a server would send a large table.
fn send(stream: &mut Call, media_type: &str, data: &Value) -> Result<()> {
    stream.write(format!(
        "event: application/{media_type}+json,fci\ndata: {data}\n\n"
    ))
}
