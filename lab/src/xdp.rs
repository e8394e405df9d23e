//! XDP programs of a few instructions, which need no BPF toolchain.

use std::ffi::CString;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use nix::libc;
use nix::net::if_::if_nametoindex;
use socket2::{Domain, Socket, Type};

use crate::files::Bpffs;
use crate::netns::Netns;
use crate::process::output;

/// One instruction, laid out as in RFC 9669 section 3.1.
type Instruction = [u8; 8];

const MOVE_IMMEDIATE: u8 = 0xb7;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
/// Without it, veth limits the other end's MTU to a page.
const HAS_FRAGS: u32 = 1 << 5;

#[derive(Clone, Copy)]
pub enum Verdict {
    Drop = 1,
    Pass = 2,
}

impl Verdict {
    fn code(self) -> [Instruction; 2] {
        [
            instruction(MOVE_IMMEDIATE, 0, 0, 0, self as i32),
            instruction(EXIT, 0, 0, 0, 0),
        ]
    }
}

/// Gives an interface a native program that passes every packet up, for as long as it exists.
///
/// On some kernels, such as Debian's 6.1.176 and 6.12.100, a veth receives what its peer sends with
/// XDP_TX only if it has a program itself.
pub fn pass_all(netns: &Netns, interface: &str) -> Result<()> {
    let program = load(&Verdict::Pass.code(), HAS_FRAGS).context("cannot load an XDP program")?;
    attach(netns, interface, program.as_fd())
}

/// Takes the program of [`pass_all`] away, to make room for another.
pub fn detach(netns: &Netns, interface: &str) -> Result<()> {
    netns
        .ip(&format!("link set {interface} xdpdrv off"))
        .map(drop)
}

/// Pads the frames that an interface sends, so that they reach XDP in buffers with a NIC's room for a
/// long reply. On a veth, a buffer is otherwise little larger than its frame.
pub fn pad_frames(netns: &Netns, interface: &str) -> Result<()> {
    const LENGTH: i32 = 1400;
    const PROG_TYPE_SCHED_CLS: u32 = 3;
    const LOAD_WORD: u8 = 0x61;
    const JUMP_IF_AT_LEAST: u8 = 0x35;
    const SKB_CHANGE_TAIL: i32 = 38;
    let code = [
        instruction(LOAD_WORD, 2, 1, 0, 0),
        instruction(JUMP_IF_AT_LEAST, 2, 0, 3, LENGTH),
        instruction(MOVE_IMMEDIATE, 2, 0, 0, LENGTH),
        instruction(MOVE_IMMEDIATE, 3, 0, 0, 0),
        instruction(CALL, 0, 0, 0, SKB_CHANGE_TAIL),
        instruction(MOVE_IMMEDIATE, 0, 0, 0, 0),
        instruction(EXIT, 0, 0, 0, 0),
    ];
    let bpffs = Bpffs::new()?;
    let path = bpffs.path().join("pad");
    pin_at(&path, load_as(PROG_TYPE_SCHED_CLS, 0, &code, 0)?.as_fd())?;
    let tc =
        |arguments: String| netns.enter(|| output(Command::new("tc").args(arguments.split(' '))));
    tc(format!("qdisc add dev {interface} clsact"))?;
    let path = path.display();
    tc(format!(
        "filter add dev {interface} egress bpf direct-action object-pinned {path}"
    ))
    .map(drop)
}

/// A root program like Katran's: it calls the first of three slots that holds a program, and else
/// passes the packet up.
pub struct Root {
    array: OwnedFd,
    flags: u32,
}

