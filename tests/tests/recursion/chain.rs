//! Three routers in namespaces: uCDN, transit CDN and dCDN.

use anyhow::Result;
use redirector_lab::dns::Client;
use redirector_lab::{Authority, Bridge, Host, Router, output};
use serde_json::Value;

use crate::support::*;

struct Chain {
    ucdn: Router,
    transit: Router,
    dcdn: Router,
    user: Host,
    _bridge: Bridge,
}

const LISTEN: &str = "peering = { listen = $PEERING, insecure = true }\n";
const SURROGATE: &str = r#"
    [[surrogate]]
    name = "edge"
    footprints = ["198.18.0.0/16", "192.0.2.0/24"]
    dns-target = "edge.dcdn.example"
    http-target = { host = "edge.dcdn.example", include-redirecting-host = true }
"#;

fn asks(next: &Router, keys: &str) -> String {
    let ri = format!("ri = {{ url = 'http://{}/ri'{keys} }}", next.peering);
    format!("[[dcdn]]\nname = 'down'\ninsecure = true\ntoken-file = 'peer.token'\n{ri}\n")
}

fn downstream(id: &str, rest: &str) -> String {
    format!(
        "provider-id = '{id}'\nrecursion.deadline = '30s'\n{LISTEN}\
         [[ucdn]]\nname = 'up'\ntoken-file = 'peer.token'\nhosts = ['*.example.com']\n\
         fallback = '//back.example.net'\n{rest}"
    )
}

impl Chain {
    /// `last` gives the rest of the dCDN's configuration, from the uCDN.
    fn new(keys: &str, last: impl Fn(&Router) -> String) -> Result<Self> {
        let bridge = Bridge::new()?;
        let router = |label| Router::on_host(&bridge.join(label)?);
        let (ucdn, transit, dcdn) = (router("ucdn")?, router("transit")?, router("dcdn")?);
        let dcdn = start(dcdn, &downstream("AS64498:0", &last(&ucdn)))?;
        let transit = start(transit, &downstream("AS64497:0", &asks(&dcdn, "")))?;
        let rest = format!(
            "xdp = {{ interfaces = ['eth0'], pin-dir = $PIN_DIR }}\n{LISTEN}\
             ucdn = [{{ name = 'up', token-file = 'peer.token' }}]\n{}",
            asks(&transit, keys)
        );
        Ok(Self {
            ucdn: start(ucdn, &ucdn_config(&rest))?,
            transit,
            dcdn,
            user: bridge.join("user")?,
            _bridge: bridge,
        })
    }

    fn resolver(&self) -> Client {
        Client::new(self.ucdn.dns[0]).inside(&self.user.netns)
    }

    fn location(&self) -> Result<String> {
        let mut curl = self.user.netns.command("curl");
        curl.args(["-s", "--noproxy", "*", "-w", "%{redirect_url}", "-H"]);
        output(curl.args([
            format!("Host: {HOST}"),
            format!("http://{}/a.mp4?b", self.ucdn.http),
        ]))
    }
}

#[test]
fn the_last_cdn_answers_by_dns_and_by_http() -> Result<()> {
    let chain = Chain::new(", max-hops = 2", |_| SURROGATE.into())?;
    assert_eq!(
        steer(&chain.resolver(), "198.18.1.0/24")?,
        "edge.dcdn.example/16"
    );
    assert_eq!(
        chain.location()?,
        "http://edge.dcdn.example/www.example.com/a.mp4?b"
    );
    assert_eq!(
        steer(&chain.resolver(), "198.19.1.0/24")?,
        format!("{DEFAULT}/16")
    );

    chain.ucdn.pause()?;
    assert_eq!(
        steer(&chain.resolver(), "198.18.2.0/24")?,
        "edge.dcdn.example/16"
    );
    chain.ucdn.resume()?;
    let mut chain = chain;
    chain.dcdn.stop()?;
    assert_eq!(
        steer(&chain.resolver(), "203.0.113.0/24")?,
        format!("{DEFAULT}/24")
    );
    wait_for_status(&chain.transit, "/0/ri/requests/unreachable", |it| it == 1)
}

#[test]
fn a_dcdn_is_asked_over_mutual_tls() -> Result<()> {
    let authority = Authority::new()?;
    let (ucdn, dcdn) = (Router::on_loopback()?, Router::on_loopback()?);
    (authority.server(&["127.0.0.1"])?).write(dcdn.dir(), "server")?;
    (authority.client("other.example")?).write(ucdn.dir(), "client")?;
    for router in [&ucdn, &dcdn] {
        router.write("ca.pem", authority.pem())?;
    }
    let tls = "tls = { certificate = 'server.pem', key = 'server.key', client-ca = 'ca.pem' }";
    let config = downstream("AS64498:0", SURROGATE)
        .replace("insecure = true", tls)
        .replace(
            "token-file = 'peer.token'",
            "tls.client-name = 'up.example'",
        );
    let dcdn = start(dcdn, &config)?;
    let asked = format!(
        "[[dcdn]]\nname = 'down'\nri.url = 'https://{}/ri'\n\
         tls = {{ ca = 'ca.pem', certificate = 'client.pem', key = 'client.key' }}",
        dcdn.peering
    );
    let ucdn = start(ucdn, &ucdn_config(&asked))?;
    assert!(steer(&ucdn.client(), "198.18.1.0/24")?.starts_with(DEFAULT));
    let names_401 = |error: &Value| error.as_str().is_some_and(|error| error.contains("401"));
    wait_for_status(&ucdn, "/0/ri/error", names_401)?;

    (authority.client("up.example")?).write(ucdn.dir(), "client")?;
    wait_for_target(&ucdn.client(), "198.18.1.0/24", "edge.dcdn.example")
}

#[test]
fn a_loop_gives_502() -> Result<()> {
    let chain = Chain::new("", |ucdn| asks(ucdn, ""))?;
    assert_eq!(
        steer(&chain.resolver(), "198.18.1.0/24")?,
        format!("{DEFAULT}/24")
    );
    assert_eq!(chain.location()?, format!("http://{DEFAULT}/a.mp4?b"));
    for router in [&chain.dcdn, &chain.transit, &chain.ucdn] {
        wait_for_status(router, "/0/ri/requests/error-502", |it| it == 2)?;
    }
    Ok(())
}

#[test]
fn too_many_hops_give_503() -> Result<()> {
    let chain = Chain::new(", max-hops = 1", |_| SURROGATE.into())?;
    assert!(steer(&chain.resolver(), "198.18.1.0/24")?.starts_with(DEFAULT));
    assert_eq!(chain.location()?, format!("http://{DEFAULT}/a.mp4?b"));
    wait_for_status(&chain.ucdn, "/0/ri/requests/error-503", |it| it == 2)?;
    wait_for_status(&chain.transit, "/0/ri/lookups/asked", |it| it == 0)
}
