//! Opens the listening sockets.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener, UdpSocket},
};

use anyhow::anyhow;
use nix::sys::socket::{setsockopt, sockopt};
use redirector_routing::config::dns::Dns;
use socket2::{Socket, Type};

use crate::transport::listen;

/// Enough for a burst of some thousand queries.
const UDP_BUFFER: usize = 4 << 20;
/// Bounds the kernel's memory for a client that does not read, or that sends too much.
const TCP_BUFFER: usize = 32 << 10;
const BACKLOG: i32 = 1024;

/// Binds TCP, and one UDP socket for each worker.
pub fn bind(
    dns: &Dns,
    address: SocketAddr,
    workers: usize,
) -> anyhow::Result<(TcpListener, Vec<UdpSocket>)> {
    // TCP goes first and alone, as SO_REUSEPORT would let UDP share the port with another server.
    let bound = tcp(dns, address).and_then(|tcp| {
        let udp: io::Result<_> = (0..workers).map(|_| udp(dns, address)).collect();
        listen::warn_if_unassigned("DNS", address);
        Ok((tcp, udp?))
    });
    bound.map_err(|cause| {
        let remedy = match cause.kind() {
            ErrorKind::AddrInUse => {
                "stop the server that is there (`ss -tulpn` names it), or change dns.listen"
            }
            ErrorKind::PermissionDenied => {
                "run as root or with CAP_NET_BIND_SERVICE, or use a port above 1023"
            }
            _ => "check dns.listen against `ip address`",
        };
        anyhow!("cannot listen for DNS on {address}: {cause}; {remedy}")
    })
}

fn tcp(dns: &Dns, address: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(dns, address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_recv_buffer_size(TCP_BUFFER)?;
    socket.set_send_buffer_size(TCP_BUFFER)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn udp(dns: &Dns, address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = open(dns, address, Type::DGRAM)?;
    socket.set_reuse_port(true)?;
    // Only CAP_NET_ADMIN may exceed the system's limits.
    if setsockopt(&socket, sockopt::RcvBufForce, &UDP_BUFFER).is_err() {
        socket.set_recv_buffer_size(UDP_BUFFER)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &UDP_BUFFER).is_err() {
        socket.set_send_buffer_size(UDP_BUFFER)?;
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn open(dns: &Dns, address: SocketAddr, kind: Type) -> io::Result<Socket> {
    listen::socket(address, kind, !dns.is_dual_stack(address))
}
