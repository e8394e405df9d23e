//! What the agent tells a service manager and an anycast health check.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::stat::Mode;
use redirector_lab::dns::Query;
use redirector_lab::{PATIENCE, Signal, fci, wait_for};

use crate::{HOST, Site};

#[test]
fn a_long_load_is_alive_but_not_ready() -> Result<()> {
    let mut site = Site::new("[geo]\ndatabases = ['slow.csv']")?;
    let pipe = site.router.dir().join("slow.csv");
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU)?;
    site.router.spawn()?;
    wait_for_probe(&site, "/healthz", 200, "ok")?;
    wait_for_probe(&site, "/readyz", 503, "starting")
}

#[test]
fn a_node_is_not_ready_while_xdp_is_off_an_interface_that_it_insists_on() -> Result<()> {
    let site = Site::start("")?;
    assert_eq!(site.get("/readyz")?.0, 200);
    site.link
        .server
        .ip(&format!("address add {} dev lo", site.router.admin.ip()))?;
    site.link.server.ip("link delete eth0")?;
    wait_for_probe(&site, "/readyz", 503, "not attached to eth0")?;
    assert_eq!((site.get("/healthz")?.0, site.metric("ready")?), (200, 0.0));
    site.link.connect("eth0", "eth0")?;
    wait_for_probe(&site, "/readyz", 200, "ready")
}

#[test]
fn a_new_node_waits_for_its_first_fetch_but_no_peer_can_withdraw_it() -> Result<()> {
    let peer = |name| format!("[[dcdn]]\nname = '{name}'\nfci.url = 'http://127.0.0.1:8080/'\n");
    let mut site = Site::new(&peer("slow"))?;
    let listen = || {
        site.link
            .server
            .enter(|| Ok(TcpListener::bind("127.0.0.1:8080")?))
    };
    let silent = listen()?;
    site.router.start()?;
    wait_for_probe(&site, "/readyz", 503, "advertisement of slow")?;
    drop(silent);
    wait_for_probe(&site, "/readyz", 200, "ready")?;

    let _silent = listen()?;
    site.configure(&(peer("slow") + &peer("added")))?;
    site.router.reload()?;
    site.router.run(&["drain", "a"])?;
    assert_eq!(site.get("/readyz")?.0, 200);
    Ok(())
}

#[test]
fn systemd_hears_of_the_start_each_reload_and_the_stop() -> Result<()> {
    let mut site = Site::new("")?;
    let manager = spawn_notifying(&mut site, None)?;
    hear(&manager, "READY=1")?;
    // Ready means that XDP answers.
    site.router.pause()?;
    site.ask(1, &Query::new(HOST))?;
    site.router.resume()?;

    site.configure("misspelt = 1")?;
    site.router.signal(Signal::SIGHUP)?;
    assert!(hear(&manager, "RELOADING=1")?.contains("MONOTONIC_USEC="));
    assert!(hear(&manager, "READY=1")?.contains("refused"));
    assert_eq!(site.metric("reload_refused")?, 1.0);
    site.configure("")?;
    site.router.reload()?;
    assert!(!hear(&manager, "READY=1")?.contains("refused"));
    assert_eq!(site.metric("reload_refused")?, 0.0);

    site.router.stop()?;
    hear(&manager, "STOPPING=1").map(drop)
}

#[test]
fn the_watchdog_is_fed_through_a_slow_update_but_not_a_stuck_one() -> Result<()> {
    let mut site = Site::new("")?;
    let manager = spawn_notifying(&mut site, Some(Duration::from_millis(400)))?;
    hear(&manager, "READY=1")?;

    // Reading a pipe lasts until someone writes to it.
    let pipe = site.router.dir().join("b.json");
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU)?;
    site.configure("[[dcdn]]\nname = 'b'\nfci.file = 'b.json'")?;
    site.router.signal(Signal::SIGHUP)?;
    hear(&manager, "RELOADING=1")?;
    // These span at least two intervals.
    (0..9).try_for_each(|_| hear(&manager, "WATCHDOG=1").map(drop))?;

    manager.set_read_timeout(Some(Duration::from_secs(1)))?;
    wait_for("the reports to stop", || {
        let silence = (0..1000).find(|_| manager.recv(&mut [0; 256]).is_err());
        ensure!(silence.is_some() && site.get("/healthz")?.0 == 503);
        Ok(())
    })?;
    wait_for_probe(
        &site,
        "/readyz",
        503,
        "an update of the table has been stuck",
    )?;
    site.router.wait_for_log("the watchdog will restart")?;

    let (advertisement, writer) = (
        fci::advertisement([fci::redirect("b.example")]),
        fs::File::create(&pipe)?,
    );
    site.router.write("b.json", &advertisement)?;
    std::io::Write::write_all(&mut { writer }, advertisement.as_bytes())?;
    manager.set_read_timeout(Some(PATIENCE))?;
    hear(&manager, "WATCHDOG=1").map(drop)
}

fn spawn_notifying(site: &mut Site, watchdog: Option<Duration>) -> Result<UnixDatagram> {
    let path = site.router.dir().join("notify");
    let manager = UnixDatagram::bind(&path)?;
    manager.set_read_timeout(Some(PATIENCE))?;
    let serve = site.router.command(&["serve"])?;
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", r#"WATCHDOG_PID=$$ exec "$@""#, "sh"])
        .arg(serve.get_program())
        .args(serve.get_args())
        .env("NOTIFY_SOCKET", path)
        .envs(watchdog.map(|it| ("WATCHDOG_USEC", it.as_micros().to_string())));
    site.router.spawn_command(&mut command)?;
    Ok(manager)
}

/// The next message that has this line.
fn hear(manager: &UnixDatagram, line: &str) -> Result<String> {
    let mut buffer = [0; 1024];
    for _ in 0..1000 {
        let length = manager.recv(&mut buffer)?;
        let message = String::from_utf8_lossy(&buffer[..length]);
        if message.lines().any(|it| it == line) {
            return Ok(message.into_owned());
        }
    }
    anyhow::bail!("{line} never came")
}

fn wait_for_probe(site: &Site, path: &str, status: u16, text: &str) -> Result<()> {
    wait_for(&format!("{path} to say {text}"), || {
        let reply = site.get(path)?;
        ensure!(reply.0 == status && reply.1.contains(text), "{reply:?}");
        Ok(())
    })
}
