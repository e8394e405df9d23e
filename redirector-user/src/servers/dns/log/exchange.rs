//! One sampled query.

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use domain::base::iana::OptionCode;
use redirector_cdni::base::prefix::{Prefix, from_bits, to_bits};
use redirector_common::{maps::Sample, outcome::Outcome};

use crate::servers::dns::{
    message::Opt,
    query::{HEADER, Subnet, Transport, flag, word},
};

/// Samples that may wait at each step.
pub const QUEUE: usize = 4096;
/// Bits of a client's address that masking keeps.
const KEPT_IPV4: u8 = 24;
const KEPT_IPV6: u8 = 48;

#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub transport: Transport,
}

pub struct Exchange {
    pub time: SystemTime,
    pub ends: Ends,
    pub by_xdp: bool,
    pub outcome: &'static str,
    pub dcdn_slot: u16,
    /// The reply, or the query if it has none. It may be empty or damaged.
    pub message: Vec<u8>,
    /// One query in this many was being sampled.
    pub every: u32,
}

impl Exchange {
    pub fn from_xdp(sample: &Sample, every: u32) -> Self {
        Self {
            time: UNIX_EPOCH + Duration::from_nanos(sample.time),
            ends: Ends {
                client: SocketAddr::new(from_bits(sample.client.into()), sample.client_port),
                server: SocketAddr::new(from_bits(sample.server.into()), sample.server_port),
                transport: Transport::Udp,
            },
            by_xdp: true,
            outcome: Outcome::ALL
                .get(sample.outcome as usize)
                .unwrap_or(&Outcome::Failed)
                .label(),
            dcdn_slot: sample.dcdn_slot as u16,
            message: sample
                .message
                .get(..sample.length as usize)
                .unwrap_or_default()
                .to_vec(),
            every,
        }
    }

    pub fn is_reply(&self) -> bool {
        self.outcome != Outcome::NotQuery.label() && word(&self.message, 2) & flag::QR != 0
    }

    /// Leaves only the network of the source and of the ECS subnet, and blanks the other options
    /// that can tell clients apart.
    pub fn mask(&mut self) {
        self.ends.client = masked_client(self.ends.client);

        let opt = match Opt::find(&self.message) {
            Ok(Some(opt)) => opt,
            Ok(None) => return,
            Err(_) => return self.message.truncate(HEADER),
        };
        let mut end = opt.data.start;
        for (code, value) in opt.options(&self.message).collect::<Vec<_>>() {
            end = value.end;
            let value = &mut self.message[value];
            let kept = match (code, Subnet::parse(value)) {
                (OptionCode::NSID, _) => continue,
                (OptionCode::CLIENT_SUBNET, Some((subnet, _))) => {
                    4 + if subnet.is_ipv4 { KEPT_IPV4 } else { KEPT_IPV6 } / 8
                }
                _ => 0,
            };
            value
                .iter_mut()
                .skip(kept.into())
                .for_each(|byte| *byte = 0);
        }
        self.message[end..opt.data.end].fill(0);
    }
}

pub fn masked_client(client: SocketAddr) -> SocketAddr {
    let whole = Prefix::new(to_bits(client.ip()), 128);
    SocketAddr::new(from_bits(masked_subnet(whole).first()), 0)
}

/// It keeps its length, as in a masked query.
pub fn masked_subnet(subnet: Prefix) -> Prefix {
    let kept = if subnet.is_ipv4() {
        KEPT_IPV4
    } else {
        KEPT_IPV6
    };
    let network = Prefix::around(from_bits(subnet.first()), kept);
    Prefix::new(network.first(), subnet.length())
}
