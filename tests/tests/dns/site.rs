//! A router on a link, with one zone and one dCDN.
#![allow(dead_code, reason = "the dns and safety tests each use a part")]

use std::{io::Write, net::TcpStream, process::Command, time::Duration};

use anyhow::{Context, Result};
use redirector_lab::{
    Link, Router, Table, binary,
    dns::{Client, Query, Reply},
    fci, output,
};

pub const HOST: &str = "v.eu.cdn.example";
/// The target for 198.18.0.0/16 and 2001:db8:a::/48.
pub const A: &str = "a.dcdn.example";
/// The target for 198.18.200.0/24 and 2001:db8:a:b00::/56.
pub const B: &str = "b.dcdn.example";
pub const DEFAULT: &str = Table::DEFAULT_TARGET;

pub const NATIVE: &str = "xdp.interfaces = ['eth0']\nxdp.mode = 'native'\n";
pub const GENERIC: &str = "xdp.interfaces = ['eth0']\nxdp.mode = 'generic'\n";
pub const AUTO: &str = "xdp.interfaces = ['eth0']\n";
pub const USERSPACE: &str = "";

/// How long to wait for a reply that must not come.
pub const SILENCE: Duration = Duration::from_millis(300);

const ZONE: &str = r#"$TTL 1h
@ SOA ns hostmaster 7 2h 1h 2w 5m
  NS ns
ns A 192.0.2.53
"#;

pub struct Site {
    pub router: Router,
    pub link: Link,
}

impl Site {
    /// `settings` are dotted keys, which further `[[host]]` and `[[zone]]` tables may follow.
    pub fn new(settings: &[&str]) -> Result<Self> {
        let link = Link::new()?;
        if !settings.contains(&NATIVE) {
            // As from a wire. In generic mode, some queries with an unfinished checksum go up.
            link.client.sh("ethtool -K eth0 tx off")?;
        }
        let site = Self {
            router: Router::in_netns(&link.server)?,
            link,
        };
        prepare(&site.router, settings)?;
        Ok(site)
    }

    pub fn start(settings: &[&str]) -> Result<Self> {
        let mut site = Self::new(settings)?;
        site.router.start()?;
        Ok(site)
    }

    pub fn configure(&self, settings: &[&str]) -> Result<()> {
        configure(&self.router, settings)
    }

    /// Writes the zone file with these records after those of the apex.
    pub fn write_zone(&self, records: &str) -> Result<()> {
        self.router.write("cdn.zone", format!("{ZONE}{records}"))
    }

    pub fn clients(&self) -> [Client; 2] {
        [self.link.client_v4(), self.link.client_v6()]
    }

    /// Runs `work` while the agent is stopped, so that only XDP can answer.
    pub fn paused<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.router.pause()?;
        let outcome = work();
        self.router.resume()?;
        outcome
    }

    /// Checks that XDP steers, over both families.
    pub fn expect_xdp(&self) -> Result<()> {
        self.paused(|| self.clients().iter().try_for_each(expect_steering))
    }

    /// A counter of `status`; one that is left out is 0.
    pub fn count(&self, path: &str, outcome: &str) -> Result<u64> {
        Ok(self.router.status()?["counters"][path][outcome]
            .as_u64()
            .unwrap_or(0))
    }

    /// The agent's command line, behind a program that sets its limits or privileges.
    pub fn serve_under(&self, wrapper: &[&str]) -> Result<Command> {
        // The build folder may be closed to other users.
        let copy = self.router.dir().join("redirector");
        if !copy.exists() {
            output(Command::new("cp").arg(binary()?).arg(&copy))?;
        }
        let mut command = self.link.server.command(wrapper[0]);
        command
            .args(&wrapper[1..])
            .arg(copy)
            .args(["serve", "-c"])
            .arg(self.router.config_path());
        Ok(command)
    }

    /// The agent's command line as the user nobody, who gets its folders and these capabilities.
    pub fn serve_as_nobody(&self, capabilities: &str) -> Result<Command> {
        let pin_dir = self.router.pin_dir().context("no bpffs")?;
        std::fs::create_dir_all(&pin_dir)?;
        output(
            Command::new("chown")
                .arg("65534")
                .arg(self.router.dir())
                .arg(pin_dir),
        )?;
        let sets = ["inh-caps", "ambient-caps", "bounding-set"]
            .map(|set| format!("--{set}=-all{capabilities}"));
        self.serve_under(&[
            "setpriv",
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
            &sets[0],
            &sets[1],
            &sets[2],
        ])
    }

    /// Runs a command line as the agent, and returns once start-up is complete.
    pub fn start_by(&mut self, mut command: Command) -> Result<()> {
        self.router.spawn_command(&mut command)?;
        self.router.wait_ready()
    }

    /// The id of the XDP program on an interface.
    pub fn program(&self, interface: &str) -> Result<Option<u64>> {
        let shown: serde_json::Value =
            serde_json::from_str(&self.link.server.ip(&format!("-j link show {interface}"))?)?;
        Ok(shown[0]["xdp"]["prog"]["id"].as_u64())
    }

    /// The value of a sample of `/metrics`, which needs `admin.listen = $ADMIN`.
    pub fn metric(&self, sample: &str) -> Result<u64> {
        let mut stream = self
            .link
            .server
            .enter(|| Ok(TcpStream::connect(self.router.admin)?))?;
        write!(
            stream,
            "GET /metrics HTTP/1.0\r\nHost: {}\r\n\r\n",
            self.router.admin
        )?;
        let page = std::io::read_to_string(stream)?;
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(sample)?.strip_prefix(' '));
        Ok(value
            .with_context(|| format!("no {sample} in {page}"))?
            .parse()?)
    }
}

