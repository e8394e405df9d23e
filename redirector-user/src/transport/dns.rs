//! Asks a DNS server. Each exchange has a socket of its own, and so a random port (RFC 5452 §9.2).

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

/// Room for a server that overlooks the size that it was given.
pub const MAX_DATAGRAM: usize = 4096;
const HEADER: usize = 12;

pub fn random_id() -> io::Result<[u8; 2]> {
    let id = ring::rand::generate(&ring::rand::SystemRandom::new());
    Ok(id
        .map_err(|_| io::Error::other("no random numbers"))?
        .expose())
}

/// The caller bounds the time.
pub struct Exchange<'a> {
    pub server: SocketAddr,
    /// A query with one question.
    pub request: &'a [u8],
    /// We listen on the server's port at every address, so it must be on another host.
    pub may_loop: bool,
}

impl Exchange<'_> {
    /// Sends the query a second time if `retransmit` passes in silence.
    pub async fn by_udp(&self, retransmit: Option<Duration>) -> io::Result<Vec<u8>> {
        let socket = match self.server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
        };
        socket.connect(self.server).await?;
        self.refuse_loop(socket.local_addr()?)?;
        let ask = || async {
            socket.send(self.request).await?;
            loop {
                let mut message = Vec::with_capacity(MAX_DATAGRAM);
                socket.recv_buf(&mut message).await?;
                if answers(&message, self.request) {
                    return Ok(message);
                }
            }
        };
        if let Some(wait) = retransmit
            && let Ok(received) = timeout(wait, ask()).await
        {
            return received;
        }
        ask().await
    }

    pub async fn by_tcp(&self) -> io::Result<Vec<u8>> {
        Ok(self.start_by_tcp().await?.1)
    }

    /// Gives the first message of the reply, and the stream for [`read_message`] to take more from.
    pub async fn start_by_tcp(&self) -> io::Result<(TcpStream, Vec<u8>)> {
        let mut stream = TcpStream::connect(self.server).await?;
        self.refuse_loop(stream.local_addr()?)?;
        let length = (self.request.len() as u16).to_be_bytes();
        stream.write_all(&[&length, self.request].concat()).await?;
        let message = read_message(&mut stream).await?;
        if !answers(&message, self.request) {
            return Err(io::Error::other("its reply is to another query"));
        }
        Ok((stream, message))
    }

    fn refuse_loop(&self, local: SocketAddr) -> io::Result<()> {
        if self.may_loop && local.ip() == self.server.ip() {
            return Err(io::Error::other("it is this router itself"));
        }
        Ok(())
    }
}

pub async fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

/// Whether a message is a response with the request's ID, opcode and question (RFC 5452 §9.1).
pub fn answers(message: &[u8], request: &[u8]) -> bool {
    let mut root = HEADER;
    while request[root] != 0 {
        root += 1 + usize::from(request[root]);
    }
    let same = |at, length| message.get(at..at + length) == request.get(at..at + length);
    // The root label, type and class come first, as they prove the length.
    same(root, 5)
        && same(0, 2)
        && message[2] & 0xf8 == 0x80
        && same(4, 2)
        && message[HEADER..root].eq_ignore_ascii_case(&request[HEADER..root])
}

#[cfg(test)]
mod tests {
    use super::answers;

    #[test]
    fn only_the_response_to_the_question_counts() {
        let request = b"id\0\0\0\x01\0\0\0\0\0\0\x02a\0\0\0\x41\0\x01";
        let reply = b"id\x84\0\0\x01\0\0\0\0\0\0\x02A\0\0\0\x41\0\x01";
        assert!(answers(reply, request));
        assert!((0..reply.len()).all(|length| !answers(&reply[..length], request)));
        // The ID, QR, the opcode, the count, the name, the type (which has no case) and the class.
        for (at, bit) in [
            (1, 1),
            (2, 0x80),
            (2, 8),
            (5, 2),
            (13, 2),
            (17, 0x20),
            (19, 2),
        ] {
            let mut other = *reply;
            other[at] ^= bit;
            assert!(!answers(&other, request), "{at}");
        }
    }
}
