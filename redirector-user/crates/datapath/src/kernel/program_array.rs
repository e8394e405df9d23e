//! A pinned program array, through which another's root program calls ours.

use std::{
    fs, io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    path::Path,
};

use anyhow::{anyhow, bail, ensure};

use super::syscall::{self, TypedMap};

const MAP_TYPE_PROG_ARRAY: &str = "3";
const PROG_TYPE_XDP: &str = "6";

pub struct ProgramArray {
    /// Takes descriptors, and gives ids.
    map: TypedMap<u32, u32>,
    pub id: u32,
    pub slots: u32,
}

impl ProgramArray {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        let fd = syscall::open_pin(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => anyhow!(
                "nothing is pinned at {shown}; load the root program, and pin its program array there"
            ),
            _ => anyhow!(
                "cannot open {shown}: {cause}; it must be a pin on a bpffs that this user may read and write"
            ),
        })?;
        // Only here does the kernel tell what kind of programs an array is for.
        let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_raw_fd()))?;
        let fact = |name: &str| {
            let mut lines = facts.lines();
            lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
        };
        ensure!(
            fact("map_type") == Some(MAP_TYPE_PROG_ARRAY),
            "{shown} is not a program array; `bpftool map show --bpffs` lists those as prog_array"
        );
        match fact("owner_prog_type") {
            Some(PROG_TYPE_XDP) => Ok(Self::new(fd)?),
            Some(_) => bail!("{shown} is not for XDP programs; name the XDP root program's array"),
            // The first program to use an array fixes its kind, and ours might shut the root out.
            None => bail!("no program uses {shown} yet; load the root program"),
        }
    }

    fn new(fd: OwnedFd) -> io::Result<Self> {
        let [_kind, id, _key_size, _value_size, slots] = syscall::info(fd.as_fd())?;
        let map = TypedMap::new(fd)?;
        Ok(Self { map, id, slots })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.map.fd()
    }

    /// Whether the array's programs have multi-buffer support; all must agree with the root. `None`
    /// if it takes neither kind from us. The kernel does not tell, but refuses a program that differs.
    pub fn has_frags(&self) -> Option<bool> {
        [false, true]
            .into_iter()
            .find(|&frags| syscall::load_user_of(self.fd(), frags).is_ok())
    }

    /// The id of the program in a slot.
    pub fn occupant(&self, index: u32) -> io::Result<Option<u32>> {
        self.map.get(&index)
    }

    /// Each packet meets the program that was there, or this one.
    pub fn put(&self, index: u32, program: BorrowedFd) -> io::Result<()> {
        self.map.put(&index, &(program.as_raw_fd() as u32))
    }

    pub fn clear(&self, index: u32) -> io::Result<()> {
        self.map.delete(&index)
    }
}
