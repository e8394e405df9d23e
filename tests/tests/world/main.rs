//! The router on real data: the registries' delegations and MaxMind's test databases.
//!
//! `REDIRECTOR_DATA` names the folder that holds them.

mod changes;
mod clients;
mod edges;
mod hosts;
mod places;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use ipnet::IpNet;
use redirector_lab::dns::{Client, Query};
use redirector_lab::{Link, Model, Router, Table};
use serde_json::json;

const HOST: &str = "v.cdn.example";
const ADVERTISEMENT: &str = "world.fci.json.gz";
const GEOFEED: &str = "rir-countries.geofeed.csv.gz";

/// The geofeed has the advertisement's prefixes, and is read without the product's code.
static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let table = Table::read_geofeed(&data(GEOFEED)).expect("the world geofeed");
    assert_eq!(table.routes.len(), 243_034);
    table
});
static MODEL: LazyLock<Model> = LazyLock::new(|| TABLE.model());

/// Addresses at the edges of prefixes, each with the model's target and scope. The tests share
/// them, as the model is slow.
static EDGES: LazyLock<Vec<(IpAddr, &str, u8)>> = LazyLock::new(|| {
    let with_answer = |address| {
        let (target, scope) = MODEL.answer(address);
        (address, target, scope)
    };
    TABLE
        .edges(1, 10_100)
        .into_iter()
        .map(with_answer)
        .collect()
});

fn data(name: &str) -> PathBuf {
    let folder = std::env::var_os("REDIRECTOR_DATA")
        .expect("REDIRECTOR_DATA must name the folder that holds world.fci.json.gz");
    PathBuf::from(folder).join(name).canonicalize().expect(name)
}

/// A router in XDP on a link, with one dCDN.
struct World {
    router: Router,
    link: Link,
}

struct Setup {
    mode: &'static str,
    /// The dCDN's document; by default the world's.
    advertisement: Option<String>,
    databases: Vec<PathBuf>,
    /// Each host's name and default.
    hosts: Vec<(String, String)>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            mode: "native",
            advertisement: None,
            databases: Vec::new(),
            hosts: vec![(HOST.into(), Table::DEFAULT_TARGET.into())],
        }
    }
}

impl Setup {
    fn start(self) -> Result<World> {
        let link = Link::new()?;
        let mut router = Router::in_netns(&link.server)?;
        let mut file = data(ADVERTISEMENT);
        if let Some(advertisement) = &self.advertisement {
            file = "own.json".into();
            router.write("own.json", advertisement)?;
        }
        let host =
            |(name, default): &_| format!("[[host]]\nname = '{name}'\ndns-default = '{default}'\n");
        let hosts: String = self.hosts.iter().map(host).collect();
        let (mode, file, databases) = (self.mode, json!(file), json!(self.databases));
        router.configure(&format!(
            "dns.listen = $DNS
             xdp = {{ interfaces = ['eth0'], mode = '{mode}', pin-dir = $PIN_DIR }}
             geo.databases = {databases}
             zone = [{{ name = 'cdn.example', nameservers = ['ns.example'] }}]
             dcdn = [{{ name = 'world', fci = {{ file = {file} }} }}]
             {hosts}"
        ))?;
        router.start()?;
        Ok(World { router, link })
    }
}

/// The subnet that a resolver would send for an address: a /24 or a /56.
fn subnet_of(address: IpAddr) -> IpNet {
    IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 56 }).trunc()
}

/// Gives a function from a host and a subnet to the target and scope that a server answers.
fn asker(client: &Client) -> Result<impl Fn(&str, IpNet) -> Result<(String, u8)> + use<>> {
    let socket = client.udp_socket()?;
    Ok(move |host: &str, subnet| {
        let reply = Client::udp_on(&socket, &Query::new(host).ecs(subnet))?;
        assert_eq!(reply.subnet(), Some(subnet));
        let answer = reply.target().map(str::to_owned).zip(reply.scope());
        answer.with_context(|| format!("no answer for {subnet}: {reply:?}"))
    })
}
