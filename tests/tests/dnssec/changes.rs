//! Time passes and things change, while a validating resolver is kept busy.

use std::{
    net::IpAddr,
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    Link, Router, Signal,
    dns::{Client, rcode, rtype},
    fci, output, wait_for, wait_until,
};
use serde_json::{Value, json};

use crate::site::*;

const HOUR: i64 = 3600;

/// Asks a resolver what it has not cached, and ends at the first reply that is not secure.
#[derive(Default)]
struct Load {
    rounds: AtomicUsize,
    has_ended: AtomicBool,
    /// Held during a round. A query that saw the resolver's clock jump would time out.
    asking: Mutex<()>,
}

impl Load {
    fn during(resolver: &Client, work: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let load = Self::default();
        let end = |outcome| {
            load.has_ended.store(true, Relaxed);
            outcome
        };
        thread::scope(|scope| {
            let asker = scope.spawn(|| end(load.run(resolver)));
            let worked = end(work(&load));
            asker.join().expect("it does not panic").and(worked)
        })
    }

    fn run(&self, resolver: &Client) -> Result<()> {
        while !self.has_ended.load(Relaxed) {
            let (turn, round) = (self.asking.lock(), self.rounds.load(Relaxed));
            let subnet = format!("198.18.{}.0/24", round % 4);
            for name in [
                HOST.into(),
                format!("n{round}.w.{ZONE}"),
                format!("n{round}.{ZONE}"),
            ] {
                validated(resolver, &name, rtype::A, Some(&subnet))?;
            }
            self.rounds.fetch_add(1, Relaxed);
            drop(turn);
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Returns once some more rounds have been validated.
    fn go_on(&self) -> Result<()> {
        let enough = self.rounds.load(Relaxed) + 8;
        wait_until("more replies", || {
            self.has_ended.load(Relaxed) || self.rounds.load(Relaxed) >= enough
        })?;
        ensure!(!self.has_ended.load(Relaxed), "the load has failed");
        Ok(())
    }

    fn set_clock(&self, site: &Site, offset: i64) -> Result<()> {
        self.go_on()?;
        let turn = self.asking.lock();
        site.set_clock(offset)?;
        drop(turn);
        self.go_on()
    }
}

fn wait_for_target(site: &Site, target: &str) -> Result<()> {
    wait_for(target, || {
        let reply = (site.link.client_v4()).udp(&query(HOST, rtype::A, Some(SUBNETS[0])))?;
        ensure!(reply.target() == Some(target), "{reply:?}");
        Ok(())
    })
}

fn number(signing: &Value, member: &str) -> i64 {
    signing[member].as_i64().unwrap_or(-1)
}

#[test]
fn no_reply_is_bogus_through_changes_renewals_a_restart_and_a_rollover() -> Result<()> {
    let mut site = Site::new(&Content::default(), &[])?;
    site.start_by_its_clock()?;
    let settings = SUBNET.replace("aggressive-nsec: yes", "aggressive-nsec: no");
    let unbound = site.unbound(&settings, Some(&site.clock()))?;
    Load::during(&unbound.client, |load| {
        change_targets(&site, load).context("a change")?;
        renew(&site, load).context("a renewal")?;
        restart(&mut site, load).context("a restart")?;
        roll_over(&site, load).context("a rollover")
    })
}

fn change_targets(site: &Site, load: &Load) -> Result<()> {
    let made = || anyhow::Ok(number(&site.signing()?, "signatures-made"));
    let (before, change) = (made()?, |offers| {
        site.router.write("a.json", fci::advertisement(offers))
    });
    load.go_on()?;
    change(offers(["three.dcdn.example", "two.dcdn.example"]))?;
    wait_for_target(site, "three.dcdn.example")?;
    ensure!(
        made()? == before + 2,
        "each of two hosts has one new target"
    );
    for (command, target) in [("drain", DEFAULT), ("undrain", "three.dcdn.example")] {
        load.go_on()?;
        site.router.run(&[command, "a"])?;
        wait_for_target(site, target)?;
    }
    site.router.reload()?;
    ensure!(
        made()? == before + 2,
        "a drain or a reload has signed something"
    );

    // These add names to the chain.
    let mut more = offers(["203.0.113.5", "two.dcdn.example"]);
    more.push(fci::redirect("single.dcdn.example").hosts(["a.b.w.cdn.example"]));
    change(more)?;
    wait_for_target(site, "target-203-0-113-5.cdn.example")?;
    load.go_on()
}

fn renew(site: &Site, load: &Load) -> Result<()> {
    let before = site.signing()?;
    ensure!(before["cds"] == false, "{before}");
    load.set_clock(site, 8 * DAY)?;
    let early = site.wait_for_signing("the CDS records", |it| it["cds"] == true)?;
    ensure!(
        number(&early, "expires") < number(&before, "expires") + DAY,
        "{early}"
    );
    load.set_clock(site, 10 * DAY)?;
    let is_renewed = |it: &Value| number(it, "expires") > number(&before, "expires") + 7 * DAY;
    site.wait_for_signing("the renewal", is_renewed)?;
    // By now the first signatures have expired.
    load.set_clock(site, 15 * DAY)
}

fn restart(site: &mut Site, load: &Load) -> Result<()> {
    let mut expected = site.signing()?;
    expected["signatures-made"] = 0.into();
    site.router.end_with(Signal::SIGUSR2)?;
    load.go_on()?;
    site.start_by_its_clock()?;
    let found = site.signing()?;
    ensure!(found == expected, "{found}, not {expected}");
    load.go_on()
}

/// As docs/dnssec.md has it.
fn roll_over(site: &Site, load: &Load) -> Result<()> {
    let (old, start) = (site.signing()?["key-signers"][0].clone(), 15 * DAY);
    site.router.run(&["dnssec", "keygen", ZONE])?;
    let both = site.wait_for_signing("the new key", |it| it["zone-signers"][1].is_u64())?;
    let new = &both["zone-signers"][usize::from(both["zone-signers"][0] == old)];
    load.set_clock(site, start + 2 * HOUR)?;

    let records = ds(&site.router, ZONE)?;
    let record = records
        .lines()
        .find(|it| it.contains(&format!("DS {new} ")));
    site.delegate(&format!("{}\n", record.context("no new DS")?))?;
    site.router.reload()?;
    load.set_clock(site, start + 4 * HOUR)?;

    let (file, end) = (
        format!("K{ZONE}.+013+{:05}", old.as_u64().unwrap_or(0)),
        start + 5 * HOUR,
    );
    site.bind(&format!("dnssec-settime -I +{end} -D +{end} {file}"))?;
    crate::primary::expect_warning(
        &site.router,
        &format!("the key {old} of {ZONE} stops signing"),
    )?;
    // The resolver still has both keys when the old one goes.
    load.set_clock(site, end - 600)?;
    load.set_clock(site, end + 600)?;
    site.wait_for_signing("the old key to go", |it| it["zone-signers"] == json!([new]))?;
    load.set_clock(site, end + 2 * HOUR)?;
    let keys = site
        .link
        .client_v4()
        .udp(&query(ZONE, rtype::DNSKEY, None))?;
    ensure!(keys.answers.len() == 1, "{keys:?}");
    crate::primary::expect_no_warning(&site.router)
}

#[test]
fn a_resolver_may_mix_the_replies_of_two_nodes() -> Result<()> {
    let content = Content::default();
    let site = Site::start(&content, &[])?;
    let mut other = Router::at(&site.link.client, &[Link::CLIENT_V4.into()])?;
    content.write(&other, "")?;
    let shared = [site.keys(), site.router.dir().join("parent.zone")];
    output(Command::new("cp").arg("-r").args(shared).arg(other.dir()))?;
    // So that no signature of the two has the same times.
    site.set_clock(-HOUR / 2)?;
    start_by_clock(&mut other, &site.clock())?;

    let servers: [IpAddr; 2] = [Link::SERVER_V4.into(), Link::CLIENT_V4.into()];
    let unbound = validator((&site.router, &site.link), (PARENT, &servers), SUBNET, None)?;
    (0..30).try_for_each(|round| expect_usual_replies(&unbound.client, round))?;
    assert!(
        site.router.counter("xdp", "answered")? > 0 && other.counter("userspace", "answered")? > 0
    );
    Ok(())
}

#[test]
fn xdp_without_an_agent_is_silent_on_a_zone_that_has_expired() -> Result<()> {
    let content = Content {
        settings: "[[zone]]\nname = 'plain.test'\nnameservers = ['ns.example']".into(),
        ..Content::default()
    };
    let mut site = Site::new(&content, &[])?;
    site.start_by_its_clock()?;
    let client = site.link.client_v4();
    let (hasty, steered) = (
        client.clone().timeout(Duration::from_millis(300)),
        query(HOST, rtype::A, None),
    );
    // XDP learns the time from the agent, which must be stopped after that and before it renews.
    let mut offset = 0;
    wait_for("the agent to be stopped in time", || {
        offset += 15 * DAY;
        site.router.resume()?;
        wait_for_target(&site, "one.dcdn.example")?;
        let signed = steered.clone().dnssec_ok();
        let first = client.udp(&signed)?;
        site.set_clock(offset)?;
        wait_for("an end or a renewal", || {
            let reply = client.udp(&signed)?;
            ensure!(reply.rcode == rcode::SERVFAIL || reply.answers != first.answers);
            Ok(())
        })?;
        site.router.pause()?;
        ensure!(hasty.udp(&steered).is_err(), "XDP answers");
        Ok(())
    })?;
    assert!(
        hasty
            .udp(&query("www.cdn.example", rtype::A, None))
            .is_err()
    );
    assert!(
        client
            .udp(&query("plain.test", rtype::SOA, None))?
            .target()
            .is_some()
    );

    site.router.resume()?;
    wait_for_target(&site, "one.dcdn.example")?;
    assert!(site.router.counter("xdp", "expired")? > 0);
    Ok(())
}

#[test]
fn a_clock_that_is_set_back_gets_signatures_that_are_valid_then() -> Result<()> {
    let mut site = Site::new(&Content::default(), &[])?;
    site.set_clock(3 * DAY)?;
    site.start_by_its_clock()?;
    let before = number(&site.signing()?, "expires");
    site.set_clock(0)?;
    site.wait_for_signing("earlier signatures", |it| {
        number(it, "expires") < before - 2 * DAY
    })?;
    site.delv(HOST, rtype::A)
}
