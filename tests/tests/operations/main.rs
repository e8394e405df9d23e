//! What an operator meets: the first commands, metrics, probes, logs and the status page.

mod browser;
mod doctor;
mod init;
mod logs;
mod metrics;
mod page;
mod player;
mod service;

use anyhow::{Context, Result};
use redirector_lab::dns::Query;
use redirector_lab::{Link, Netns, Router, fci, output};

const HOST: &str = "v.cdn.example";

/// A router with XDP and an admin listener. Its dCDN `a` covers 198.18.0.0/16.
struct Site {
    router: Router,
    link: Link,
}

impl Site {
    /// `more` follows the table of `a`.
    fn new(more: &str) -> Result<Self> {
        let link = Link::new()?;
        let site = Self {
            router: Router::in_netns(&link.server)?,
            link,
        };
        let offer = fci::redirect("a.dcdn.example").cidrs(["198.18.0.0/16"]);
        site.router.write("a.json", fci::advertisement([offer]))?;
        site.configure(more)?;
        Ok(site)
    }

    fn start(more: &str) -> Result<Self> {
        let mut site = Self::new(more)?;
        site.router.start()?;
        Ok(site)
    }

    fn configure(&self, more: &str) -> Result<()> {
        self.router.configure(&format!(
            r#"
            provider-id = "AS64496:0"
            dns.listen = $DNS
            xdp = {{ interfaces = ["eth0"], mode = "native", pin-dir = $PIN_DIR }}
            admin.listen = $ADMIN
            zone = [{{ name = "cdn.example", nameservers = ["ns.example"] }}]
            host = [{{ name = "{HOST}", dns-default = "d.example", http-default = "https://d.example" }}]
            [[dcdn]]
            name = "a"
            priority = 10
            fci = {{ file = "a.json" }}
            {more}
            "#
        ))
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.router.admin)
    }

    fn get(&self, path: &str) -> Result<(u16, String)> {
        curl(&self.link.server, &[&self.url(path)])
    }

    /// The value of a series, which is written as `/metrics` has it, without the prefix.
    fn metric(&self, series: &str) -> Result<f64> {
        let (text, start) = (self.get("/metrics")?.1, format!("redirector_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        Ok(value
            .with_context(|| format!("no {series} in:\n{text}"))?
            .parse()?)
    }

    fn ask(&self, times: usize, query: &Query) -> Result<()> {
        let socket = self.link.client_v4().udp_socket()?;
        (0..times).try_for_each(|_| redirector_lab::dns::Client::udp_on(&socket, query).map(drop))
    }
}

/// The status and the body.
fn curl(netns: &Netns, arguments: &[&str]) -> Result<(u16, String)> {
    let mut curl = netns.command("curl");
    curl.args([
        "-sSg",
        "--noproxy",
        "*",
        "--max-time",
        "120",
        "-w",
        "\n%{http_code}",
    ]);
    let printed = output(curl.args(arguments))?;
    let (body, status) = printed.rsplit_once('\n').context("curl gave no status")?;
    Ok((status.parse()?, body.to_owned()))
}
