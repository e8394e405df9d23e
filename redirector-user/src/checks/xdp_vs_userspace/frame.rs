//! UDP datagrams in Ethernet frames, built and read the slow and obvious way.

use std::net::{IpAddr, SocketAddr};

#[derive(Clone)]
pub struct Datagram {
    /// Destination and source MAC address, then any VLAN tags.
    pub link: Vec<u8>,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub message: Vec<u8>,
}

/// A valid frame from a source to the listener of its family.
pub fn wrap(source: IpAddr, message: &[u8]) -> Datagram {
    let destination = if source.is_ipv4() {
        "192.0.2.53:53"
    } else {
        "[2001:db8::53]:53"
    };
    Datagram {
        link: vec![2, 0, 0, 0, 0, 0x53, 6, 1, 2, 3, 4, 5],
        source: SocketAddr::new(source, 40_000),
        destination: destination.parse().unwrap(),
        message: message.to_vec(),
    }
}

impl Datagram {
    /// `None` unless the frame holds one whole datagram, with a sound IP header and no IP options.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let number =
            |bytes: &[u8], at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let link = (12..=20)
            .step_by(4)
            .find(|&at| !matches!(number(frame, at), Some(0x8100 | 0x88a8)))?;
        let ip = frame.get(link + 2..)?;
        let (source, destination, udp): (IpAddr, IpAddr, _) = match number(frame, link)? {
            0x0800
                if checksum(ip.get(..20)?) == 0
                    && ip[0] == 0x45
                    && ip[9] == 17
                    && number(ip, 6)? & 0x3fff == 0 =>
            {
                let address = |at: usize| ip[at..].first_chunk::<4>().copied().map(IpAddr::from);
                (
                    address(12)?,
                    address(16)?,
                    ip.get(20..number(ip, 2)?.into())?,
                )
            }
            0x86dd if ip.get(..40)?[0] >> 4 == 6 && ip[6] == 17 => {
                let address = |at: usize| ip[at..].first_chunk::<16>().copied().map(IpAddr::from);
                (
                    address(8)?,
                    address(24)?,
                    ip.get(40..40 + usize::from(number(ip, 4)?))?,
                )
            }
            _ => return None,
        };
        (usize::from(number(udp, 4)?) == udp.len()).then_some(Self {
            link: frame[..link].to_vec(),
            source: SocketAddr::new(source, number(udp, 0)?),
            destination: SocketAddr::new(destination, number(udp, 2)?),
            message: udp.get(8..)?.to_vec(),
        })
    }

    pub fn reply(&self, message: &[u8]) -> Self {
        let link = [&self.link[6..12], &self.link[..6], &self.link[12..]].concat();
        Self {
            link,
            source: self.destination,
            destination: self.source,
            message: message.to_vec(),
        }
    }

    pub fn to_frame(&self) -> Vec<u8> {
        self.frame(true)
    }

    /// With the sum of the pseudo-header for a checksum, as a sender leaves it to offload.
    #[cfg(test)]
    pub fn to_unfinished_frame(&self) -> Vec<u8> {
        self.frame(false)
    }

    fn frame(&self, finished: bool) -> Vec<u8> {
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let length = 8 + self.message.len() as u16;
        let header = [self.source.port(), self.destination.port(), length, 0].map(u16::to_be_bytes);
        let mut udp = [header.as_flattened(), &self.message].concat();
        let pseudo_header = [&addresses[..], &[0, 17], &length.to_be_bytes()].concat();
        let sum = match finished {
            true => checksum(&[&pseudo_header[..], &udp].concat()),
            false => !checksum(&pseudo_header),
        };
        udp[6..8].copy_from_slice(&if sum == 0 { 0xffff } else { sum }.to_be_bytes());

        let (ether_type, ip) = if self.source.is_ipv4() {
            let mut ip = [
                &[0x45, 0][..],
                &(20 + length).to_be_bytes(),
                &[0, 0, 0x40, 0, 64, 17, 0, 0],
                &addresses,
            ]
            .concat();
            mend_ipv4_checksum(&mut ip);
            ([0x08, 0x00], ip)
        } else {
            (
                [0x86, 0xdd],
                [
                    &[0x60, 0, 0, 0][..],
                    &length.to_be_bytes(),
                    &[17, 64],
                    &addresses,
                ]
                .concat(),
            )
        };
        [&self.link[..], &ether_type, &ip, &udp].concat()
    }
}

pub fn mend_ipv4_checksum(header: &mut [u8]) {
    header[10..12].fill(0);
    let sum = checksum(header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
}

fn checksum(bytes: &[u8]) -> u16 {
    let mut sum: u32 = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | pair.get(1).map_or(0, |&low| u32::from(low)))
        .sum();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    !(sum as u16)
}
