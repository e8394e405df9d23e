//! Serves one UDP socket on a thread of its own, in batches.

use std::{
    io::{IoSlice, IoSliceMut},
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    sync::Arc,
};

use nix::{
    errno::Errno,
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage,
        recvmmsg, sendmmsg, sendmsg,
    },
};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    handler::{Handler, Progress, canonical, unix_time},
    log::Ends,
    outcome::{Outcome, Tally, Verdict},
    query::{MAX_QUERY, Request, Transport},
    respond::respond_limited,
};

const BATCH: usize = 32;

pub struct Worker {
    pub handler: Arc<Handler>,
    pub socket: Arc<UdpSocket>,
    pub listener: SocketAddr,
    pub runtime: Handle,
    pub stop: CancellationToken,
}

/// A datagram's length and its addresses, as the socket spells them.
#[derive(Clone, Copy)]
struct Arrival {
    length: usize,
    client: SocketAddr,
    server: SocketAddr,
}

/// The replies of a batch.
struct Outbox {
    messages: [Vec<u8>; BATCH],
    queued: Vec<(Arrival, Verdict)>,
    addresses: Vec<Option<SockaddrStorage>>,
    headers: MultiHeaders<SockaddrStorage>,
}

/// Makes a wildcard socket reply from the address that was queried.
enum Source {
    Bound,
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

impl Worker {
    /// Returns once `stop` is cancelled and the socket is shut down.
    pub fn run(&self) {
        let tally = Tally::new(&self.handler.live.dns_counters);
        let mut random = fastrand::Rng::new();
        let mut buffer = vec![0; BATCH * MAX_QUERY];
        let mut headers = self.headers();
        let mut arrivals = Vec::with_capacity(BATCH);
        let mut outbox = Outbox {
            messages: Default::default(),
            queued: Vec::new(),
            addresses: Vec::new(),
            headers: self.headers(),
        };
        loop {
            let received = self.receive(&mut headers, &mut buffer, &mut arrivals);
            if self.stop.is_cancelled() {
                return;
            }
            if received.is_err() {
                continue;
            }
            let (live, now) = (&self.handler.live, unix_time());
            let snapshot = live.current();
            for (arrival, buffer) in arrivals.drain(..).zip(buffer.chunks(MAX_QUERY)) {
                let Some(arrival) = arrival else { continue };
                let (message, ends) = (&buffer[..arrival.length], arrival.ends());
                if is_bad_source(ends, &snapshot.config.dns.listen) {
                    self.handler
                        .record(&tally, ends, Outcome::BadSource.into(), message);
                    continue;
                }
                let request = Request {
                    message,
                    source: ends.client.ip(),
                    transport: Transport::Udp,
                    now,
                    random: random.u32(..),
                };
                let out = &mut outbox.messages[outbox.queued.len()];
                let response = respond_limited(
                    &snapshot,
                    &request,
                    |limit, source| live.fast_path.admit(limit, source, ends.client.port()),
                    out,
                );
                match self.handler.pursue(&request, response, out) {
                    Progress::Done(verdict) if verdict.outcome.is_reply() => {
                        outbox.queued.push((arrival, verdict))
                    }
                    Progress::Done(verdict) => self.handler.record(&tally, ends, verdict, message),
                    Progress::Waiting(reply) => self.send_later(arrival, reply),
                }
            }
            self.send(&mut outbox, &tally);
        }
    }

    /// nix does not restore the lengths in these after a call. They stay right, as each datagram of
    /// a socket has the same size of address and of control data.
    fn headers(&self) -> MultiHeaders<SockaddrStorage> {
        let control = match Source::new(self.listener, self.listener.ip()) {
            Source::Bound => None,
            Source::V4(_) => Some(nix::cmsg_space!(libc::in_pktinfo)),
            Source::V6(_) => Some(nix::cmsg_space!(libc::in6_pktinfo)),
        };
        MultiHeaders::preallocate(BATCH, control)
    }

    fn receive(
        &self,
        headers: &mut MultiHeaders<SockaddrStorage>,
        buffer: &mut [u8],
        arrivals: &mut Vec<Option<Arrival>>,
    ) -> nix::Result<()> {
        let mut chunks = buffer.chunks_mut(MAX_QUERY);
        let mut slices: [_; BATCH] =
            std::array::from_fn(|_| [IoSliceMut::new(chunks.next().unwrap_or_default())]);
        let received = recvmmsg(
            self.socket.as_raw_fd(),
            headers,
            &mut slices,
            MsgFlags::MSG_WAITFORONE,
            None,
        )?;
        arrivals.extend(received.map(|datagram| self.arrival(&datagram)));
        Ok(())
    }

    fn arrival(&self, datagram: &RecvMsg<SockaddrStorage>) -> Option<Arrival> {
        let address = datagram.address.as_ref()?;
        let client = match address.as_sockaddr_in() {
            Some(&address) => address.into(),
            None => (*address.as_sockaddr_in6()?).into(),
        };
        let mut server = self.listener;
        if server.ip().is_unspecified() {
            server.set_ip(datagram.cmsgs().ok()?.find_map(|control| match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(info.ipi_addr.s_addr.to_ne_bytes().into())
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
                _ => None,
            })?);
        }
        Some(Arrival {
            length: datagram.bytes,
            client,
            server,
        })
    }

