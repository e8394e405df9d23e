//! Asks the kernel's routing socket (rtnetlink(7)). Attributes that are not asked for are not read,
//! so those of a later kernel do no harm.

use std::{io, iter, os::fd::AsRawFd};

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

const HEADER: usize = 16;
/// The kernel sends no more at once.
const DATAGRAM: usize = 64 << 10;

/// Gives the body of each reply. With `dump`, it asks for all objects of the kind.
pub fn ask(kind: u16, dump: bool, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let socket = socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    let flags = (libc::NLM_F_REQUEST | if dump { libc::NLM_F_DUMP } else { 0 }) as u16;
    let length = ((HEADER + body.len()) as u32).to_ne_bytes();
    let request = [
        &length[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        body,
    ];
    send(socket.as_raw_fd(), &request.concat(), MsgFlags::empty())?;

    let (mut replies, mut buffer) = (Vec::new(), vec![0; DATAGRAM]);
    loop {
        let length = recv(socket.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        for message in items(&buffer[..length], |it| Some(word(it, 0)? as usize), HEADER) {
            let (kind, flags) = (half(message, 4), half(message, 6).unwrap_or(0));
            if i32::from(flags) & libc::NLM_F_DUMP_INTR != 0 {
                return Err(io::ErrorKind::Interrupted.into());
            }
            match kind.map(i32::from) {
                Some(libc::NLMSG_DONE) => return Ok(replies),
                Some(libc::NLMSG_ERROR) => {
                    let code = word(message, HEADER).unwrap_or(0).wrapping_neg();
                    return Err(io::Error::from_raw_os_error(code as i32));
                }
                _ => replies.push(message[HEADER..].to_vec()),
            }
        }
        if !dump || length == 0 {
            return Ok(replies);
        }
    }
}

/// The value of an attribute, by its type and those of the attributes that it is nested in.
pub fn attribute<'a>(attributes: &'a [u8], path: &[u16]) -> Option<&'a [u8]> {
    path.iter().try_fold(attributes, |list, &wanted| {
        let is_wanted = |it: &&[u8]| {
            half(it, 2).is_some_and(|kind| kind & libc::NLA_TYPE_MASK as u16 == wanted)
        };
        items(list, |it| half(it, 0).map(usize::from), 4)
            .find(is_wanted)?
            .get(4..)
    })
}

pub fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub fn half(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Cuts up items that start with their length, and are padded to words.
fn items(
    mut rest: &[u8],
    length: fn(&[u8]) -> Option<usize>,
    shortest: usize,
) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let item = rest.get(..length(rest).filter(|&it| it >= shortest)?)?;
        rest = rest
            .get(item.len().next_multiple_of(4)..)
            .unwrap_or_default();
        Some(item)
    })
}
