//! Behind another's root program, in a slot of its program array.

use std::{net::UdpSocket, path::PathBuf};

use anyhow::{Result, ensure};
use redirector_lab::{
    Bpffs, Link, Signal,
    dns::Query,
    wait_for, wait_until,
    xdp::{Root, Verdict},
};

use crate::{continuity::restart_ten_times, site::*};

const OURS: u32 = 1;
const NEXT: u32 = 2;
const INSIST: &str = "xdp.mode = 'native'";

struct Shared {
    site: Site,
    bpffs: Bpffs,
}

impl Shared {
    fn new() -> Result<Self> {
        Ok(Self {
            site: Site::new(&[])?,
            bpffs: Bpffs::new()?,
        })
    }

    fn array(&self) -> PathBuf {
        self.bpffs.path().join("root_array")
    }

    fn attach_root(&self, has_frags: bool) -> Result<Root> {
        Root::attach(&self.site.link.server, "eth0", &self.array(), has_frags)
    }

    fn setting(&self, slots: &str) -> String {
        format!("xdp.chain = {{ array = {:?}, {slots} }}", self.array())
    }

    fn configure(&self, slots: &str, more: &str) -> Result<()> {
        self.site.configure(&[&self.setting(slots), more])
    }

    fn start(&mut self, slots: &str, more: &str) -> Result<()> {
        self.configure(slots, more)?;
        self.site.router.start()
    }

    fn wait_for_mode(&self, mode: &str) -> Result<()> {
        wait_for(mode, || {
            let xdp = &self.site.router.status()?["xdp"];
            ensure!(xdp["interfaces"][0]["mode"] == mode, "{xdp}");
            Ok(())
        })
    }

    /// Whether a datagram that is none of the router's business gets to the stack.
    fn other_traffic_arrives(&self) -> Result<bool> {
        let Link { server, client } = &self.site.link;
        let receiver = server.enter(|| Ok(UdpSocket::bind((Link::SERVER_V4, 0))?))?;
        let sender = client.enter(|| Ok(UdpSocket::bind((Link::CLIENT_V4, 0))?))?;
        receiver.set_read_timeout(Some(SILENCE))?;
        sender.send_to(b"other", receiver.local_addr()?)?;
        Ok(receiver.recv(&mut [0; 8]).is_ok())
    }
}

#[test]
fn the_router_answers_and_the_next_program_gets_the_rest() -> Result<()> {
    for has_frags in [false, true] {
        let mut shared = Shared::new()?;
        let root = shared.attach_root(has_frags)?;
        let attached = shared.site.program("eth0")?;
        shared.start("index = 1, next = 2", INSIST)?;
        shared.wait_for_mode("chained")?;
        assert_eq!(shared.site.program("eth0")?, attached);
        shared.site.expect_xdp()?;
        assert!(shared.other_traffic_arrives()?, "an empty slot passes");

        // Only userspace can refuse a transfer.
        let transfer = Query::new("cdn.example").qtype(252);
        let client = shared.site.link.client_v4();
        root.put(NEXT, Verdict::Drop)?;
        shared.site.expect_xdp()?;
        assert!(!shared.other_traffic_arrives()?);
        assert!(client.clone().timeout(SILENCE).udp(&transfer).is_err());

        shared.configure("index = 1", INSIST)?;
        shared.site.router.reload()?;
        shared.site.expect_xdp()?;
        assert!(shared.other_traffic_arrives()?);
        client.udp(&transfer)?;
    }
    Ok(())
}

#[test]
fn restarts_under_load_lose_nothing() -> Result<()> {
    for signal in [Signal::SIGUSR2, Signal::SIGKILL] {
        let mut shared = Shared::new()?;
        let root = shared.attach_root(false)?;
        root.put(NEXT, Verdict::Pass)?;
        let setting = shared.setting("index = 1, next = 2");
        restart_ten_times(&mut shared.site, &setting, signal, |_| root.occupant(OURS))?;
    }
    Ok(())
}

