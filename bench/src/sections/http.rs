//! HTTP redirects on one core, against nginx with `geo` and `return 302`.
//!
//! wrk is a proxy that names each client in X-Forwarded-For. Both servers have one thread, no access
//! log, and connections that stay open. A second host has CORS on, with the same headers in both.

use std::fmt::Write as _;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use redirector_lab::{Link, Process, Router, Table, address_in, fci, output, scratch_dir, xdp};
use serde_json::json;

use crate::bench::Bench;
use crate::contender::Contender::{self, Nginx, Userspace};
use crate::cores::Usage;
use crate::report::{Findings, Grid, Ratio, Spread, Unit, thousands};
use crate::testbed::Lane;
use crate::workload::{HOST, Size, Workload};

const PATH: &str = "/vod/1/movie.mp4?start=10";
const CORS_HOST: &str = "cors.cdn.example";
const ORIGIN: &str = "https://player.example";
const CLIENTS: usize = 100_000;
const CHECKED: usize = 2000;
const CONNECTIONS: &str = "64";
/// The servers differ by less than two rounds do, so this section takes more of them, and shorter.
const ROUNDS_FOR_ONE: u32 = 12;

/// Where wrk runs, and the names of what is measured so.
struct Placement {
    title: &'static str,
    shares_core: bool,
    cors: bool,
    rate: &'static str,
    busy: &'static str,
}

/// On a core of its own, wrk is slower than either server. On theirs, what they save is its gain.
const PLACEMENTS: [Placement; 3] = [
    Placement {
        title: "a second core",
        shares_core: false,
        cors: false,
        rate: "redirects",
        busy: "server's core",
    },
    Placement {
        title: "the server's core",
        shares_core: true,
        cors: false,
        rate: "redirects, one core for both",
        busy: "the core of both",
    },
    Placement {
        title: "the server's core, with CORS",
        shares_core: true,
        cors: true,
        rate: "redirects with CORS, one core for both",
        busy: "the core of both, with CORS",
    },
];

/// The header lines that every request has.
fn fixed_lines(cors: bool) -> String {
    match cors {
        true => format!("Host: {CORS_HOST}\r\nOrigin: {ORIGIN}\r\n"),
        false => format!("Host: {HOST}\r\n"),
    }
}

pub fn run(bench: &Bench) -> Result<Findings> {
    let workload = bench.workload(Size::World)?;
    let routes = &workload.table.routes;
    let mut rng = Rng::with_seed(1);
    let client = |_| address_in(routes[rng.usize(..routes.len())].0, &mut rng);
    let clients: Vec<_> = (0..CLIENTS).map(client).collect();
    let dir = scratch_dir()?;
    let script = |cors| dir.path().join(format!("cors-{cors}.lua"));
    for cors in [false, true] {
        fs::write(script(cors), wrk_script(&clients, cors))?;
    }

    let lane = &bench.testbed.new_lane()?;
    // Nothing here is sent by XDP_TX, and a program would have veth copy every packet.
    xdp::detach(&lane.link.client, &lane.client.interface)?;
    let [ours, theirs] = [80, 81].map(|port| SocketAddr::from((Link::SERVER_V4, port)));
    let _router = start_router(bench, lane, workload, ours)?;
    let mut nginx = start_nginx(bench, lane, workload, theirs, dir.path())?;
    nginx.wait_ready(|| check(lane, workload, theirs, &clients[..1], false))?;
    for address in [ours, theirs] {
        for cors in [false, true] {
            check(lane, workload, address, &clients[..CHECKED], cors)?;
        }
    }
    lane.server.pin(bench.testbed.core)?;

    let mut findings = Findings::default();
    let mut servers = [(Userspace, ours), (Nginx, theirs)];
    for round in 1..=ROUNDS_FOR_ONE * (bench.options.rounds() - 1) + 1 {
        // Neither always has the first turn.
        servers.reverse();
        for placement in &PLACEMENTS {
            for (contender, address) in servers {
                bench.settle()?;
                let (rate, busy) = wrk(bench, lane, placement, &script(placement.cors), address)?;
                eprintln!(
                    "    round {round}, {}, wrk on {}: {} a second",
                    title(contender),
                    placement.title,
                    thousands(rate)
                );
                let table = &workload.name;
                findings.record(table, placement.rate, contender, Unit::PerSecond, rate);
                findings.record(table, placement.busy, contender, Unit::Share, busy);
            }
        }
    }
    findings.grids.push(grid(&findings, &workload.name));
    Ok(findings)
}

