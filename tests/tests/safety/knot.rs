//! Knot DNS beside the router, on port 5353, with cookies.

use anyhow::{Result, ensure};
use redirector_lab::{
    Link, Process,
    dns::{Client, Query, rcode},
};

use crate::site::{SILENCE, Site};

pub const SECRET: &str = "e5e973e5a6b2a43f48e7dc849e37bfcf";
pub const PORT: u16 = 5353;

/// Serves `cdn.example` with these further records. A UDP query with a cookie that it does not
/// accept gets BADCOOKIE.
pub fn start(site: &Site, records: &str) -> Result<Process> {
    let dir = site.router.dir().join("knot");
    let (path, v4, v6) = (dir.display(), Link::SERVER_V4, Link::SERVER_V6);
    let config = format!(
        r#"server:
  rundir: "{path}"
  listen: [ {v4}@{PORT}, {v6}@{PORT} ]
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: "{path}"
acl:
  - id: local
    address: {v4}
    action: transfer
mod-cookies:
  - id: shared
    secret: 0x{SECRET}
    badcookie-slip: 1
template:
  - id: default
    global-module: mod-cookies/shared
zone:
  - domain: cdn.example
    file: "{path}/zone"
    journal-content: none
    acl: local
"#
    );
    site.router.write("knot/knot.conf", config)?;
    site.router.write(
        "knot/zone",
        format!(
            "@ 3600 SOA knot hostmaster 42 7200 3600 86400 60\n@ NS knot\nknot A {v4}\n{records}"
        ),
    )?;
    let mut command = site.link.server.command("/usr/sbin/knotd");
    let mut knot = Process::spawn("knot", command.arg("-c").arg(dir.join("knot.conf")))?;
    // Until it listens, the kernel refuses only a few queries, and ignores the rest.
    let [client, _] = clients(site).map(|client| client.timeout(SILENCE));
    knot.wait_ready(|| {
        ensure!(client.udp(&Query::new("knot.cdn.example"))?.rcode == rcode::NOERROR);
        Ok(())
    })?;
    Ok(knot)
}

/// Ask Knot from the addresses that [`Site::clients`] ask the router from.
pub fn clients(site: &Site) -> [Client; 2] {
    site.clients()
        .map(|client| Client::new((client.server().ip(), PORT)).inside(&site.link.client))
}
