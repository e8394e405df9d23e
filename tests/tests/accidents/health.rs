//! Every check fails at once.

use anyhow::{Result, ensure};
use redirector_lab::{
    free_port,
    peers::http::{Reply, Server},
    wait_for,
};

use crate::{
    site::{CLIENT, DEFAULT, Site, dcdn, offer},
    wait_for_warning,
};

const WARNING: &str = "uplink or resolver";

#[test]
fn when_every_check_fails_that_is_said_and_verdicts_can_be_kept() -> Result<()> {
    let mut site = Site::new()?;
    let server = Server::start(None, ("127.0.0.1", free_port()?))?;
    let fail = |paths: &'static [&str]| {
        server.script(|request| match paths.contains(&&*request.path) {
            true => Reply::new("").status(503),
            false => Reply::new(""),
        });
    };
    let tables = |keep: bool| {
        let table = |name| {
            let health = format!(
                "port = {}, path = '/{name}', interval = 0.05, timeout = 20, \
                 allow = ['127.0.0.1'], keep-if-all-fail = {keep}",
                server.address.port()
            );
            format!(
                "{}health = {{ {health} }}\n",
                dcdn(name, "file = 'all.json'")
            )
        };
        table("a") + &table("b")
    };
    let wait_for_health = |site: &Site, state: &str, counts: [u8; 2]| {
        wait_for(&format!("{counts:?} targets to be {state}"), || {
            let dcdns = &site.status()?["dcdns"];
            ensure!(
                (0..2).all(|at| dcdns[at]["health"][state] == counts[at]),
                "{dcdns}"
            );
            Ok(())
        })
    };
    site.write("all.json", offer("127.0.0.1"))?;
    fail(&["/a", "/b"]);
    site.serve(&tables(false))?;
    site.wait_for_target(CLIENT, DEFAULT)?;
    wait_for_warning(&site, WARNING, true)?;

    fail(&[]);
    site.set_up(&tables(true))?;
    site.reload()?;
    wait_for_health(&site, "up", [1, 1])?;
    wait_for_warning(&site, WARNING, false)?;
    fail(&["/a", "/b"]);
    server.next_requests("/a", 10)?;
    server.next_requests("/b", 10)?;
    wait_for_warning(&site, WARNING, true)?;
    wait_for_health(&site, "up", [1, 1])?;
    assert_eq!(site.target(CLIENT)?, "127.0.0.1");

    // One after the other, they do go down.
    fail(&["/a"]);
    wait_for_health(&site, "down", [1, 0])?;
    server.next_requests("/b", 3)?;
    fail(&["/a", "/b"]);
    site.wait_for_target(CLIENT, DEFAULT)
}
