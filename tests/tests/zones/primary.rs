//! BIND or Knot as the primary of `cdn.example`, at the client's end of a link.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    Link, Process, Router, Signal,
    dns::{Client, Query, rtype},
    output, wait_for,
};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Bind,
    Knot,
}

pub struct Site {
    pub router: Router,
    pub primary: Option<Process>,
    pub link: Link,
    /// The SOA's refresh, retry and expire.
    pub timers: &'static str,
    pub notifies: bool,
    kind: Kind,
}

pub fn new_key(name: &str, algorithm: &str) -> Result<String> {
    output(Command::new("/usr/sbin/tsig-keygen").args(["-a", algorithm, name]))
}

impl Site {
    /// Both sides have the key. By these timers, only a NOTIFY brings a change.
    pub fn new(kind: Kind) -> Result<Self> {
        let link = Link::new()?;
        let site = Self {
            router: Router::in_netns(&link.server)?,
            primary: None,
            link,
            timers: "1d 1d 1w",
            notifies: true,
            kind,
        };
        let key = new_key("transfer", "hmac-sha256")?;
        site.router.write("transfer.key", &key)?;
        site.router.write("primary/key", &key)?;
        site.configure(", tsig-file = 'transfer.key'", "video")?;
        Ok(site)
    }

    pub fn configure(&self, key: &str, host: &str) -> Result<()> {
        self.router.configure(&format!(
            "dns.listen = $DNS
             admin.listen = $ADMIN
             xdp = {{ interfaces = ['eth0'], mode = 'native', pin-dir = $PIN_DIR }}
             zone = [{{ name = 'cdn.example', primary = {{ addresses = ['{}:53']{key} }} }}]
             host = [{{ name = '{host}.cdn.example', dns-default = 'd.example' }}]",
            Link::CLIENT_V4
        ))
    }

    /// Returns once the primary, which is started if need be, serves this serial.
    pub fn publish(&mut self, serial: u32, records: &str) -> Result<()> {
        let head = format!(
            "$TTL 60\n@ SOA ns.example. h {serial} {} 60\n@ NS ns.example.",
            self.timers
        );
        self.router
            .write("primary/zone", format!("{head}\n{records}\n"))?;
        match &self.primary {
            Some(primary) => primary.signal(Signal::SIGHUP)?,
            None => self.primary = Some(self.start_primary()?),
        }
        let client = self.primary_client();
        let primary = self.primary.as_mut().context("it was just started")?;
        primary.wait_ready(|| has_serial(&client, serial))
    }

    pub fn primary_client(&self) -> Client {
        Client::new((Link::CLIENT_V4, 53)).inside(&self.link.client)
    }

    pub fn wait_for_serial(&self, serial: u32) -> Result<()> {
        wait_for("the transfer", || has_serial(&self.router.client(), serial))
    }

    fn start_primary(&self) -> Result<Process> {
        let dir = self.router.dir().join("primary");
        let (path, own, router) = (dir.display(), Link::CLIENT_V4, Link::SERVER_V4);
        let key = fs::read_to_string(dir.join("key"))?;
        let secret = key.split('"').nth(3).context("no secret")?;
        let (program, flags, config) = match self.kind {
            Kind::Bind => {
                let notify = if self.notifies { "explicit" } else { "no" };
                let config = format!(
                    r#"{key}
options {{
  directory "{path}"; pid-file none; session-keyfile none; listen-on {{ {own}; }}; listen-on-v6 {{ none; }};
  recursion no; dnssec-validation no; notify {notify}; notify-delay 0; check-names primary ignore;
}};
controls {{ }};
zone "cdn.example" {{
  type primary; file "zone"; allow-transfer {{ key transfer; }}; also-notify {{ {router} key transfer; }};
}};
"#
                );
                ("/usr/sbin/named", &["-g", "-d3", "-n1"][..], config)
            }
            Kind::Knot => {
                let notify = if self.notifies { "notify: router" } else { "" };
                let config = format!(
                    r#"server:
  rundir: "{path}"
  listen: {own}@53
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: "{path}"
key:
  - id: transfer
    algorithm: hmac-sha256
    secret: {secret}
remote:
  - id: router
    address: {router}
    key: transfer
acl:
  - id: signed
    key: transfer
    action: transfer
zone:
  - domain: cdn.example
    file: "{path}/zone"
    journal-content: none
    acl: signed
    {notify}
"#
                );
                ("/usr/sbin/knotd", &[][..], config)
            }
        };
        self.router.write("primary/config", config)?;
        let mut command = self.link.client.command(program);
        Process::spawn(
            program,
            command.args(flags).arg("-c").arg(dir.join("config")),
        )
    }
}

pub fn has_serial(client: &Client, serial: u32) -> Result<()> {
    let reply = client.udp(&Query::new("cdn.example").qtype(rtype::SOA))?;
    let found = reply.target().and_then(|soa| soa.split(' ').nth(2));
    ensure!(found == Some(&serial.to_string()), "{reply:?}");
    Ok(())
}

/// Waits for a standing warning with this text.
pub fn expect_warning(router: &Router, text: &str) -> Result<()> {
    wait_for(text, || {
        let warnings = router.status()?["warnings"].to_string();
        ensure!(warnings.contains(text), "{warnings}");
        Ok(())
    })
}

pub fn expect_no_warning(router: &Router) -> Result<()> {
    wait_for("the warnings to go", || {
        let warnings = &router.status()?["warnings"];
        ensure!(warnings.as_array().is_some_and(Vec::is_empty), "{warnings}");
        Ok(())
    })
}
