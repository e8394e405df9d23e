//! The rate limit and the deny list, in XDP and in userspace.

use std::{
    net::UdpSocket,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use redirector_lab::{
    dns::{Client, Query, Reply},
    wait_until,
};

use crate::site::*;

const RATE: f64 = 200.0;
const LIMIT: &str = "dns.rate-limit = { per-second = 200, slip = 2, exempt = ['198.51.100.0/24'] }\ndns.cookies = {}";
/// The bucket holds a tenth of a second, so a longer pause of the sender forfeits allowance.
const BURST: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
struct Flood {
    sent: usize,
    whole: usize,
    slipped: usize,
    /// The time for which allowance was there to be used.
    seconds: f64,
}

/// Sends about twenty times the limit for two seconds, by turns from each client and of each query.
fn flood(
    clients: &[Client],
    queries: &[Query],
    mut meanwhile: impl FnMut() -> Result<()>,
) -> Result<Flood> {
    let sockets: Vec<_> = clients
        .iter()
        .map(Client::udp_socket)
        .collect::<Result<_>>()?;
    sockets
        .iter()
        .try_for_each(|socket| socket.set_nonblocking(true))?;
    let mut flood = Flood {
        seconds: BURST.as_secs_f64(),
        ..Flood::default()
    };
    let mut last = Instant::now();
    while flood.seconds < 2.0 {
        for _ in 0..20 {
            let query = &queries[flood.sent / sockets.len() % queries.len()];
            sockets[flood.sent % sockets.len()].send(&query.to_wire())?;
            flood.sent += 1;
        }
        meanwhile()?;
        thread::sleep(Duration::from_millis(5));
        flood.collect(&sockets)?;
        flood.seconds += std::mem::replace(&mut last, Instant::now())
            .elapsed()
            .min(BURST)
            .as_secs_f64();
    }
    thread::sleep(SILENCE);
    flood.collect(&sockets)?;
    Ok(flood)
}

impl Flood {
    fn collect(&mut self, sockets: &[UdpSocket]) -> Result<()> {
        let mut buffer = [0; 1232];
        for socket in sockets {
            while let Ok(length) = socket.recv(&mut buffer) {
                let reply = Reply::parse(&buffer[..length])?;
                if reply.is_truncated() {
                    assert_eq!(
                        (reply.answers.len(), reply.authority.len(), reply.scope()),
                        (0, 0, Some(0))
                    );
                    self.slipped += 1;
                } else {
                    self.whole += 1;
                }
            }
        }
        Ok(())
    }

    fn assert_limited(&self) {
        let of_limit = self.whole as f64 / (self.seconds * RATE);
        let slipping = self.slipped as f64 / (self.sent - self.whole) as f64;
        println!("{self:?}: {of_limit:.3} of the limit; {slipping:.3} of the rest slipped");
        assert!((0.9..=1.1).contains(&of_limit) && (0.4..=0.6).contains(&slipping));
    }
}

fn a_network_is_held_to_its_limit(mode: &str) -> Result<()> {
    let site = Site::start(&[mode, LIMIT])?;
    for sources in [
        ["198.18.1.1", "198.18.1.200", "198.18.2.1"],
        [
            "2001:db8:a:100::1",
            "2001:db8:a:1ff::1",
            "2001:db8:a:200::1",
        ],
    ] {
        let [one, same, other] = sources.map(|source| site.link.client_at(source).unwrap());
        let (bystander, mut round) = (other.udp_socket()?, 0);
        let flooded = flood(&[one.clone(), same], &[steered()], || {
            round += 1;
            if round % 4 == 0 {
                assert_eq!(Client::udp_on(&bystander, &steered())?.target(), Some(A));
            }
            Ok(())
        })?;
        flooded.assert_limited();
        assert_eq!(one.tcp(&steered())?.target(), Some(A));
    }
    let (limiting, idle) = if mode == NATIVE {
        ("xdp", "userspace")
    } else {
        ("userspace", "xdp")
    };
    for outcome in ["rate-limited", "slipped"] {
        assert!(site.count(limiting, outcome)? > 0 && site.count(idle, outcome)? == 0);
    }
    Ok(())
}

#[test]
fn in_xdp() -> Result<()> {
    a_network_is_held_to_its_limit(NATIVE)
}

#[test]
fn in_userspace() -> Result<()> {
    a_network_is_held_to_its_limit(USERSPACE)
}

#[test]
fn xdp_and_userspace_share_one_allowance() -> Result<()> {
    let site = Site::start(&[NATIVE, LIMIT])?;
    let missing = Query::new("nope.cdn.example").subnet("198.18.1.0/24");
    // Only userspace can refuse a transfer.
    let queries = [steered(), missing, steered().qtype(252)];
    flood(&[site.link.client_v4()], &queries, || Ok(()))?.assert_limited();
    // What was over the limit never reached it, and what did was not charged again.
    assert!(site.count("userspace", "refused")? > 0);
    assert_eq!(site.count("userspace", "rate-limited")?, 0);
    Ok(())
}

#[test]
fn an_exempt_source_and_a_valid_cookie_are_not_limited() -> Result<()> {
    let limit = LIMIT.replace("200, slip = 2", "1, slip = 1");
    for mode in [NATIVE, USERSPACE] {
        let site = Site::start(&[mode, &limit])?;
        let whole = |client: &Client, query: Query| {
            (0..50)
                .filter(|_| !client.udp(&query).unwrap().is_truncated())
                .count()
        };
        assert_eq!(whole(&site.link.client_at("198.51.100.7")?, steered()), 50);
        for client in site.clients() {
            assert!(whole(&client, steered().cookie([7; 8])) < 25);
            let mut cookie = client
                .udp(&steered().cookie([7; 8]))?
                .cookie()
                .unwrap()
                .to_vec();
            assert_eq!(whole(&client, steered().cookie(&cookie)), 50);
            cookie[23] ^= 1;
            assert!(whole(&client, steered().cookie(&cookie)) < 25);
        }
    }
    Ok(())
}

#[test]
fn a_denied_source_gets_nothing_and_is_counted() -> Result<()> {
    for (mode, by_xdp) in [(NATIVE, 4), (USERSPACE, 0)] {
        let site = Site::start(&[mode, "dns.deny = ['203.0.113.0/24', '2001:db8:d::/48']"])?;
        for source in ["203.0.113.9", "2001:db8:d::9"] {
            let client = site.link.client_at(source)?;
            for query in [steered(), Query::new("ns.cdn.example")] {
                assert_eq!(
                    client.clone().timeout(SILENCE).udp_raw(&query.to_wire())?,
                    None
                );
            }
            assert!(client.tcp(&steered()).is_err());
        }
        let counted = || ["xdp", "userspace"].map(|path| site.count(path, "denied").unwrap());
        wait_until("the counts", || counted() == [by_xdp, 6 - by_xdp])?;
        site.clients().iter().try_for_each(expect_steering)?;
    }
    Ok(())
}