    /// Never waits: a reply that finds the buffer full is dropped, so that it holds up no other.
    fn send(&self, outbox: &mut Outbox, tally: &Tally) {
        let Outbox {
            messages,
            queued,
            addresses,
            headers,
        } = outbox;
        addresses.clear();
        addresses.extend(
            queued
                .iter()
                .map(|(arrival, _)| Some(arrival.client.into())),
        );
        let slices = messages.each_ref().map(|message| [IoSlice::new(message)]);
        let mut next = 0;
        while let Some(&(first, _)) = queued.get(next) {
            // One call takes one source address.
            let alike = queued[next..]
                .iter()
                .take_while(|(arrival, _)| arrival.server == first.server);
            let run = next..next + alike.count();
            let source = Source::new(self.listener, first.server.ip());
            let control = source.control();
            let fd = self.socket.as_raw_fd();
            match sendmmsg(
                fd,
                headers,
                &slices[run.clone()],
                &addresses[run],
                control.as_slice(),
                MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(sent) => next += sent.count().max(1),
                Err(Errno::EINTR) => {}
                Err(_) => {
                    queued[next].1 = Outcome::Failed.into();
                    next += 1;
                }
            }
        }
        for ((arrival, verdict), message) in queued.drain(..).zip(&*messages) {
            self.handler.record(tally, arrival.ends(), verdict, message);
        }
    }

    fn send_later(
        &self,
        arrival: Arrival,
        reply: impl Future<Output = (Verdict, Vec<u8>)> + Send + 'static,
    ) {
        let (handler, socket) = (Arc::clone(&self.handler), Arc::clone(&self.socket));
        let source = Source::new(self.listener, arrival.server.ip());
        self.runtime.spawn(async move {
            let (verdict, message) = reply.await;
            let client = SockaddrStorage::from(arrival.client);
            let sent = sendmsg(
                socket.as_raw_fd(),
                &[IoSlice::new(&message)],
                source.control().as_slice(),
                MsgFlags::MSG_DONTWAIT,
                Some(&client),
            );
            let verdict = if sent.is_ok() {
                verdict
            } else {
                Outcome::Failed.into()
            };
            handler.record(&handler.tally, arrival.ends(), verdict, &message);
        });
    }
}

impl Arrival {
    fn ends(&self) -> Ends {
        Ends {
            client: canonical(self.client),
            server: canonical(self.server),
            transport: Transport::Udp,
        }
    }
}

impl Source {
    fn new(listener: SocketAddr, queried: IpAddr) -> Self {
        match queried {
            _ if !listener.ip().is_unspecified() => Self::Bound,
            IpAddr::V4(address) => Self::V4(libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr {
                    s_addr: u32::from_ne_bytes(address.octets()),
                },
                ipi_addr: libc::in_addr { s_addr: 0 },
            }),
            IpAddr::V6(address) => Self::V6(libc::in6_pktinfo {
                ipi6_ifindex: 0,
                ipi6_addr: libc::in6_addr {
                    s6_addr: address.octets(),
                },
            }),
        }
    }

    fn control(&self) -> Option<ControlMessage<'_>> {
        match self {
            Self::Bound => None,
            Self::V4(info) => Some(ControlMessage::Ipv4PacketInfo(info)),
            Self::V6(info) => Some(ControlMessage::Ipv6PacketInfo(info)),
        }
    }
}

/// Whether a reply would reach nobody, many hosts, or ourselves.
fn is_bad_source(Ends { client, server, .. }: Ends, listeners: &[SocketAddr]) -> bool {
    let is_nobody_or_many =
        |ip: IpAddr| ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST;
    client.port() == 0
        || is_nobody_or_many(client.ip())
        || is_nobody_or_many(server.ip())
        || client == server
        || listeners.contains(&client)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_single_other_socket_gets_a_reply() {
        let listeners = ["0.0.0.0:53", "[2001:db8::53]:5300"].map(|it| it.parse().unwrap());
        let is_bad = |client: &str| {
            let (client, server) = (client.parse().unwrap(), "192.0.2.53:53".parse().unwrap());
            is_bad_source(
                Ends {
                    client,
                    server,
                    transport: Transport::Udp,
                },
                &listeners,
            )
        };
        for client in [
            "192.0.2.1:0",
            "0.0.0.0:9",
            "224.0.0.1:9",
            "[ff02::1]:9",
            "255.255.255.255:9",
            "192.0.2.53:53",
            "[2001:db8::53]:5300",
        ] {
            assert!(is_bad(client), "{client}");
        }
        for client in ["192.0.2.1:53", "192.0.2.53:40000", "127.0.0.1:40000"] {
            assert!(!is_bad(client), "{client}");
        }
    }
}
