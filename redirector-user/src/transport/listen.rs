//! What every listener's socket has in common.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, UdpSocket},
};

use socket2::{Domain, Socket, Type};

/// A socket that can bind the address before any interface has it. An anycast address is assigned
/// only once the server is healthy.
pub fn socket(address: SocketAddr, kind: Type, only_v6: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv4() {
        socket.set_freebind_v4(true)?;
    } else {
        socket.set_freebind_v6(true)?;
        socket.set_only_v6(only_v6)?;
    }
    Ok(socket)
}

/// As the bind succeeds, nothing else would show a mistyped address.
pub fn warn_if_unassigned(protocol: &str, address: SocketAddr) {
    let mut any_port = address;
    any_port.set_port(0);
    if UdpSocket::bind(any_port).is_err_and(|cause| cause.kind() == ErrorKind::AddrNotAvailable) {
        tracing::warn!(
            "no interface has the address {}; {protocol} is served on {address} once one has",
            address.ip()
        );
    }
}