#[allow(unsafe_code)]
impl Root {
    /// Takes the place of any native program on the interface, and pins its array.
    pub fn attach(netns: &Netns, interface: &str, pin: &Path, has_frags: bool) -> Result<Self> {
        const MAP_CREATE: i32 = 0;
        const PROG_ARRAY: u32 = 3;
        const SLOTS: u32 = 3;
        const MOVE: u8 = 0xbf;
        const LOAD_WIDE: u8 = 0x18;
        const MAP_BY_FD: u8 = 1;
        const TAIL_CALL: i32 = 12;
        // SAFETY: there are no pointers, and the command gives a new descriptor.
        let array = unsafe {
            OwnedFd::from_raw_fd(bpf(MAP_CREATE, &mut [pair(PROG_ARRAY, 4), pair(4, SLOTS)])?)
        };
        let mut code = vec![instruction(MOVE, 6, 1, 0, 0)];
        for slot in 0..SLOTS {
            code.extend([
                instruction(MOVE, 1, 6, 0, 0),
                instruction(LOAD_WIDE, 2, MAP_BY_FD, 0, array.as_raw_fd()),
                [0; 8],
                instruction(MOVE_IMMEDIATE, 3, 0, 0, slot as i32),
                instruction(CALL, 0, 0, 0, TAIL_CALL),
            ]);
        }
        code.extend(Verdict::Pass.code());
        let flags = if has_frags { HAS_FRAGS } else { 0 };
        attach(netns, interface, load(&code, flags)?.as_fd())?;
        pin_at(pin, array.as_fd())?;
        Ok(Self { array, flags })
    }

    /// Fills a slot with a new program that gives every packet the verdict. Returns its id.
    pub fn put(&self, slot: u32, verdict: Verdict) -> Result<Option<u64>> {
        const MAP_UPDATE_ELEM: i32 = 2;
        let program = load(&verdict.code(), self.flags)?;
        self.call(MAP_UPDATE_ELEM, slot, Some(&mut program.as_raw_fd()))?;
        self.occupant(slot)
    }

    pub fn clear(&self, slot: u32) -> Result<()> {
        const MAP_DELETE_ELEM: i32 = 3;
        Ok(self.call(MAP_DELETE_ELEM, slot, None)?)
    }

    /// The id of the program in a slot.
    pub fn occupant(&self, slot: u32) -> Result<Option<u64>> {
        const MAP_LOOKUP_ELEM: i32 = 1;
        let mut id = 0;
        match self.call(MAP_LOOKUP_ELEM, slot, Some(&mut id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => Ok(found.map(|()| Some(id as u64))?),
        }
    }

    fn call(&self, command: i32, slot: u32, value: Option<&mut i32>) -> io::Result<()> {
        let value = value.map_or(0, |value| std::ptr::from_mut(value) as u64);
        let mut attr = [self.array.as_raw_fd() as u64, &raw const slot as u64, value];
        // SAFETY: the array's keys and values have four bytes.
        unsafe { bpf(command, &mut attr).map(drop) }
    }
}

fn instruction(opcode: u8, destination: u8, source: u8, offset: i16, value: i32) -> Instruction {
    let ([a, b], [c, d, e, f]) = (offset.to_le_bytes(), value.to_le_bytes());
    [opcode, source << 4 | destination, a, b, c, d, e, f]
}

#[allow(unsafe_code)]
fn pin_at(path: &Path, object: BorrowedFd) -> io::Result<()> {
    const OBJ_PIN: i32 = 6;
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is terminated, and outlives the call.
    unsafe {
        bpf(
            OBJ_PIN,
            &mut [path.as_ptr() as u64, object.as_raw_fd() as u64],
        )
        .map(drop)
    }
}

fn load(code: &[Instruction], flags: u32) -> io::Result<OwnedFd> {
    const PROG_TYPE_XDP: u32 = 6;
    const ATTACH_XDP: u32 = 37;
    load_as(PROG_TYPE_XDP, ATTACH_XDP, code, flags)
}

#[allow(unsafe_code)]
fn load_as(kind: u32, hook: u32, code: &[Instruction], flags: u32) -> io::Result<OwnedFd> {
    const PROG_LOAD: i32 = 5;
    // The start of `union bpf_attr`, as this command reads it.
    let mut attr = [
        pair(kind, code.len() as u32),
        code.as_ptr() as u64,
        c"Dual MIT/GPL".as_ptr() as u64,
        0,
        0,
        pair(0, flags),
        u64::from_le_bytes(*b"lab\0\0\0\0\0"),
        0,
        pair(0, hook),
    ];
    // SAFETY: the two pointers outlive the call, which gives a new descriptor.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(PROG_LOAD, &mut attr)?)) }
}

fn pair(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

/// # Safety
/// Each pointer in `attr` must be valid for what the command does with it.
#[allow(unsafe_code)]
unsafe fn bpf(command: i32, attr: &mut [u64]) -> io::Result<i32> {
    // SAFETY: the kernel stays within `attr`.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attr.as_mut_ptr(), size_of_val(attr)) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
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