fn title(contender: Contender) -> &'static str {
    if contender == Nginx {
        "nginx"
    } else {
        "redirector"
    }
}

/// A program in the server's namespace that sees one core from its start.
fn on_one_core(bench: &Bench, lane: &Lane, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = lane.link.server.command("taskset");
    command
        .args(["-c", &bench.testbed.core.to_string()])
        .arg(program);
    command
}

fn start_router(
    bench: &Bench,
    lane: &Lane,
    workload: &Workload,
    address: SocketAddr,
) -> Result<Router> {
    let mut router = Router::in_netns(&lane.link.server)?;
    router.http = address;
    router.binary.clone_from(&bench.options.binary);
    let capabilities = workload
        .table
        .by_label()
        .into_iter()
        .map(|(label, prefixes)| {
            let target = json!({ "host": Table::target(label) });
            fci::withdrawal()
                .with("http-target", target)
                .cidrs(prefixes)
        });
    router.write("world.json", fci::advertisement(capabilities))?;
    router.configure(&format!(
        r#"http.listen = $HTTP
           http.proxies = {{ addresses = ["{0}"], protocol = "x-forwarded-for" }}
           host = [
               {{ name = "{HOST}", http-default = "http://{1}" }},
               {{ name = "{CORS_HOST}", http-default = "http://{1}", cors.origins = ["{ORIGIN}"] }},
           ]
           dcdn = [{{ name = "world", fci.file = "world.json" }}]"#,
        Link::CLIENT_V4,
        Table::DEFAULT_TARGET
    ))?;
    let mut serve = match &bench.options.binary {
        Some(binary) => on_one_core(bench, lane, binary),
        None => on_one_core(bench, lane, redirector_lab::binary()?),
    };
    router.spawn_command(serve.args(["serve", "-c"]).arg(router.config_path()))?;
    router.wait_ready()?;
    Ok(router)
}

fn start_nginx(
    bench: &Bench,
    lane: &Lane,
    workload: &Workload,
    address: SocketAddr,
    dir: &Path,
) -> Result<Process> {
    let mut table = String::new();
    for (prefix, label) in &workload.table.routes {
        writeln!(table, "{prefix} {};", Table::target(label))?;
    }
    let config = format!(
        "daemon off; master_process off; pid nginx.pid;
         events {{}}
         http {{
             access_log off;
             server_tokens off;
             keepalive_requests 1000000000;
             geo $target {{ proxy {}; default {};\n{table}}}
             server {{
                 listen {address};
                 server_name {HOST};
                 return 302 $scheme://$target$request_uri;
             }}
             map $http_origin $allowed {{ {ORIGIN} $http_origin; }}
             server {{
                 listen {address};
                 server_name {CORS_HOST};
                 add_header Vary Origin;
                 add_header Access-Control-Allow-Origin $allowed;
                 return 302 $scheme://$target$request_uri;
             }}
         }}",
        Link::CLIENT_V4,
        Table::DEFAULT_TARGET
    );
    fs::write(dir.join("nginx.conf"), config)?;
    let mut nginx = on_one_core(bench, lane, "nginx");
    Process::spawn(
        "nginx",
        nginx
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(dir),
    )
}

