//! A router with a private authority and a token, and ways to see what it does.

use std::ops::{Deref, DerefMut};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    Authority, Router, dns::Query, fci, free_port, peers::http::Server, wait_for,
};
use serde_json::Value;

pub const TOKEN: &str = "open-sesame";
pub const DEFAULT: &str = "default.example";
/// The footprint of [`offer`], and a client in it.
pub const BLOCK: &str = "198.18.0.0/16";
pub const CLIENT: &str = "198.18.1.0/24";

pub struct Site {
    router: Router,
    pub authority: Authority,
}

/// An advertisement that sends [`BLOCK`] to a target.
pub fn offer(target: &str) -> String {
    fci::advertisement([fci::redirect(target).cidrs([BLOCK])])
}

/// A `[[dcdn]]` that trusts the site's authority and has its token.
pub fn dcdn(name: &str, fci: &str) -> String {
    format!(
        "[[dcdn]]\nname = '{name}'\nfci = {{ {fci} }}\ntoken-file = 'token'\ntls.ca = 'ca.pem'\n"
    )
}

impl Site {
    pub fn new() -> Result<Self> {
        let (router, authority) = (Router::on_loopback()?, Authority::new()?);
        router.write("ca.pem", authority.pem())?;
        router.write("token", TOKEN)?;
        Ok(Self { router, authority })
    }

    pub fn peer(&self) -> Result<Server> {
        let peer = Server::start(None, ("127.0.0.1", free_port()?))?;
        peer.present(&self.authority.server(&["127.0.0.1"])?)?;
        Ok(peer)
    }

    /// Writes a configuration with one steered host, followed by `rest`.
    pub fn set_up(&self, rest: &str) -> Result<()> {
        self.configure(&format!(
            "dns.listen = $DNS\n\
             zone = [{{ name = 'cdn.example', nameservers = ['ns.example'] }}]\n\
             host = [{{ name = 'v.cdn.example', dns-default = '{DEFAULT}' }}]\n{rest}"
        ))
    }

    pub fn serve(&mut self, rest: &str) -> Result<()> {
        self.set_up(rest)?;
        self.start()
    }

    pub fn target(&self, subnet: &str) -> Result<String> {
        let query = Query::new("v.cdn.example").subnet(subnet);
        let reply = self.client().udp(&query)?;
        Ok(reply.target().context("no answer")?.to_owned())
    }

    pub fn wait_for_target(&self, subnet: &str, wanted: &str) -> Result<()> {
        wait_for(&format!("{subnet} to get {wanted}"), || {
            let target = self.target(subnet)?;
            ensure!(target == wanted, "it gets {target}");
            Ok(())
        })
    }

    /// What `status` says of a dCDN's source.
    pub fn source(&self, name: &str) -> Result<Value> {
        let status = self.status()?;
        let mut dcdns = status["dcdns"].as_array().context("no dcdns")?.iter();
        let dcdn = dcdns.find(|dcdn| dcdn["name"] == name);
        Ok(dcdn.context("no such dCDN")?["source"].clone())
    }

    pub fn wait_for_error(&self, name: &str, part: &str) -> Result<()> {
        wait_for(&format!("an error with {part:?}"), || {
            let error = &self.source(name)?["error"];
            ensure!(error.as_str().is_some_and(|e| e.contains(part)), "{error}");
            Ok(())
        })
    }

    pub fn wait_for_no_error(&self, name: &str) -> Result<()> {
        wait_for("the error to go", || {
            let source = self.source(name)?;
            ensure!(
                source["error"].is_null() && source["version"].is_string(),
                "{source}"
            );
            Ok(())
        })
    }

    /// Waits until a dCDN's record holds this text, as storing follows going live.
    pub fn wait_until_stored(&self, name: &str, part: &str) -> Result<()> {
        let path = self
            .dir()
            .join(format!("state/advertisements/{name}.record"));
        wait_for("the record", || {
            let record = std::fs::read_to_string(&path)?;
            ensure!(record.contains(part), "{record}");
            Ok(())
        })
    }

    pub fn generation(&self) -> Result<u64> {
        let generation = self.status()?["table"]["generation"].as_u64();
        generation.context("no generation")
    }

    /// The standard error of a command that must fail.
    pub fn refusal(&self, arguments: &[&str]) -> Result<String> {
        let output = self.try_run(arguments)?;
        ensure!(output.status.code() == Some(1), "{output:?}");
        Ok(String::from_utf8(output.stderr)?)
    }
}

impl Deref for Site {
    type Target = Router;

    fn deref(&self) -> &Router {
        &self.router
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Router {
        &mut self.router
    }
}
