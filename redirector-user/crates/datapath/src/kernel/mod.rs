//! The BPF boundary: the loaded program and its maps.
#![allow(unsafe_code, reason = "system calls and memory shared with the kernel")]

mod events;
mod memory;
mod object;
mod program_array;
mod support;
pub mod syscall;

use std::{
    io,
    mem::offset_of,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::Path,
    sync::{
        Mutex,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, Release},
        },
    },
    time::{Duration, SystemTime},
};

use anyhow::{Context, bail};
use aya::maps::{Map, MapData, PerCpuArray, RingBuf};
use bytemuck::Zeroable;
use memmap2::{MmapOptions, MmapRaw};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    time::{ClockId, clock_gettime},
};
use redirector_cdni::base::lock;
use redirector_common::{
    cache::{TrieKey, TrieValue},
    image::{Control, SLACK},
    maps::{
        COUNTERS_IN_PAGE, CounterPage, Counters, PerCpu, RouteKey, RouteValue, Sample, Settings,
        WORKSPACES, feature,
    },
    rate_limit::Buckets,
};

pub use self::object::prepare_loader;
pub use self::program_array::ProgramArray;
pub use self::support::{is_preemptible, pull_function};
use self::{
    events::Events,
    memory::Memory,
    syscall::{GracePeriod, TypedMap},
};

pub struct Maps {
    program: OwnedFd,
    /// The program array that it was loaded for.
    array_id: Option<u32>,
    image: Shared,
    buckets: Option<Shared>,
    routes: TypedMap<RouteKey, RouteValue>,
    cache: TypedMap<TrieKey, TrieValue>,
    cache_index: Option<Shared>,
    per_cpu: PerCpuArray<MapData, PerCpuValue>,
    /// How many of its entries are in use.
    workspaces: u32,
    host_answers: PerCpuArray<MapData, CounterPage>,
    counter_pages: u32,
    samples: Mutex<RingBuf<MapData>>,
    events: Events,
    memory: Memory,
    grace_period: GracePeriod,
}

#[repr(transparent)]
#[derive(Clone, Copy)]
struct PerCpuValue(PerCpu);

// SAFETY: `PerCpu` is `bytemuck::Pod`, which promises at least as much.
unsafe impl aya::Pod for PerCpuValue {}

impl Maps {
    /// Loads the program with empty maps. It must not be attached before it has a root.
    pub fn load(
        settings: &Settings,
        trie_entries: u32,
        array_pin: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let image_size = settings.image_mask + 1 + SLACK;
        let buckets_size = (settings.features & feature::RATE_LIMIT != 0)
            .then_some(size_of::<Buckets<u64>>() as u32);
        // An array that is of no use is reported when the program is to go in it.
        let array = array_pin.and_then(|pin| ProgramArray::open(pin).ok());
        let root = array_pin.zip(array.as_ref().and_then(ProgramArray::has_frags));
        let root = root.map(|(array_pin, has_frags)| object::Root {
            array_pin,
            has_frags,
        });
        let (program, mut ebpf) =
            object::load(settings, image_size, buckets_size, trie_entries, root)?;
        let memory = Memory::of(&ebpf);
        let events = Events::take_from(&mut ebpf)?;
        let mut take = |name| {
            ebpf.take_map(name)
                .with_context(|| format!("the XDP object has no map {name}"))
        };
        let maps = Self {
            program,
            array_id: array.map(|array| array.id),
            image: Shared::new(&descriptor(take("IMAGE")?)?, image_size)?,
            buckets: buckets_size
                .map(|size| Shared::new(&descriptor(take("BUCKETS")?)?, size))
                .transpose()?,
            routes: TypedMap::new(descriptor(take("ROUTES")?)?)?,
            cache: TypedMap::new(descriptor(take("CACHE")?)?)?,
            cache_index: object::cache_index_size(settings)
                .map(|size| Shared::new(&descriptor(take("CACHE_INDEX")?)?, size))
                .transpose()?,
            per_cpu: take("PER_CPU")?.try_into()?,
            host_answers: take("HOST_ANSWERS")?.try_into()?,
            counter_pages: object::counter_pages(settings),
            samples: Mutex::new(take("SAMPLES")?.try_into()?),
            workspaces: match settings.features & feature::PREEMPTIBLE {
                0 => 1,
                _ => WORKSPACES,
            },
            events,
            memory,
            grace_period: GracePeriod::new()?,
        };
        maps.set_clock();
        Ok(maps)
    }