#[test]
fn a_move_a_stop_and_unload_clear_the_slot() -> Result<()> {
    let mut shared = Shared::new()?;
    let root = shared.attach_root(false)?;
    let next = root.put(NEXT, Verdict::Pass)?;
    shared.start("index = 0, next = 2", "")?;
    assert!(root.occupant(0)?.is_some());
    shared.configure("index = 1, next = 2", "")?;
    shared.site.router.reload()?;
    assert_eq!(root.occupant(0)?, None);
    shared.site.expect_xdp()?;
    shared.site.router.stop()?;
    assert_eq!(root.occupant(OURS)?, None);

    shared.site.router.start()?;
    shared.site.router.kill()?;
    expect_steering(&shared.site.link.client_v4())?;
    let said = shared.site.router.run(&["unload"])?;
    assert!(said.contains("slot 1"), "{said}");
    assert_eq!((root.occupant(OURS)?, root.occupant(NEXT)?), (None, next));
    let pins = std::fs::read_dir(shared.site.router.pin_dir().unwrap())?;
    assert_eq!(pins.count(), 0);
    Ok(())
}

#[test]
fn another_program_in_the_slot_is_named_and_left_alone() -> Result<()> {
    let mut shared = Shared::new()?;
    let root = shared.attach_root(false)?;
    let other = root.put(OURS, Verdict::Pass)?;
    assert!(shared.start("index = 1", INSIST).is_err());
    let log = shared.site.router.log();
    let named = format!("prog show id {}`", other.unwrap());
    assert!(
        log.contains("holds another program") && log.contains(&named),
        "{log}"
    );

    shared.start("index = 1", "")?;
    shared.wait_for_mode("none")?;
    expect_steering(&shared.site.link.client_v4())?;
    assert_eq!(root.occupant(OURS)?, other);

    root.clear(OURS)?;
    shared.wait_for_mode("chained")?;
    shared.site.expect_xdp()?;

    // One that takes our place outlives a stop, and `unload` after a crash.
    let other = root.put(OURS, Verdict::Pass)?;
    shared.site.router.stop()?;
    assert_eq!(root.occupant(OURS)?, other);
    root.clear(OURS)?;
    shared.site.router.start()?;
    shared.site.router.kill()?;
    let other = root.put(OURS, Verdict::Pass)?;
    shared.site.router.run(&["unload"])?;
    assert_eq!(root.occupant(OURS)?, other);
    Ok(())
}

#[test]
fn a_root_that_comes_late_or_is_replaced_is_followed() -> Result<()> {
    let mut shared = Shared::new()?;
    shared.start("index = 1, next = 2", "")?;
    shared.site.router.wait_for_log("nothing is pinned at")?;
    for has_frags in [false, true] {
        let root = shared.attach_root(has_frags)?;
        wait_until("the slot", || root.occupant(OURS).unwrap().is_some())?;
        shared.site.expect_xdp()?;
        assert!(shared.other_traffic_arrives()?);
        root.put(NEXT, Verdict::Drop)?;
        assert!(!shared.other_traffic_arrives()?);
        std::fs::remove_file(shared.array())?;
    }
    Ok(())
}

#[test]
fn four_capabilities_are_enough() -> Result<()> {
    let mut shared = Shared::new()?;
    let _root = shared.attach_root(false)?;
    shared.configure("index = 1, next = 2", INSIST)?;
    let serve = |site: &Site| site.serve_as_nobody(",+bpf,+perfmon,+net_admin,+net_bind_service");
    assert!(shared.site.start_by(serve(&shared.site)?).is_err());
    shared.site.router.wait_for_log("may read and write")?;
    std::os::unix::fs::chown(shared.array(), Some(65534), None)?;
    for _ in 0..2 {
        shared.site.start_by(serve(&shared.site)?)?;
        shared.site.router.kill()?;
        expect_steering(&shared.site.link.client_v4())?;
    }
    Ok(())
}

#[test]
fn mistakes_are_named() -> Result<()> {
    let mut shared = Shared::new()?;
    let root = shared.attach_root(false)?;
    for (slots, more, named) in [
        ("index = 3", INSIST, "0 to 2; change xdp.chain.index"),
        (
            "index = 1, next = 3",
            INSIST,
            "0 to 2; change xdp.chain.next",
        ),
        ("index = 1, next = 1", INSIST, "the router's own slot"),
        ("index = 1", NATIVE, "remove one of the two"),
    ] {
        assert!(shared.start(slots, more).is_err());
        shared.site.router.wait_for_log(named)?;
        assert_eq!(root.occupant(OURS)?, None);
    }

    shared.start("index = 1", "")?;
    shared.site.router.kill()?;
    let trie = shared.site.router.pin_dir().unwrap().join("routes");
    let setting = format!("xdp.chain = {{ array = {trie:?}, index = 1 }}");
    shared.site.configure(&[&setting, INSIST])?;
    assert!(shared.site.router.start().is_err());
    shared.site.router.wait_for_log("is not a program array")
}
