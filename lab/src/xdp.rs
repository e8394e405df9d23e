//! XDP programs of a few instructions, which need no BPF toolchain.

use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::libc;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, Socket, Type};

use crate::netns::Netns;

/// One instruction, laid out as in RFC 9669 section 3.1.
type Instruction = [u8; 8];

const MOVE_IMMEDIATE: u8 = 0xb7;
const EXIT: u8 = 0x95;
const XDP_PASS: i32 = 2;
/// Without it, veth limits the other end's MTU to a page.
const HAS_FRAGS: u32 = 1 << 5;

/// Gives an interface a native program that passes every packet up, for as long as it exists.
///
/// On some kernels, such as Debian's 6.1.176 and 6.12.100, a veth receives what its peer sends with
/// XDP_TX only if it has a program itself.
pub fn pass_all(netns: &Netns, interface: &str) -> Result<()> {
    let code = [
        instruction(MOVE_IMMEDIATE, 0, 0, 0, XDP_PASS),
        instruction(EXIT, 0, 0, 0, 0),
    ];
    let program = load(&code, HAS_FRAGS).context("cannot load an XDP program")?;
    attach(netns, interface, program.as_fd())
}

/// Takes the program of [`pass_all`] away, to make room for another.
pub fn detach(netns: &Netns, interface: &str) -> Result<()> {
    netns
        .ip(&format!("link set {interface} xdpdrv off"))
        .map(drop)
}

fn instruction(opcode: u8, destination: u8, source: u8, offset: i16, value: i32) -> Instruction {
    let ([a, b], [c, d, e, f]) = (offset.to_le_bytes(), value.to_le_bytes());
    [opcode, source << 4 | destination, a, b, c, d, e, f]
}

#[allow(unsafe_code)]
fn load(code: &[Instruction], flags: u32) -> io::Result<OwnedFd> {
    const PROG_LOAD: i32 = 5;
    const PROG_TYPE_XDP: u32 = 6;
    const ATTACH_XDP: u32 = 37;
    let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
    // The start of `union bpf_attr`, as this command reads it.
    let mut attr = [
        pair(PROG_TYPE_XDP, code.len() as u32),
        code.as_ptr() as u64,
        c"Dual MIT/GPL".as_ptr() as u64,
        0,
        0,
        pair(0, flags),
        u64::from_le_bytes(*b"lab\0\0\0\0\0"),
        0,
        pair(0, ATTACH_XDP),
    ];
    let size = size_of_val(&attr);
    // SAFETY: the kernel stays within `attr`, whose two pointers outlive the call.
    match unsafe { libc::syscall(libc::SYS_bpf, PROG_LOAD, attr.as_mut_ptr(), size) } {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the command gives a new descriptor.
        descriptor => Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) }),
    }
}

/// By netlink, since a BPF link would end with its descriptor.
fn attach(netns: &Netns, interface: &str, program: BorrowedFd) -> Result<()> {
    const IFLA_XDP_FD: u16 = 1;
    const IFLA_XDP_FLAGS: u16 = 3;
    const DRIVER_MODE: u32 = 4;
    let attribute = |kind: u16, value: &[u8]| {
        let length = 4 + value.len() as u16;
        [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
    };
    let settings = [
        attribute(IFLA_XDP_FD, &program.as_raw_fd().to_ne_bytes()),
        attribute(IFLA_XDP_FLAGS, &DRIVER_MODE.to_ne_bytes()),
    ];
    let xdp = attribute(
        libc::IFLA_XDP | libc::NLA_F_NESTED as u16,
        &settings.concat(),
    );
    let sent = netns.enter(|| {
        // `struct nlmsghdr` and `struct ifinfomsg`, of 16 bytes each.
        let request = [
            &(32 + xdp.len() as u32).to_ne_bytes()[..],
            &libc::RTM_SETLINK.to_ne_bytes(),
            &((libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16).to_ne_bytes(),
            &[0; 12],
            &if_nametoindex(interface)?.to_ne_bytes(),
            &[0; 8],
            &xdp,
        ];
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, None)?;
        socket.send(&request.concat())?;
        let mut reply = [0; 20];
        (&socket).read_exact(&mut reply)?;
        let [.., a, b, c, d] = reply;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error).into()),
        }
    });
    sent.with_context(|| format!("cannot attach an XDP program to {interface}"))
}
