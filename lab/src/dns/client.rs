//! Sending queries.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use super::{Query, Reply};
use crate::netns::{Netns, command_in};
use crate::process::output;

/// Who asks whom. Each query is sent once, from a new socket, so a lost one is an error.
#[derive(Clone, Debug)]
pub struct Client {
    server: SocketAddr,
    netns: Option<Netns>,
    source: Option<IpAddr>,
    source_port: u16,
    timeout: Duration,
}

impl Client {
    pub fn new(server: impl Into<SocketAddr>) -> Self {
        Self {
            server: server.into(),
            netns: None,
            source: None,
            source_port: 0,
            timeout: Duration::from_secs(10),
        }
    }

    pub fn inside(self, netns: &Netns) -> Self {
        Self {
            netns: Some(netns.clone()),
            ..self
        }
    }

    /// Asks from this address, which the namespace must have.
    pub fn source(self, source: impl Into<IpAddr>) -> Self {
        Self {
            source: Some(source.into()),
            ..self
        }
    }

    /// Has its sockets ask from this port, and so only one at a time.
    pub fn source_port(self, source_port: u16) -> Self {
        Self {
            source_port,
            ..self
        }
    }

    /// How long to wait for a reply. Shorten it to show that none comes.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub fn server(&self) -> SocketAddr {
        self.server
    }

    pub fn udp(&self, query: &Query) -> Result<Reply> {
        Self::udp_on(&self.udp_socket()?, query)
    }

    /// Asks on a socket from [`Client::udp_socket`], which is quicker for many queries.
    pub fn udp_on(socket: &UdpSocket, query: &Query) -> Result<Reply> {
        let wire = query.to_wire();
        let reply = exchange(socket, &wire)?.with_context(|| format!("no reply to {query:?}"))?;
        parse_reply(&wire, &reply)
    }

    /// Sends any bytes. `None` means that no reply came in time.
    pub fn udp_raw(&self, wire: &[u8]) -> Result<Option<Vec<u8>>> {
        exchange(&self.udp_socket()?, wire)
    }

    pub fn tcp(&self, query: &Query) -> Result<Reply> {
        let (mut stream, wire) = (self.tcp_stream()?, query.to_wire());
        write_tcp(&mut stream, &wire)?;
        parse_reply(&wire, &read_tcp(&mut stream)?)
    }

    /// A socket that is connected to the server and has the timeout.
    pub fn udp_socket(&self) -> Result<UdpSocket> {
        Ok(self.connect(Type::DGRAM)?.into())
    }

    /// A connection for [`write_tcp`] and [`read_tcp`].
    pub fn tcp_stream(&self) -> Result<TcpStream> {
        Ok(self.connect(Type::STREAM)?.into())
    }

    /// Runs `dig` against the server, and returns what it printed. Arguments are split at spaces.
    pub fn dig(&self, arguments: &str) -> Result<String> {
        self.tool("dig", &["-r", "+tries=1"], arguments)
    }

    /// The same with Knot's `kdig`.
    pub fn kdig(&self, arguments: &str) -> Result<String> {
        self.tool("kdig", &["+retry=0"], arguments)
    }

    fn tool(&self, program: &str, options: &[&str], arguments: &str) -> Result<String> {
        let mut command = command_in(self.netns.as_ref(), program);
        command
            .args(options)
            .arg(format!("+timeout={}", self.timeout.as_secs().max(1)));
        command
            .arg(format!("@{}", self.server.ip()))
            .args(["-p", &self.server.port().to_string()]);
        if let Some(source) = self.source {
            command.args(["-b", &source.to_string()]);
        }
        output(command.args(arguments.split_whitespace()))
    }

    fn connect(&self, kind: Type) -> Result<Socket> {
        let open = || Ok(Socket::new(Domain::for_address(self.server), kind, None)?);
        let socket = self
            .netns
            .as_ref()
            .map_or_else(open, |netns| netns.enter(open))?;
        let any = match self.server {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let source = SocketAddr::new(self.source.unwrap_or(any), self.source_port);
        socket
            .bind(&source.into())
            .with_context(|| format!("cannot bind {source}"))?;
        socket
            .connect_timeout(&self.server.into(), self.timeout)
            .with_context(|| format!("cannot connect to {}", self.server))?;
        socket.set_read_timeout(Some(self.timeout))?;
        socket.set_write_timeout(Some(self.timeout))?;
        Ok(socket)
    }
}

/// Writes a message with its length in front.
pub fn write_tcp(stream: &mut impl Write, wire: &[u8]) -> Result<()> {
    Ok(stream.write_all(&[&u16::try_from(wire.len())?.to_be_bytes(), wire].concat())?)
}

/// Reads a message with its length in front.
pub fn read_tcp(stream: &mut impl Read) -> Result<Vec<u8>> {
    let mut length = [0; 2];
    stream
        .read_exact(&mut length)
        .context("no reply over TCP")?;
    let mut wire = vec![0; u16::from_be_bytes(length).into()];
    stream
        .read_exact(&mut wire)
        .context("a cut-off reply over TCP")?;
    Ok(wire)
}

fn exchange(socket: &UdpSocket, wire: &[u8]) -> Result<Option<Vec<u8>>> {
    socket.send(wire)?;
    let mut reply = [0; 65_535];
    loop {
        return match socket.recv(&mut reply) {
            Ok(length) => Ok(Some(reply[..length].to_vec())),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error.into()),
        };
    }
}

fn parse_reply(query: &[u8], wire: &[u8]) -> Result<Reply> {
    let reply = Reply::parse(wire)?;
    ensure!(
        wire[..2] == query[..2] && reply.flags & super::flag::QR != 0,
        "not our reply: {reply:?}"
    );
    Ok(reply)
}