/// Writes a router's files.
pub fn prepare(router: &Router, settings: &[&str]) -> Result<()> {
    router.write("cdn.zone", ZONE)?;
    router.write("a.json", advertisement(A, B))?;
    configure(router, settings)
}

pub fn configure(router: &Router, settings: &[&str]) -> Result<()> {
    router.configure(&format!(
        "dns.listen = $DNS\nxdp.pin-dir = $PIN_DIR\n{}\n\
         [[zone]]\nname = 'cdn.example'\nfile = 'cdn.zone'\n\
         [[host]]\nname = '{HOST}'\ndns-default = '{DEFAULT}'\n\
         [[dcdn]]\nname = 'a'\nfci = {{ file = 'a.json' }}\n",
        settings.join("\n")
    ))
}

pub fn advertisement(wide: &str, nested: &str) -> String {
    fci::advertisement([
        fci::redirect(wide).cidrs(["198.18.0.0/16", "2001:db8:a::/48"]),
        fci::redirect(nested).cidrs(["198.18.200.0/24", "2001:db8:a:b00::/56"]),
    ])
}

/// A query that [`A`] answers, with scope 17.
pub fn steered() -> Query {
    Query::new(HOST).subnet("198.18.1.0/24")
}

pub fn expect_steering(client: &Client) -> Result<()> {
    let reply = client.udp(&steered())?;
    anyhow::ensure!(
        (reply.target(), reply.scope()) == (Some(A), Some(17)),
        "{reply:?}"
    );
    Ok(())
}

/// One way to the router.
pub struct Way<'a> {
    pub site: &'a Site,
    pub client: Client,
    pub tcp: bool,
}

impl Way<'_> {
    pub fn ask(&self, query: &Query) -> Result<Reply> {
        if self.tcp {
            self.client.tcp(query)
        } else {
            self.client.udp(query)
        }
    }

    /// The same way, from whichever of the two sources is of its family.
    pub fn at(&self, ipv4: &str, ipv6: &str) -> Result<Self> {
        let source = if self.client.server().is_ipv4() {
            ipv4
        } else {
            ipv6
        };
        Ok(Self {
            client: self.site.link.client_at(source)?,
            ..*self
        })
    }
}

/// Who must answer when XDP is attached.
#[derive(Clone, Copy, PartialEq)]
pub enum Behind {
    XdpAlone,
    XdpAndAgent,
}

/// Runs a check through XDP, userspace UDP and TCP, each over IPv4 and IPv6.
pub fn each_way(
    behind: Behind,
    settings: &str,
    records: &str,
    mut check: impl FnMut(&Way) -> Result<()>,
) -> Result<()> {
    for (label, mode, transports) in [
        ("XDP", NATIVE, &[false][..]),
        ("userspace", USERSPACE, &[false, true]),
    ] {
        let mut site = Site::new(&[mode, settings])?;
        site.write_zone(records)?;
        site.router.start()?;
        let mut run = || {
            for (&tcp, client) in transports
                .iter()
                .flat_map(|tcp| site.clients().map(|client| (tcp, client)))
            {
                let name = format!(
                    "{label}, {} to {}",
                    if tcp { "TCP" } else { "UDP" },
                    client.server()
                );
                println!("{name}");
                check(&Way {
                    site: &site,
                    client,
                    tcp,
                })
                .context(name)?;
            }
            Ok(())
        };
        if mode == NATIVE && behind == Behind::XdpAlone {
            site.paused(run)?
        } else {
            run()?
        }
    }
    Ok(())
}

/// A name below `parent` whose wire form has this many bytes.
pub fn name_of_length(length: usize, parent: &str) -> String {
    let mut name = parent.to_owned();
    while name.len() + 2 < length {
        let missing = length - name.len() - 2;
        let label = if missing == 65 {
            62
        } else {
            missing.min(64) - 1
        };
        name = format!("{}.{name}", "x".repeat(label));
    }
    name
}
