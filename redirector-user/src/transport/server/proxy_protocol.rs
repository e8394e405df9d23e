//! The header that a TCP proxy puts before a connection's own bytes, in version 1 or 2.

use std::{io, net::SocketAddr};

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// `PROXY UNKNOWN` with its line end.
const SHORTEST: usize = 15;
const LONGEST_TEXT: usize = 107;
/// The fixed part of version 2, which ends with the length of the rest.
const BINARY_START: usize = 16;

/// Reads the header and not a byte more. It gives no client for the proxy's own health checks.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<SocketAddr>> {
    let mut header = vec![0; SHORTEST];
    stream.read_exact(&mut header).await?;
    if header.starts_with(v2::PROTOCOL_PREFIX) {
        header.push(stream.read_u8().await?);
        let rest = u16::from_be_bytes([header[BINARY_START - 2], header[BINARY_START - 1]]);
        stream.take(rest.into()).read_to_end(&mut header).await?;
        let header = v2::Header::try_from(&header[..]).map_err(io::Error::other)?;
        return Ok(match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
                Some((ends.source_address, ends.source_port).into())
            }
            (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
                Some((ends.source_address, ends.source_port).into())
            }
            _ => None,
        });
    }
    if !header.starts_with(v1::PROTOCOL_PREFIX.as_bytes()) {
        return Err(io::Error::other("a proxy sent no PROXY protocol header"));
    }
    while !header.ends_with(b"\n") && header.len() < LONGEST_TEXT {
        header.push(stream.read_u8().await?);
    }
    let header = v1::Header::try_from(&header[..]).map_err(io::Error::other)?;
    Ok(match header.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(command: u8, extra: &[u8]) -> Vec<u8> {
        let fixed = [0x20 | command, 0x11, 0, 12 + extra.len() as u8];
        let ends = [198, 18, 0, 1, 192, 0, 2, 1, 0, 7, 0, 80];
        [v2::PROTOCOL_PREFIX, &fixed, &ends, extra].concat()
    }

    #[tokio::test]
    async fn both_versions_give_the_client_and_leave_the_request() {
        for (header, client) in [
            (
                b"PROXY TCP6 2001:db8::1 ::1 7 80\r\n".to_vec(),
                Some("[2001:db8::1]:7"),
            ),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (binary(1, &[4, 0, 1, 0]), Some("198.18.0.1:7")),
            (binary(0, &[]), None),
        ] {
            let bytes = [&header[..], b"GET"].concat();
            let mut stream = &bytes[..];
            let expected = client.map(|client| client.parse().unwrap());
            assert_eq!(read(&mut stream).await.unwrap(), expected);
            assert_eq!(stream, b"GET");
            for end in 0..header.len() {
                assert!(read(&mut &header[..end]).await.is_err(), "{end}");
            }
        }
    }

    #[tokio::test]
    async fn damaged_headers_never_panic() {
        let text = b"PROXY TCP4 198.18.0.1 192.0.2.1 7 80\r\n".to_vec();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut refused = 0;
        for mut header in [text, binary(1, &[])].into_iter().cycle().take(20_000) {
            let at = rng.usize(..header.len());
            header[at] = rng.u8(..);
            refused += usize::from(read(&mut &header[..]).await.is_err());
        }
        assert!(refused > 10_000);
    }
}