/// Fails unless the server gives these clients the model's targets, and CORS headers if asked.
fn check(
    lane: &Lane,
    workload: &Workload,
    address: SocketAddr,
    clients: &[IpAddr],
    cors: bool,
) -> Result<()> {
    let fixed = fixed_lines(cors);
    let granted = [
        "vary: origin".into(),
        format!("access-control-allow-origin: {ORIGIN}"),
    ];
    let stream = lane.client.enter(|| Ok(TcpStream::connect(address)?))?;
    let mut lines = BufReader::new(&stream).lines().map_while(Result::ok);
    for &client in clients {
        let request = format!("HEAD {PATH} HTTP/1.1\r\n{fixed}X-Forwarded-For: {client}\r\n\r\n");
        (&stream).write_all(request.as_bytes())?;
        let head: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
        let expected = format!("location: http://{}{PATH}", workload.model.target(client));
        for expected in granted.iter().filter(|_| cors).chain([&expected]) {
            ensure!(
                head.iter().any(|line| line.eq_ignore_ascii_case(expected)),
                "{address} should give {client} {expected}, but gave {head:?}"
            );
        }
    }
    Ok(())
}

fn wrk_script(clients: &[IpAddr], cors: bool) -> String {
    let fixed = fixed_lines(cors).escape_default().to_string();
    let clients: String = clients.iter().map(|client| format!("{client}\n")).collect();
    format!(
        r#"local requests, at = {{}}, 0
           for client in ([[{clients}]]):gmatch("%S+") do
             requests[#requests + 1] =
               "GET {PATH} HTTP/1.1\r\n{fixed}X-Forwarded-For: " .. client .. "\r\n\r\n"
           end
           function request() at = at % #requests + 1; return requests[at] end"#
    )
}

/// Returns redirects a second, and how busy the server's core was.
fn wrk(
    bench: &Bench,
    lane: &Lane,
    placement: &Placement,
    script: &Path,
    address: SocketAddr,
) -> Result<(f64, f64)> {
    let core = match placement.shares_core {
        true => bench.testbed.core,
        false => bench.testbed.spare_core,
    };
    // Each end of the link works on the core of the program that it receives for.
    lane.client.pin(core)?;
    // wrk counts in whole seconds.
    let seconds = (2 * bench.options.duration()).as_secs().max(1);
    let mut wrk = lane.link.client.command("taskset");
    wrk.args(["-c", &core.to_string(), "wrk", "-t1", "-c", CONNECTIONS])
        .args([
            format!("-d{seconds}"),
            format!("http://{address}"),
            "-s".into(),
        ])
        .arg(script);
    let usage = Usage::now(bench.testbed.core)?;
    let printed = output(&mut wrk)?;
    let busy = usage.busy_since()?;
    let has_errors = printed.contains("Socket errors") || printed.contains("Non-2xx");
    let rate = printed.split_once("Requests/sec:").filter(|_| !has_errors);
    let rate = rate.and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    Ok((
        rate.with_context(|| format!("wrk printed:\n{printed}"))?,
        busy,
    ))
}

fn grid(findings: &Findings, table: &str) -> Grid {
    let mut grid = Grid::new(&[
        "wrk on",
        "Server",
        "Redirects a second",
        "× nginx",
        "Its core was busy",
    ]);
    let rows = PLACEMENTS
        .iter()
        .flat_map(|placement| [(placement, Userspace), (placement, Nginx)]);
    for (placement, contender) in rows {
        let median = |measure, unit: Unit| {
            let spread = Spread::of(findings.rounds(table, measure, contender).to_vec());
            spread
                .map(|spread| unit.show(spread.median))
                .unwrap_or_default()
        };
        let rates = [contender, Nginx].map(|of| findings.turns(table, placement.rate, of));
        let times = Ratio::of(rates[0], rates[1]);
        grid.row([
            placement.title.to_owned(),
            title(contender).to_owned(),
            median(placement.rate, Unit::PerSecond),
            times.map(|times| times.show(2)).unwrap_or_default(),
            median(placement.busy, Unit::Share),
        ]);
    }
    grid
}
