//! Queries that are sent by the clock, whether or not replies come.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{iter, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use redirector_lab::Link;
use redirector_lab::dns::{Query, Reply, rcode, rtype};
use redirector_lab::frame::{Datagram, Wire};

use super::check::{Scrutiny, check_reply};
use super::load::{Load, Queries};
use crate::workload::Workload;
use crate::zone::APEX;

const ORDINARY_PER_SECOND: f64 = 6000.0;
/// A system call for each frame would be too slow.
const BURST: usize = 32;

/// Frames that are sent over and over.
pub struct Flood(Vec<Vec<u8>>);

/// The queries among the flood whose replies count: each of the kinds in turn.
pub struct Ordinary<'a> {
    socket: UdpSocket,
    workload: &'a Workload,
    /// The static ones and the steered ones.
    queries: [Queries<'a>; 2],
    /// A query's id is its index here. With its frame is the id that its shape has.
    frames: Vec<(Vec<u8>, [u8; 2])>,
    asked: usize,
    replies: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub asked: u32,
    pub answered: u32,
}

impl Flood {
    /// The ordinary queries of this time have an id each.
    pub const LONGEST: Duration = Duration::from_secs(10);

    pub fn new(mut queries: Queries, distinct: u32) -> Self {
        Self((0..distinct).map(|_| queries.draw().to_frame()).collect())
    }

    /// Sends from an interface of this thread's namespace, and returns how many of the flood it
    /// sent. What finds the link's queue full counts as sent, and is lost.
    pub fn send(
        &self,
        interface: &str,
        per_second: f64,
        duration: Duration,
        ordinary: &mut Ordinary,
    ) -> Result<u64> {
        let wire = Wire::open_for_flooding(interface)?;
        let every = (per_second / ORDINARY_PER_SECOND).ceil().max(1.0) as usize;
        let (start, mut sent) = (Instant::now(), 0);
        loop {
            let elapsed = start.elapsed();
            if elapsed >= duration {
                return Ok(sent as u64);
            }
            if sent as f64 > elapsed.as_secs_f64() * per_second {
                continue;
            }
            let rest = &self.0[sent % self.0.len()..];
            let burst = &rest[..rest.len().min(BURST)];
            wire.offer_all(burst)?;
            sent += burst.len();
            while ordinary.asked < (sent / every).min(ordinary.frames.len()) {
                ordinary.ask(&wire)?;
            }
        }
    }
}

impl<'a> Ordinary<'a> {
    pub const KINDS: [&'static str; 3] = ["Static", "Steered", "SOA"];

    pub fn new(link: &Link, workload: &'a Workload) -> Result<Self> {
        let socket = link.client_v4().udp_socket()?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, RcvBufForce, &(16 << 20))?;
        let macs = [Link::CLIENT_MAC, Link::SERVER_MAC];
        let mut queries = [Load::Static, Load::Ecs4].map(|it| Queries::new(it, workload, macs));
        let soa = Query::new(APEX).qtype(rtype::SOA).edns(1232).to_wire();
        let (template, mut frames) = (datagram(&socket)?, Vec::new());
        for id in 0..(ORDINARY_PER_SECOND * Flood::LONGEST.as_secs_f64()) as u16 {
            let of_kind = queries.get_mut(usize::from(id) % Self::KINDS.len());
            let mut payload = of_kind.map_or_else(|| soa.clone(), |it| it.draw().payload);
            let shape = [payload[0], payload[1]];
            payload[..2].copy_from_slice(&id.to_be_bytes());
            let query = Datagram {
                payload,
                ..template.clone()
            };
            frames.push((query.to_frame(), shape));
        }
        Ok(Self {
            socket,
            workload,
            queries,
            frames,
            asked: 0,
            replies: Vec::new(),
        })
    }

    /// Takes the replies that come within this time too.
    pub fn wait(&mut self, time: Duration) {
        thread::sleep(time);
        self.receive();
    }

    /// Counts by kind. A wrong or second reply is an error.
    pub fn tally(&self, scrutiny: Scrutiny) -> Result<[Tally; 3]> {
        let mut tallies = [Tally::default(); 3];
        (0..self.asked).for_each(|id| tallies[id % Self::KINDS.len()].asked += 1);
        let mut is_open = vec![true; self.asked];
        for wire in &self.replies {
            let mut reply = Reply::parse(wire)?;
            let id = usize::from(reply.id);
            let was_open = is_open.get_mut(id).is_some_and(std::mem::take);
            ensure!(was_open, "no query waits for {reply:?}");
            reply.id = u16::from_be_bytes(self.frames[id].1);
            let (kind, client) = (id % Self::KINDS.len(), Link::CLIENT_V4.into());
            match self.queries.get(kind) {
                Some(queries) => {
                    check_reply(&reply, client, &queries.shapes, self.workload, scrutiny)
                }
                None => check_soa(&reply),
            }
            .with_context(|| format!("wrong reply: {reply:?}"))?;
            tallies[kind].answered += 1;
        }
        Ok(tallies)
    }

    fn ask(&mut self, wire: &Wire) -> Result<()> {
        if let Some((frame, _)) = self.frames.get(self.asked) {
            wire.offer(frame)?;
            self.asked += 1;
        }
        self.receive();
        Ok(())
    }

    fn receive(&mut self) {
        let mut buffer = [0; 512];
        let next = || {
            let length = self.socket.recv(&mut buffer).ok()?;
            Some(buffer[..length].to_vec())
        };
        self.replies.extend(iter::from_fn(next));
    }
}

/// An empty datagram as the socket would send it.
fn datagram(socket: &UdpSocket) -> Result<Datagram> {
    Ok(Datagram {
        source_mac: Link::CLIENT_MAC,
        destination_mac: Link::SERVER_MAC,
        source: socket.local_addr()?,
        destination: socket.peer_addr()?,
        payload: Vec::new(),
    })
}

fn check_soa(reply: &Reply) -> Result<()> {
    let is_soa =
        matches!(&reply.answers[..], [only] if only.rtype == rtype::SOA && only.name == APEX);
    ensure!(
        reply.rcode == rcode::NOERROR && reply.is_authoritative() && is_soa,
        "not the zone's SOA record"
    );
    Ok(())
}