    pub fn program(&self) -> BorrowedFd<'_> {
        self.program.as_fd()
    }

    pub fn array_id(&self) -> Option<u32> {
        self.array_id
    }

    pub fn routes(&self) -> BorrowedFd<'_> {
        self.routes.fd()
    }

    pub fn put_routes(&self, keys: &[RouteKey], values: &[RouteValue]) -> anyhow::Result<()> {
        // The trie allocates from a small per-CPU stock, which a fast writer can outrun.
        const TRIES: u32 = 20;
        for tried in 1.. {
            match self.routes.put_all(keys, values) {
                Err(cause) if cause.raw_os_error() == Some(libc::ENOMEM) && tried < TRIES => {
                    std::thread::sleep(Duration::from_millis(1))
                }
                Err(cause) if cause.raw_os_error() == Some(libc::ENOSPC) => {
                    bail!("the route trie is full; raise [xdp] trie-entries")
                }
                other => return other.context("cannot add routes to the trie"),
            }
        }
        Ok(())
    }

    pub fn delete_routes(&self, keys: &[RouteKey]) -> io::Result<()> {
        self.routes.delete_all(keys)
    }

    /// The block must be whole words, at a place that no packet can reach.
    pub fn write_block(&self, offset: usize, block: &[u8]) {
        self.image.write(offset, block);
    }

    pub fn write_cache_block(&self, offset: usize, block: &[u8]) {
        (self.cache_index.iter()).for_each(|index| index.write(offset, block));
    }

    /// Makes an index of the cache live, or with 0 none.
    pub fn set_cache_root(&self, root: u32) {
        (self.cache_index.iter()).for_each(|index| index.words()[0].store(root.into(), Release));
    }

    /// Makes a table live, with all that was written before.
    pub fn set_root(&self, root: u32) {
        self.set_control(offset_of!(Control, root), root);
    }

    pub fn set_sampling(&self, every: u32) {
        self.set_control(offset_of!(Control, sample_every), every);
    }

    /// Tells the program, which has only the monotonic clock, the time of day.
    pub fn set_clock(&self) {
        let since_1970 = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_nanos() as u64;
        self.image.words()[offset_of!(Control, boot_time) / 8]
            .store(since_1970.wrapping_sub(monotonic_now()), Relaxed);
    }

    /// Returns once each packet that might have read an earlier root is done.
    pub fn wait_for_packets(&self) -> io::Result<()> {
        self.grace_period.wait()
    }

    pub fn cache(&self, key: &TrieKey, value: &TrieValue) -> io::Result<()> {
        self.cache.put(key, value)
    }

    pub fn uncache(&self, key: &TrieKey) {
        // The one failure is that it is not there.
        let _ = self.cache.delete_all(std::slice::from_ref(key));
    }

    pub fn buckets(&self) -> Option<&Buckets<AtomicU64>> {
        self.buckets.as_ref()?.words().as_chunks().0.try_into().ok()
    }

    /// Each workspace's counters.
    pub fn counters(&self) -> Vec<Counters> {
        let entries = (0..self.workspaces).flat_map(|number| self.per_cpu.get(&number, 0));
        let of_cpus =
            |values: &[PerCpuValue]| Vec::from_iter(values.iter().map(|it| it.0.counters));
        entries.flat_map(|values| of_cpus(&values)).collect()
    }

    /// Adds each host counter to its total. `totals` grows to hold them, if there are any.
    pub fn add_host_answers(&self, totals: &mut Vec<u64>) {
        let length = self.counter_pages as usize * COUNTERS_IN_PAGE;
        totals.resize(totals.len().max(length), 0);
        for (page, totals) in (0..self.counter_pages).zip(totals.chunks_mut(COUNTERS_IN_PAGE)) {
            for counts in self
                .host_answers
                .get(&page, 0)
                .iter()
                .flat_map(|it| it.iter())
            {
                (totals.iter_mut().zip(counts)).for_each(|(total, count)| *total += count);
            }
        }
    }

    /// Moves what the program has logged to the agent's log.
    pub fn log_events(&self) {
        self.events.flush();
    }

    pub fn read_samples(&self, timeout: Duration, mut each: impl FnMut(&Sample)) {
        // So that the caller gets its turn, however fast samples come.
        const MOST_AT_ONCE: usize = 4096;
        let mut ring = lock(&self.samples);
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        let _ = poll(&mut [PollFd::new(ring.as_fd(), PollFlags::POLLIN)], timeout);
        let mut sample = Sample::zeroed();
        for _ in 0..MOST_AT_ONCE {
            let Some(item) = ring.next() else { break };
            let length = item.len().min(size_of::<Sample>());
            bytemuck::bytes_of_mut(&mut sample)[..length].copy_from_slice(&item[..length]);
            drop(item);
            each(&sample);
        }
    }

    pub fn memory(&self, trie_entries: u64) -> u64 {
        (self.memory).total([(self.routes.fd(), trie_entries), (self.cache.fd(), 0)])
    }

    /// Stores one half of a control word.
    fn set_control(&self, offset: usize, value: u32) {
        let shift = offset % 8 * 8;
        let replace = |word| word & !(u64::from(u32::MAX) << shift) | u64::from(value) << shift;
        self.image.words()[offset / 8].update(Release, Relaxed, replace);
    }
}

/// Nanoseconds on the clock that the program reads.
pub fn monotonic_now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

/// Empties a trie that no link uses any more. The kernel frees a full one in a single go, which
/// stalls a CPU for up to seconds.
pub fn empty_in_background(trie: OwnedFd) {
    let empty = move || {
        GracePeriod::new()?.wait()?;
        syscall::delete_every_entry(trie.as_fd())
    };
    // If there is no thread to be had, the trie is freed in one go after all.
    let _ = std::thread::Builder::new()
        .name("trie-reaper".into())
        .spawn(empty);
}

fn descriptor(map: Map) -> anyhow::Result<OwnedFd> {
    let (Map::Array(map) | Map::LpmTrie(map)) = map else {
        bail!("a map of the XDP object is of an unknown type")
    };
    Ok(map.fd().as_fd().try_clone_to_owned()?)
}

/// An array's memory, which the XDP program uses at the same time.
struct Shared(MmapRaw);

impl Shared {
    fn new(array: &OwnedFd, size: u32) -> anyhow::Result<Self> {
        MmapOptions::new()
            .len(size as usize)
            .map_raw(array)
            .map(Self)
            .context("cannot map a BPF array into memory")
    }

    fn write(&self, offset: usize, block: &[u8]) {
        for (word, bytes) in self.words()[offset / 8..].iter().zip(block.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Relaxed);
        }
    }

    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned and lives as long as `self`. Atomics allow for the other user.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / 8) }
    }
}
