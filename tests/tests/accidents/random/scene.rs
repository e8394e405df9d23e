//! A router in native XDP with three dCDNs, and the one server that plays all of its peers.

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    Link, Router, Tmpfs,
    dns::{Client, Query},
    output,
    peers::http::{Reply, Server},
    wait_for,
};
use serde_json::Value;

use super::model::{
    Advertisement, BLOCKS, DCDNS, Dcdn, FILE, Geofeed, Model, PULLED, PUSHED, block, target,
};
use crate::site::{DEFAULT, TOKEN};

const HOST: &str = "v.cdn.example";

pub struct Scene {
    pub router: Router,
    pub model: Model,
    pub rng: fastrand::Rng,
    /// While it is locked, no peer and no target answers.
    pub peers: Arc<Mutex<Peers>>,
    pub disk: Tmpfs,
    link: Link,
    _server: Server,
}

#[derive(Default)]
pub struct Peers {
    pub advertisement: String,
    pub usage: u64,
    pub dead: Vec<String>,
}

impl Scene {
    pub fn start(seed: u64) -> Result<Self> {
        let (link, mut rng) = (Link::new()?, fastrand::Rng::with_seed(seed));
        let router = Router::in_netns(&link.server)?;
        let dcdns = DCDNS.map(|_| Dcdn {
            advertisement: Advertisement::random(&mut rng),
            ..Dcdn::default()
        });
        let peers = Arc::new(Mutex::new(Peers {
            advertisement: dcdns[PULLED].advertisement.text(PULLED),
            ..Peers::default()
        }));
        let geo = Geofeed::random(&mut rng);
        router.write("file.json", dcdns[FILE].advertisement.text(FILE))?;
        router.write("feed.csv", geo.text())?;
        router.write("token", TOKEN)?;
        let mut scene = Self {
            disk: Tmpfs::at(&router.dir().join("state"), 1 << 20)?,
            _server: serve(&link, &peers)?,
            model: Model {
                dcdns,
                geo,
                overloaded: false,
            },
            router,
            rng,
            peers,
            link,
        };
        scene.configure("")?;
        scene.router.start()?;
        let pushed = scene.model.dcdns[PUSHED].advertisement.text(PUSHED);
        ensure!(scene.push(&pushed)? == 200);
        scene.wait_for_status("the first poll", |status| {
            status["dcdns"][PULLED]["source"]["version"].is_string()
        })?;
        scene.settle()?;
        Ok(scene)
    }

    /// The timeouts outlast a restart, during which the peers are silent.
    pub fn configure(&self, first_line: &str) -> Result<()> {
        let health = "health = { interval = 0.1, timeout = 120, fall = 2 }\ninsecure = true";
        let peer = format!("http://{}", Link::CLIENT_V4);
        self.router.configure(&format!(
            "{first_line}
             state-dir = 'state'
             dns.listen = $DNS
             xdp = {{ interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }}
             peering = {{ listen = $PEERING, insecure = true }}
             geo.databases = ['feed.csv']
             zone = [{{ name = 'cdn.example', nameservers = ['ns.example'] }}]
             host = [{{ name = '{HOST}', dns-default = '{DEFAULT}' }}]
             [[dcdn]]
             name = 'file'
             priority = 1
             fci.file = 'file.json'
             telemetry = [{{ url = '{peer}/usage', interval = 0.02, timeout = 120, max-age = 600 }}]
             {health}
             [[dcdn]]
             name = 'pulled'
             priority = 2
             fci = {{ url = '{peer}/fci', interval = 0.1, timeout = 120 }}
             guard = {{ max-loss = 100, max-gain = 1e9 }}
             {health}
             [[dcdn]]
             name = 'pushed'
             priority = 3
             fci.push = true
             token-file = 'token'
             {health}"
        ))
    }

    /// Returns the response's status.
    pub fn push(&self, body: &str) -> Result<u16> {
        let mut curl = self.link.client.command("curl");
        curl.args("-qsS --noproxy * -m 60 -o /dev/null -w %{http_code}".split(' '));
        curl.args(["--oauth2-bearer", TOKEN, "--data-raw", body]);
        let url = format!("http://{}/fci/pushed", self.router.peering);
        Ok(output(curl.arg(url))?.parse()?)
    }

    pub fn wait_for_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        wait_for(what, || {
            let status = self.router.status()?;
            ensure!(holds(&status), "{status}");
            Ok(())
        })
    }

    /// Waits until the router has seen the health and the usage that the model has.
    pub fn settle(&self) -> Result<()> {
        let keep = if self.model.overloaded { 0 } else { 100 };
        self.wait_for_status("health and capacity", |status| {
            let agrees = |(index, dcdn): (usize, &Dcdn)| {
                let health = &status["dcdns"][index]["health"];
                let dead = dcdn.dead.iter().filter(|&&dead| dead).count();
                health["down"] == dead && health["up"] == 2 - dead
            };
            self.model.dcdns.iter().enumerate().all(agrees)
                && status["dcdns"][FILE]["capacity"]["keep-percent"] == keep
        })
    }

    /// Compares userspace, and then XDP alone.
    pub fn compare(&self) -> Result<()> {
        self.compare_with(&self.router.client())
            .context("userspace")?;
        self.router.pause()?;
        self.compare_xdp()?;
        self.router.resume()
    }

    /// The agent must be stopped or gone.
    pub fn compare_xdp(&self) -> Result<()> {
        self.compare_with(&self.link.client_v4()).context("XDP")
    }

    fn compare_with(&self, client: &Client) -> Result<()> {
        let socket = client.udp_socket()?;
        let ask = |number| {
            let reply = Client::udp_on(&socket, &Query::new(HOST).subnet(&block(number)))?;
            Ok(reply.target().context("no answer")?.to_owned())
        };
        let answers: Vec<_> = (0..BLOCKS).map(ask).collect::<Result<_>>()?;
        let expected = self.model.answers();
        ensure!(answers == expected, "{answers:?}, and not {expected:?}");
        Ok(())
    }
}

fn serve(link: &Link, peers: &Arc<Mutex<Peers>>) -> Result<Server> {
    for address in (0..DCDNS.len()).flat_map(|dcdn| [target(dcdn, 0), target(dcdn, 1)]) {
        (link.client).ip(&format!("address add {address}/24 dev eth0"))?;
    }
    let server = Server::start(Some(&link.client), "0.0.0.0:80")?;
    let peers = Arc::clone(peers);
    server.script(move |request| {
        let peers = peers.lock().unwrap();
        let is_dead = |dead: &String| request.header("host") == Some(dead);
        match &*request.path {
            "/fci" => Reply::new(&peers.advertisement),
            "/usage" => Reply::new(format!(r#"{{"sessions": {}}}"#, peers.usage)),
            _ if peers.dead.iter().any(is_dead) => Reply::new("").status(503),
            _ => Reply::new(""),
        }
    });
    Ok(server)
}
