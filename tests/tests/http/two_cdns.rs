//! `examples/two-cdns`: two routers as uCDN and dCDN, in namespaces.

use std::fs;

use anyhow::{Result, ensure};
use redirector_lab::dns::{Client, Query};
use redirector_lab::{Bridge, Host, Router, output, wait_for, workspace};

use crate::support::{curl_command, nginx};

const HOST: &str = "video.ucdn.example";
const PATH: &str = "/vod/1/movie%20one.mp4?start=10";
const WITHDRAWN: &str = "198.51.100.0/24";

fn start_router(host: &Host, config: &str) -> Result<Router> {
    let example = workspace().join("examples/two-cdns");
    let mut router = Router::on_host(host)?;
    router.write("example.token", fs::read(example.join("example.token"))?)?;
    // With polls an hour apart, only the stream can bring a change in time.
    let text = fs::read_to_string(example.join(config))?;
    router.configure(&text.replace("/alto/directory\"", "/alto/directory\", interval = '1h'"))?;
    router.run(&["check"])?;
    router.start()?;
    Ok(router)
}

#[test]
fn a_client_is_delegated_and_sent_back_and_a_withdrawal_reaches_xdp() -> Result<()> {
    let bridge = Bridge::new()?;
    let (upstream, downstream) = (bridge.join("ucdn")?, bridge.join("dcdn")?);
    let (cache, edge, client) = (
        bridge.join("cache")?,
        bridge.join("edge")?,
        bridge.join("client")?,
    );
    let serve = |host: &Host, name: &str| {
        nginx(
            Some(&host.netns),
            (host.v4, 80).into(),
            &format!("return 200 '{name} $request_uri';"),
        )
    };
    let (surrogate, _edge) = (serve(&cache, "surrogate")?, serve(&edge, "edge")?);
    let ucdn = start_router(&upstream, "ucdn.toml")?;
    let dcdn = start_router(&downstream, "dcdn.toml")?;

    let wait_for_journey = |expected: &[String]| {
        let mut curl = curl_command(Some(&client.netns));
        for (name, host) in [
            (HOST, &upstream),
            ("fallback.ucdn.example", &upstream),
            ("router.dcdn.example", &downstream),
            ("edge.ucdn.example.net", &edge),
        ] {
            curl.args(["--resolve", &format!("{name}:80:{}", host.v4)]);
        }
        curl.args(["-L", "--max-redirs", "3", &format!("http://{HOST}{PATH}")]);
        wait_for("curl's journey", || {
            let printed = output(&mut curl)?;
            let locations = printed
                .lines()
                .filter_map(|line| line.strip_prefix("location: "));
            ensure!(
                locations.chain(printed.lines().last()).eq(expected),
                "{printed}"
            );
            Ok(())
        })
    };
    let ask = |server: &Host, name: &str, subnet: &str| {
        let client = Client::new((server.v4, 53)).inside(&client.netns);
        let reply = client.udp(&Query::new(name).subnet(subnet))?;
        anyhow::Ok(
            reply
                .answers
                .first()
                .map(|record| record.data.clone())
                .unwrap_or_default(),
        )
    };
    let ask_xdp = |subnet: &str| {
        ucdn.pause()?;
        let answer = ask(&upstream, HOST, subnet);
        ucdn.resume()?;
        answer
    };
    let at_dcdn = format!("http://router.dcdn.example/partner/{HOST}{PATH}");
    let delegated = [
        at_dcdn.clone(),
        format!("http://{}/{HOST}{PATH}", cache.v4),
        format!("surrogate /{HOST}{PATH}"),
    ];
    wait_for_journey(&delegated)?;
    assert_eq!(ask_xdp(WITHDRAWN)?, "partner.dcdn.example");
    assert_eq!(
        ask(&downstream, "partner.dcdn.example", WITHDRAWN)?,
        cache.v4.to_string()
    );

    let config = fs::read_to_string(dcdn.config_path())?;
    dcdn.configure(&config.replace(&format!("\"{WITHDRAWN}\", "), ""))?;
    dcdn.reload()?;
    wait_for("the withdrawal", || {
        ensure!(ask_xdp(WITHDRAWN)? == "edge.ucdn.example.net");
        Ok(())
    })?;
    assert_eq!(ask_xdp("192.0.2.0/24")?, "partner.dcdn.example");

    drop(surrogate);
    wait_for_journey(&[
        at_dcdn,
        format!("http://fallback.ucdn.example{PATH}"),
        format!("http://edge.ucdn.example.net{PATH}"),
        format!("edge {PATH}"),
    ])?;
    let back = ask(&downstream, "partner.dcdn.example", "192.0.2.0/24")?;
    assert_eq!(back, "fallback.ucdn.example");
    assert_eq!(
        ask(&upstream, &back, "192.0.2.0/24")?,
        "edge.ucdn.example.net"
    );

    let _surrogate = serve(&cache, "surrogate")?;
    wait_for_journey(&delegated)
}
