//! Routers and clients that several modules use.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::{Client, Query};
use redirector_lab::peers::http::{Server, header};
use redirector_lab::{PATIENCE, Router, fci, wait_for};
use serde_json::{Value, json};

/// The host of RFC 7975's examples.
pub const HOST: &str = "www.example.com";
pub const DEFAULT: &str = "default.example.net";
pub const NEXT: &str = "next.example.net";
pub const TOKEN: &str = "a-token-for-tests";

/// A uCDN's configuration, with a deadline that a loaded machine meets. `rest` follows it.
pub fn ucdn_config(rest: &str) -> String {
    format!(
        r#"
        provider-id = "AS64496:0"
        recursion.deadline = "20s"
        dns.listen = $DNS
        http = {{ listen = $HTTP, proxies = {{ addresses = ["127.0.0.1"], protocol = "x-forwarded-for" }} }}
        zone = [{{ name = "example.com", nameservers = ["ns.example.net"] }}]
        host = [
            {{ name = "*.example.com", dns-default = "{DEFAULT}", http-default = "http://{DEFAULT}" }},
        ]
        {rest}
        "#
    )
}

/// A `[[dcdn]]` that is asked at this peer. `keys` go into its `ri`, each after a comma.
pub fn asked(name: &str, priority: u32, peer: &Server, keys: &str) -> String {
    let url = peer.url("/ri");
    format!("[[dcdn]]\nname = {name:?}\npriority = {priority}\nri = {{ url = {url:?}{keys} }}\n")
}

/// A `[[dcdn]]` that advertises [`NEXT`] to everyone.
pub const STANDBY: &str = "[[dcdn]]\nname = 'next'\npriority = 90\nfci.file = 'next.json'\n";

pub fn start(mut router: Router, config: &str) -> Result<Router> {
    let next = fci::redirect(NEXT).with("http-target", json!({ "host": NEXT }));
    router.write("next.json", fci::advertisement([next]))?;
    router.write("peer.token", TOKEN)?;
    router.configure(config)?;
    router.start()?;
    Ok(router)
}

pub fn ucdn(rest: &str) -> Result<Router> {
    start(Router::on_loopback()?, &ucdn_config(rest))
}

/// The target and the scope for a subnet, as `target/scope`.
pub fn steer(client: &Client, subnet: &str) -> Result<String> {
    let reply = client.udp(&Query::new(HOST).subnet(subnet))?;
    let found = reply.target().zip(reply.scope());
    let (target, scope) = found.with_context(|| format!("no answer in {reply:?}"))?;
    Ok(format!("{target}/{scope}"))
}

/// Waits until a subnet gets this target, whatever the scope.
pub fn wait_for_target(client: &Client, subnet: &str, target: &str) -> Result<()> {
    wait_for(&format!("{subnet} to get {target}"), || {
        let found = steer(client, subnet)?;
        ensure!(found.starts_with(&format!("{target}/")), "it gets {found}");
        Ok(())
    })
}

/// Waits until a member of a dCDN's status passes a check.
pub fn wait_for_status(
    router: &Router,
    pointer: &str,
    check: impl Fn(&Value) -> bool,
) -> Result<()> {
    wait_for(pointer, || {
        let status = router.status()?;
        let found = status["dcdns"].pointer(pointer);
        ensure!(found.is_some_and(&check), "{}", status["dcdns"]);
        Ok(())
    })
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub head: String,
    pub body: Value,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.head, name)
    }

    pub fn location(&self) -> &str {
        self.header("location").unwrap_or_default()
    }
}

/// `head` is the request line without its version, then any header lines.
pub fn send(server: SocketAddr, head: &[&str], body: &str) -> Result<Response> {
    let mut stream = TcpStream::connect(server)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let headers: String = head[1..].iter().map(|line| format!("{line}\r\n")).collect();
    let (line, length) = (head[0], body.len());
    let end = format!("Connection: close\r\nContent-Length: {length}\r\n\r\n{body}");
    stream.write_all(format!("{line} HTTP/1.1\r\n{headers}{end}").as_bytes())?;
    let mut text = String::new();
    // A server that refuses early may reset the connection after its response.
    let _ = stream.read_to_string(&mut text);
    let (head, body) = text.split_once("\r\n\r\n").context("no response")?;
    Ok(Response {
        status: head.split(' ').nth(1).context("no status")?.parse()?,
        head: head.to_owned(),
        body: serde_json::from_str(body).unwrap_or_else(|_| body.into()),
    })
}

/// What a user agent at `client` gets for a path of [`HOST`].
pub fn get(router: &Router, client: &str, path: &str, more: &[&str]) -> Result<Response> {
    let (line, host) = (format!("GET {path}"), format!("Host: {HOST}"));
    let forwarded = format!("X-Forwarded-For: {client}");
    send(
        router.http,
        &[&[&*line, &host, &forwarded], more].concat(),
        "",
    )
}

/// Calls a peering listener with the token.
pub fn call(server: SocketAddr, line: &str, body: impl ToString) -> Result<Response> {
    let token = format!("Authorization: Bearer {TOKEN}");
    send(
        server,
        &[line, "Host: peer.example", &token],
        &body.to_string(),
    )
}

/// The DNS request of RFC 7975 §4.4.1.
pub fn dns_request() -> Value {
    json!({
        "dns": {
            "resolver-ip": "192.0.2.1", "c-subnet": "198.51.100.0/24",
            "qtype": "A", "qclass": "IN", "qname": HOST,
        },
        "cdn-path": ["AS64496:0"],
        "max-hops": 3,
    })
}

/// The HTTP request of §4.5.1.
pub fn http_request() -> Value {
    json!({
        "http": {
            "c-ip": "198.51.100.1", "cs-uri": "http://www.example.com",
            "cs-version": "HTTP/1.1", "cs-method": "GET",
        },
        "cdn-path": ["AS64496:0"],
        "max-hops": 3,
    })
}

pub const LOCATION: &str = "http://sur1.dcdn.example/ucdn/example.com";

/// The HTTP response of §4.5.2.
pub fn http_response() -> Value {
    json!({
        "http": {
            "sc-status": 302, "sc-version": "HTTP/1.1", "sc-reason": "Found",
            "cs-uri": "http://www.example.com", "sc-(location)": LOCATION,
        },
    })
}

/// A copy with one member set. `path` has its keys, joined by `/`.
pub fn with(mut value: Value, path: &str, member: impl Into<Value>) -> Value {
    *path.split('/').fold(&mut value, |at, key| &mut at[key]) = member.into();
    value
}
