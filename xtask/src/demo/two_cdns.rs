//! Two routers as upstream and downstream CDN: a delegation, a withdrawal and a fallback.

use std::fs;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::{Client, Query};
use redirector_lab::peers::http::{Reply, Server};
use redirector_lab::{Bridge, Host, Router, output, wait_for, workspace};

use super::HOST;

const PATH: &str = "/vod/1/movie.mp4?start=10";
/// What the dCDN stops covering.
const WITHDRAWN: &str = "198.51.100.0/24";

pub fn play() -> Result<()> {
    println!("\nStarting two routers on examples/two-cdns: a uCDN, and a dCDN with one surrogate.");
    let bridge = Bridge::new()?;
    // The example's addresses follow from this order.
    let [upstream, downstream, cache, edge, client] =
        ["ucdn", "dcdn", "cache", "edge", "client"].map(|label| bridge.join(label));
    let (upstream, downstream, cache, edge, client) =
        (upstream?, downstream?, cache?, edge?, client?);
    let surrogate = web_server(&cache, "the dCDN's surrogate")?;
    let _edge = web_server(&edge, "the uCDN's own edge")?;
    let mut ucdn = start_router(&upstream, "ucdn.toml")?;
    let mut dcdn = start_router(&downstream, "dcdn.toml")?;

    let curl = || {
        let mut curl = client.netns.command("curl");
        curl.args(["-sSiL", "--noproxy", "*", "--max-time", "5"]);
        for (name, host) in [
            (HOST, &upstream),
            ("fallback.ucdn.example", &upstream),
            ("router.dcdn.example", &downstream),
            ("edge.ucdn.example.net", &edge),
        ] {
            curl.args(["--resolve", &format!("{name}:80:{}", host.v4)]);
        }
        output(curl.arg(format!("http://{HOST}{PATH}")))
    };
    let show_curl = |reaching: &str| -> Result<()> {
        let printed = wait_for(&format!("curl to reach {reaching}"), || {
            let printed = curl()?;
            ensure!(printed.contains(reaching), "curl printed:\n{printed}");
            Ok(printed)
        })?;
        println!("$ curl -L 'http://{HOST}{PATH}'");
        for location in printed
            .lines()
            .filter_map(|line| line.strip_prefix("location: "))
        {
            println!("  302 {location}");
        }
        println!("  200 {}", printed.lines().last().unwrap_or_default());
        Ok(())
    };
    println!("The dCDN fetches the uCDN's hosts, and the uCDN subscribes to its advertisement.\n");
    show_curl("surrogate")?;

    let resolver = Client::new((upstream.v4, 53)).inside(&client.netns);
    let target = || -> Result<_> {
        let reply = resolver.udp(&Query::new(HOST).subnet(WITHDRAWN))?;
        Ok(reply.target().context("no answer")?.to_owned())
    };
    let show_dig = || -> Result<_> {
        ucdn.pause()?;
        let target = target()?;
        ucdn.resume()?;
        println!("$ dig @{} {HOST} +subnet={WITHDRAWN}", upstream.v4);
        println!("  CNAME {target}, from XDP with the agent frozen");
        Ok(target)
    };
    println!();
    let before = show_dig()?;
    println!("\nThe dCDN withdraws {WITHDRAWN}, and the uCDN hears of it through the ALTO stream.");
    let config = fs::read_to_string(dcdn.config_path())?;
    dcdn.configure(&config.replace(&format!("\"{WITHDRAWN}\", "), ""))?;
    dcdn.reload()?;
    wait_for("the withdrawal", || {
        ensure!(target()? != before, "the answer is still {before}");
        Ok(())
    })?;
    show_dig()?;

    println!(
        "\nThe surrogate dies. The dCDN's health check notices, and it sends the client back."
    );
    drop(surrogate);
    show_curl("own edge")?;
    ucdn.stop()?;
    dcdn.stop()
}

fn start_router(host: &Host, config: &str) -> Result<Router> {
    let example = workspace().join("examples/two-cdns");
    let mut router = Router::on_host(host)?;
    router.write("example.token", fs::read(example.join("example.token"))?)?;
    router.configure(&fs::read_to_string(example.join(config))?)?;
    router.start()?;
    Ok(router)
}

/// Answers every request with its own name and the path, until it is dropped.
fn web_server(host: &Host, name: &'static str) -> Result<Server> {
    let server = Server::start(Some(&host.netns), (host.v4, 80))?;
    server.script(move |request| {
        let target = request.head.split(' ').nth(1).unwrap_or_default();
        Reply::new(format!("{name} serves {target}"))
    });
    Ok(server)
}
