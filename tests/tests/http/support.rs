//! Clients, and the routers that several modules use.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use redirector_lab::fci::{self, Capability};
use redirector_lab::{Netns, PATIENCE, Process, Router, output, wait_for};
use serde_json::{Value, json};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn parse(text: &str) -> Result<Self> {
        let (head, body) = text
            .split_once("\r\n\r\n")
            .with_context(|| format!("no reply in {text:?}"))?;
        match head
            .split(' ')
            .nth(1)
            .context("no status")?
            .trim()
            .parse()?
        {
            100 => Self::parse(body),
            status => Ok(Self {
                status,
                head: head.to_owned(),
                body: body.to_owned(),
            }),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find_map(|(key, value)| key.eq_ignore_ascii_case(name).then_some(value))
    }

    /// The Location, or else the status.
    pub fn outcome(&self) -> String {
        self.header("location")
            .map_or(self.status.to_string(), str::to_owned)
    }

    pub fn json(&self) -> Result<Value> {
        serde_json::from_str(&self.body).with_context(|| format!("not JSON: {self:?}"))
    }
}

pub fn connect(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// Sends bytes, and reads until the server closes.
pub fn exchange(mut stream: TcpStream, request: impl AsRef<[u8]>) -> Result<Reply> {
    // A server that refuses early may reset the connection after its reply.
    let _ = stream.write_all(request.as_ref());
    let mut bytes = Vec::new();
    let _ = stream.read_to_end(&mut bytes);
    Reply::parse(&String::from_utf8_lossy(&bytes))
}

/// `headers` are whole lines.
pub fn request(host: &str, target: &str, headers: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n{headers}\r\n")
}

/// Where a router behind [`PROXIED`] sends a client.
pub fn locate(router: &Router, client: &str, host: &str, target: &str) -> Result<String> {
    let request = request(host, target, &format!("X-Forwarded-For: {client}\r\n"));
    Ok(exchange(connect(router.http)?, request)?.outcome())
}

pub fn wait_for_location(router: &Router, host: &str, target: &str, expected: &str) -> Result<()> {
    wait_for(expected, || {
        let found = locate(router, "198.18.1.1", host, target)?;
        ensure!(found == expected, "it is {found}");
        Ok(())
    })
}

/// Lets a test on loopback be any client.
pub const PROXIED: &str = r#"
    http.listen = $HTTP
    http.proxies = { addresses = ["127.0.0.1"], protocol = "x-forwarded-for" }
"#;

pub fn curl_command(netns: Option<&Netns>) -> Command {
    let mut curl = netns.map_or_else(|| Command::new("curl"), |netns| netns.command("curl"));
    curl.args(["-qsSi", "--noproxy", "*", "--max-time", "60"]);
    curl
}

/// Runs curl in the router's folder. The arguments are split at spaces.
pub fn curl(router: &Router, arguments: &str) -> Result<Reply> {
    let mut curl = curl_command(None);
    Reply::parse(&output(
        curl.current_dir(router.dir())
            .args(arguments.split_whitespace()),
    )?)
}

/// Calls the peering listener with a token: by POST if there is a body.
pub fn call(router: &Router, token: &str, path: &str, body: Option<&str>) -> Result<Reply> {
    exchange(connect(router.peering)?, peer_request(token, path, body))
}

/// In HTTP/1.0, so that a stream comes without chunks.
pub fn peer_request(token: &str, path: &str, body: Option<&str>) -> String {
    let (method, body) = body.map_or(("GET", ""), |body| ("POST", body));
    let length = body.len();
    format!(
        "{method} {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}

pub fn http_target(host: &str) -> Capability {
    fci::withdrawal().with("http-target", json!({ "host": host }))
}

/// The fixture of the DNS tests, by HTTP: 198.18.0.0/16 to a, 198.18.200.0/24 to b, the rest to d.
pub fn configure_fixture(router: &Router, keys: &str) -> Result<()> {
    let capabilities = [
        http_target("a.example").cidrs(["198.18.0.0/16", "2001:db8:a::/48"]),
        http_target("b.example").cidrs(["198.18.200.0/24"]),
    ];
    router.write("a.json", fci::advertisement(capabilities))?;
    router.configure(&format!(
        r#"{keys}
        host = [{{ name = "*.cdn.example", http-default = "//d.example" }}]
        dcdn = [{{ name = "a", fci.file = "a.json" }}]"#
    ))
}

pub fn start_fixture(keys: &str) -> Result<Router> {
    let mut router = Router::on_loopback()?;
    configure_fixture(&router, keys)?;
    router.start()?;
    Ok(router)
}

/// A dCDN that publishes `offer.json` to the uCDN with the token `one`, and nothing to `two`.
pub fn start_publisher(
    capabilities: Vec<Capability>,
    network_map: Option<Value>,
) -> Result<Router> {
    let mut router = Router::on_loopback()?;
    router.write("offer.json", fci::advertisement(capabilities))?;
    router.write(
        "map.json",
        json!({ "network-map": network_map.unwrap_or(json!({})) }).to_string(),
    )?;
    router.write("one.token", "one")?;
    router.write("two.token", "two")?;
    router.configure(
        r#"peering = { listen = $PEERING, timeout = 6 }
        [[ucdn]]
        name = "one"
        token-file = "one.token"
        advertisement = "offer.json"
        network-map = "map.json"
        [[ucdn]]
        name = "two"
        token-file = "two.token""#,
    )?;
    router.start()?;
    for token in ["one", "two"] {
        wait_for("the first publication", || {
            ensure!(call(&router, token, "/fci", None)?.status == 200);
            Ok(())
        })?;
    }
    Ok(router)
}

pub fn delivery(protocols: &[&str]) -> Capability {
    fci::capability(
        "FCI.DeliveryProtocol",
        json!({ "delivery-protocols": protocols }),
    )
}

pub fn acquisition(protocols: &[&str]) -> Capability {
    fci::capability(
        "FCI.AcquisitionProtocol",
        json!({ "acquisition-protocols": protocols }),
    )
}

pub struct Nginx {
    _process: Process,
    pub dir: tempfile::TempDir,
}

/// Runs Debian's nginx with one `server`, whose root is its folder.
pub fn nginx(netns: Option<&Netns>, address: SocketAddr, server: &str) -> Result<Nginx> {
    let dir = redirector_lab::scratch_dir()?;
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ access_log access.log; server {{ listen {address}; root .; {server} }} }}"
    );
    std::fs::write(dir.path().join("nginx.conf"), config)?;
    let mut command = netns.map_or_else(|| Command::new("nginx"), |netns| netns.command("nginx"));
    command
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(dir.path());
    let mut process = Process::spawn("nginx", &mut command)?;
    process.wait_ready(|| match netns {
        Some(netns) => netns.enter(|| connect(address)),
        None => connect(address),
    })?;
    Ok(Nginx {
        _process: process,
        dir,
    })
}
