//! Choosing among dCDNs: weights, health, drains, capacity, modes and limits.

mod capacity;
mod eligibility;
mod geo;
mod health;
mod shares;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::{Client, Query};
use redirector_lab::peers::http::{Reply, Server};
use redirector_lab::{Link, Netns, Router, fci, wait_for};
use serde_json::Value;

const HOST: &str = "v.cdn.example";
const DEFAULT: &str = "d.example";
/// The usual footprint, and a client in it.
const FOOTPRINT: &str = "198.18.0.0/16";
const CLIENT: &str = "198.18.1.0/24";

/// A router in native XDP that steers [`HOST`] and `other.cdn.example`.
struct Site {
    router: Router,
    link: Link,
}

impl Site {
    fn new() -> Result<Self> {
        let link = Link::new()?;
        let router = Router::in_netns(&link.server)?;
        Ok(Self { router, link })
    }

    /// Writes the file of the dCDN with this name.
    fn advertise(
        &self,
        dcdn: &str,
        capabilities: impl IntoIterator<Item = fci::Capability>,
    ) -> Result<()> {
        self.router
            .write(&format!("{dcdn}.json"), fci::advertisement(capabilities))
    }

    /// Writes the configuration: `top` and the shared part, then each dCDN by its name and keys.
    fn configure(&self, top: &str, dcdns: &[(&str, &str)]) -> Result<()> {
        let table = |(name, keys): &_| {
            format!("[[dcdn]]\nname = '{name}'\nfci.file = '{name}.json'\n{keys}\n")
        };
        let dcdns: String = dcdns.iter().map(table).collect();
        self.router.configure(&format!(
            "dns.listen = $DNS
             xdp = {{ interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }}
             zone = [{{ name = 'cdn.example', nameservers = ['ns.example'] }}]
             {top}
             [[host]]
             name = '{HOST}'
             dns-default = '{DEFAULT}'
             [[host]]
             name = 'other.cdn.example'
             dns-default = '{DEFAULT}'
             {dcdns}"
        ))
    }

    fn start(&mut self, dcdns: &[(&str, &str)]) -> Result<()> {
        self.configure("", dcdns)?;
        self.router.start()
    }

    /// The target and scope for a subnet, as `target/scope`. XDP must have given them.
    fn ask(&self, subnet: &str) -> Result<String> {
        self.ask_for(HOST, subnet)
    }

    fn ask_for(&self, host: &str, subnet: &str) -> Result<String> {
        let before = self.router.counter("xdp", "answered")?;
        let reply = self
            .link
            .client_v4()
            .udp(&Query::new(host).subnet(subnet))?;
        assert_eq!(self.router.counter("xdp", "answered")?, before + 1);
        let (target, scope) = reply.target().zip(reply.scope()).context("no answer")?;
        Ok(format!("{target}/{scope}"))
    }

    fn wait_for_answer(&self, subnet: &str, expected: &str) -> Result<()> {
        wait_for(expected, || {
            let answer = self.ask(subnet)?;
            ensure!(answer == expected, "the answer is {answer}");
            Ok(())
        })
    }

    /// Each target's percentage of this many answers, with the agent stopped.
    fn split(&self, subnet: &str, queries: u32) -> Result<BTreeMap<String, f64>> {
        let (socket, query) = (
            self.link.client_v4().udp_socket()?,
            Query::new(HOST).subnet(subnet),
        );
        let mut counts = BTreeMap::<_, u32>::new();
        self.router.pause()?;
        for _ in 0..queries {
            let reply = Client::udp_on(&socket, &query)?;
            *counts
                .entry(reply.target().context("no answer")?.to_owned())
                .or_default() += 1;
        }
        self.router.resume()?;
        let percent = |(target, count)| (target, 100.0 * f64::from(count) / f64::from(queries));
        Ok(counts.into_iter().map(percent).collect())
    }

    /// A dCDN's object in `status`.
    fn dcdn(&self, name: &str) -> Result<Value> {
        named(&self.router.status()?["dcdns"], name)
    }

    /// Waits for a value, at a JSON pointer, in a dCDN's status.
    fn wait_for_status(&self, name: &str, pointer: &str, expected: impl Into<Value>) -> Result<()> {
        let expected = expected.into();
        wait_for(&format!("{pointer} to be {expected}"), || {
            let status = self.dcdn(name)?;
            ensure!(
                status.pointer(pointer).unwrap_or(&Value::Null) == &expected,
                "{status}"
            );
            Ok(())
        })
    }

    fn warnings(&self) -> Result<String> {
        Ok(self.router.status()?["warnings"].to_string())
    }

    /// What `explain` says of a dCDN for a DNS client.
    fn reason(&self, dcdn: &str, host: &str, address: &str) -> Result<String> {
        let verdict = named(
            &self.router.json(&["explain", host, address])?["dns"]["dcdns"],
            dcdn,
        )?;
        Ok(verdict["reason"].as_str().context("no reason")?.to_owned())
    }
}

fn named(list: &Value, name: &str) -> Result<Value> {
    let found = list
        .as_array()
        .into_iter()
        .flatten()
        .find(|item| item["name"] == name);
    found
        .cloned()
        .with_context(|| format!("no {name} in {list}"))
}

/// A target for [`FOOTPRINT`].
fn offer(target: &str) -> fci::Capability {
    fci::redirect(target).cidrs([FOOTPRINT])
}

#[track_caller]
fn assert_split(split: &BTreeMap<String, f64>, expected: &[(&str, f64)]) {
    let near = |(target, percent): &(&str, f64)| {
        split
            .get(*target)
            .is_some_and(|got| (got - percent).abs() < 2.0)
    };
    assert!(
        split.len() == expected.len() && expected.iter().all(near),
        "{split:?}"
    );
    println!("{split:?}");
}

/// A web server that answers 200 until told otherwise.
fn web_server(netns: &Netns, address: &str) -> Result<Server> {
    let server = Server::start(Some(netns), address)?;
    server.say(Reply::new(""));
    Ok(server)
}
