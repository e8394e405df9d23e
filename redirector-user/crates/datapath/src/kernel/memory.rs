//! The maps' memory, by the kernel's own account.

use std::{
    fs,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use aya::{Ebpf, maps::Map};

/// The kernel's account of a route: its key and value, and a node's header.
const TRIE_ENTRY_BYTES: u64 = 72;

pub struct Memory {
    /// Of the maps whose size never changes.
    fixed: u64,
}

impl Memory {
    pub fn of(ebpf: &Ebpf) -> Self {
        let fixed = ebpf.maps().filter_map(|(_, map)| match map {
            Map::Array(map) | Map::PerCpuArray(map) | Map::RingBuf(map) => {
                field(&describe(map.fd().as_fd()), "memlock:")
            }
            _ => None,
        });
        Self { fixed: fixed.sum() }
    }

    /// Each trie comes with its number of entries.
    pub fn total(&self, tries: [(BorrowedFd, u64); 2]) -> u64 {
        let of_trie = |(trie, entries)| {
            let info = describe(trie);
            let number = |name| field(&info, name).unwrap_or(0);
            // Before Linux 6.4, the kernel gives the size that a full one would have.
            let full = number("max_entries:") * (number("key_size:") + number("value_size:"));
            let counted = field(&info, "memlock:").filter(|&bytes| bytes < full);
            counted.unwrap_or(entries * TRIE_ENTRY_BYTES)
        };
        self.fixed + tries.into_iter().map(of_trie).sum::<u64>()
    }
}

fn describe(map: BorrowedFd) -> String {
    fs::read_to_string(format!("/proc/self/fdinfo/{}", map.as_raw_fd())).unwrap_or_default()
}

fn field(info: &str, name: &str) -> Option<u64> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}
