//! Whole Ethernet frames, for what a UDP socket cannot send or does not show.

use std::io::{ErrorKind, IoSlice, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::ifaddrs::getifaddrs;
use nix::libc::ENOBUFS;
use nix::sys::socket::{MsgFlags, MultiHeaders, sendmmsg};
use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use socket2::{Domain, Protocol, Socket, Type};

const UDP: u8 = 17;
const ETH_P_ALL: u16 = 3;

/// A UDP datagram in an untagged Ethernet frame, without IP options or extension headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source_mac: [u8; 6],
    pub destination_mac: [u8; 6],
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
}

impl Datagram {
    /// The frame, with right lengths and checksums. Both addresses are of one family.
    pub fn to_frame(&self) -> Vec<u8> {
        let addresses = [octets(self.source.ip()), octets(self.destination.ip())].concat();
        let length = 8 + self.payload.len() as u16;
        let mut frame = [self.destination_mac, self.source_mac].concat();
        if self.source.is_ipv4() {
            let [high, low] = (20 + length).to_be_bytes();
            frame.extend([0x08, 0, 0x45, 0, high, low, 0, 0, 0, 0, 64, UDP, 0, 0]);
            frame.extend(&addresses);
            let checksum = !sum(&[&frame[14..]]);
            frame[24..26].copy_from_slice(&checksum.to_be_bytes());
        } else {
            let [high, low] = length.to_be_bytes();
            frame.extend([0x86, 0xdd, 0x60, 0, 0, 0, high, low, UDP, 64]);
            frame.extend(&addresses);
        }
        let header = [self.source.port(), self.destination.port(), length].map(u16::to_be_bytes);
        let pseudo = [[0, UDP], length.to_be_bytes()];
        let checksum = !sum(&[
            &addresses,
            pseudo.as_flattened(),
            header.as_flattened(),
            &self.payload,
        ]);
        frame.extend(header.as_flattened());
        frame.extend(if checksum == 0 { 0xffff } else { checksum }.to_be_bytes());
        frame.extend(&self.payload);
        frame
    }

    /// Reads a frame without looking at its checksums.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (source, destination, udp): (IpAddr, IpAddr, _) = match at(frame, 12)? {
            [0x08, 0] if at(frame, 14)? == [0x45] && at(frame, 23)? == [UDP] => {
                (at::<4>(frame, 26)?.into(), at::<4>(frame, 30)?.into(), 34)
            }
            [0x86, 0xdd] if at(frame, 20)? == [UDP] => {
                (at::<16>(frame, 22)?.into(), at::<16>(frame, 38)?.into(), 54)
            }
            _ => return None,
        };
        let word = |offset| at(frame, udp + offset).map(u16::from_be_bytes);
        Some(Self {
            destination_mac: at(frame, 0)?,
            source_mac: at(frame, 6)?,
            source: (source, word(0)?).into(),
            destination: (destination, word(2)?).into(),
            payload: frame.get(udp + 8..udp + usize::from(word(4)?))?.to_vec(),
        })
    }

    /// Reads a frame whose checksums must be right. A socket's reply on veth has an unfinished one.
    pub fn parse_checked(frame: &[u8]) -> Result<Self> {
        let datagram = Self::parse(frame).with_context(|| format!("not UDP: {frame:02x?}"))?;
        let is_ipv4 = datagram.source.is_ipv4();
        ensure!(
            !is_ipv4 || sum(&[&frame[14..34]]) == 0xffff,
            "bad IP checksum: {frame:02x?}"
        );
        let (length, checksum) = if is_ipv4 { (16, 40) } else { (18, 60) };
        let right = datagram.to_frame();
        ensure!(
            at::<2>(frame, length) == at(&right, length),
            "bad IP length: {frame:02x?}"
        );
        ensure!(
            at::<2>(frame, checksum) == at(&right, checksum),
            "bad UDP checksum: {frame:02x?}"
        );
        Ok(datagram)
    }
}

/// A packet socket. It sees no frame that an XDP program on its own interface took.
pub struct Wire(Socket);

impl Wire {
    /// Opens an interface of the calling thread's namespace: call it in [`Netns::enter`].
    ///
    /// [`Netns::enter`]: crate::Netns::enter
    pub fn open(interface: &str) -> Result<Self> {
        Self::bind(interface, Some(i32::from(ETH_P_ALL.to_be()).into()))
    }

    /// The same, but it receives nothing, so it costs other traffic nothing.
    pub fn open_for_sending(interface: &str) -> Result<Self> {
        Self::bind(interface, None)
    }

    /// The same for [`Wire::offer`]. Its buffer is so large that frames in a queue never hold it up.
    pub fn open_for_flooding(interface: &str) -> Result<Self> {
        let wire = Self::open_for_sending(interface)?;
        setsockopt(&wire.0, SndBufForce, &(64 << 20))?;
        Ok(wire)
    }

    fn bind(interface: &str, protocol: Option<Protocol>) -> Result<Self> {
        let address = getifaddrs()?
            .filter(|entry| entry.interface_name == interface)
            .find_map(|entry| entry.address?.as_link_addr().copied())
            .with_context(|| format!("no interface {interface}"))?;
        let socket = Socket::new(Domain::PACKET, Type::RAW, protocol)?;
        nix::sys::socket::bind(socket.as_raw_fd(), &address)?;
        Ok(Self(socket))
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.0.send(frame).context("cannot send a frame")?;
        Ok(())
    }

    /// Sends a frame, which is lost if the link has no room for it.
    pub fn offer(&self, frame: &[u8]) -> Result<()> {
        match self.0.send(frame) {
            Err(error) if error.raw_os_error() == Some(ENOBUFS) => Ok(()),
            sent => sent.map(drop).context("cannot send a frame"),
        }
    }

    /// Like [`Self::offer`] for each, with one system call while the queue has room.
    pub fn offer_all(&self, frames: &[Vec<u8>]) -> Result<()> {
        let slices: Vec<_> = frames.iter().map(|it| [IoSlice::new(it)]).collect();
        let mut headers = MultiHeaders::<()>::preallocate(frames.len(), None);
        let (socket, addresses) = (self.0.as_raw_fd(), vec![None; frames.len()]);
        let sent = sendmmsg(
            socket,
            &mut headers,
            &slices,
            addresses,
            [],
            MsgFlags::empty(),
        );
        let rest = &frames[sent.map_or(0, Iterator::count)..];
        rest.iter().try_for_each(|frame| self.offer(frame))
    }

    /// The next frame, or `None` after `timeout`. The kernel has removed its outer VLAN tag.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        self.0.set_read_timeout(Some(timeout))?;
        let mut frame = [0; 16_384];
        match (&self.0).read(&mut frame) {
            Ok(length) => Ok(Some(frame[..length].to_vec())),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

/// The sum of RFC 1071. Only the last part may have an odd length.
fn sum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let mut sum: u32 = words
        .map(|word| u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0)))
        .sum();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    sum as u16
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn at<const N: usize>(frame: &[u8], offset: usize) -> Option<[u8; N]> {
    frame.get(offset..)?.first_chunk().copied()
}
