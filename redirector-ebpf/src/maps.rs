//! The maps, and typed access to them.

use core::cell::UnsafeCell;

use aya_ebpf::{
    Global,
    bindings::BPF_F_MMAPABLE,
    macros::map,
    maps::{Array, LpmTrie, PerCpuArray, ProgramArray, RingBuf, lpm_trie::Key},
};
use bytemuck::Pod;
use redirector_common::{
    image::{Control, Root, SLACK},
    maps::{
        CacheKey, CacheValue, CounterPage, MAX_CACHED, PerCpu, RouteKey, RouteValue,
        SAMPLE_RING_SIZE, WORKSPACES, mark,
    },
    rate_limit::{Bucket, Buckets},
};

pub use redirector_common::maps::{Settings, feature};

#[unsafe(no_mangle)]
static SETTINGS: Global<Settings> = Global::new(Settings::OFF);

// The agent sets the size of this map's one value, and of the next map's.
#[map]
static IMAGE: Array<Control> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static BUCKETS: Array<Buckets<u64>> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static ROUTES: LpmTrie<[u8; 20], RouteValue> = LpmTrie::with_max_entries(1, 0);

#[map]
static CACHE: LpmTrie<[u8; 28], CacheValue> = LpmTrie::with_max_entries(MAX_CACHED, 0);

#[map]
pub static PER_CPU: PerCpuArray<PerCpu> = PerCpuArray::with_max_entries(WORKSPACES, 0);

// The agent sets the number of pages.
#[map]
pub static HOST_ANSWERS: PerCpuArray<CounterPage> = PerCpuArray::with_max_entries(1, 0);

// The agent puts a root program's array in its place.
#[map]
pub static CHAIN: ProgramArray = ProgramArray::with_max_entries(1, 0);

#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(SAMPLE_RING_SIZE, 0);

/// One of the settings, which the verifier treats as a constant.
#[inline(always)]
pub fn setting<T: Copy>(field: impl FnOnce(&Settings) -> &T) -> T {
    // SAFETY: `Global` is transparent and initialised. The read is volatile because the loader
    // replaces the value that the compiler sees.
    unsafe { core::ptr::read_volatile(field(&*(&raw const SETTINGS).cast())) }
}

#[inline(always)]
pub fn enabled(feature: u32) -> bool {
    masked::<{ mark::FEATURES }>(feature.into()) != 0
}

/// The bits of a value that are in the mask which the loader puts in the place of `MARK`.
#[inline(always)]
fn masked<const MARK: i32>(
    #[allow(unused_mut, reason = "only BPF has the assembly")] mut value: u64,
) -> u64 {
    #[cfg(target_arch = "bpf")]
    // SAFETY: it changes only its register.
    unsafe {
        core::arch::asm!("{0} &= {1}", inout(reg) value, const MARK, options(nomem, nostack));
    }
    value
}

/// The image, as of one root.
#[derive(Clone, Copy)]
pub struct Table {
    image: *const Control,
    pub root: &'static Root,
}

impl Table {
    #[inline(always)]
    pub fn current() -> Option<Self> {
        let image = IMAGE.get_ptr(0)?;
        // SAFETY: the pointer is to the map's value. The agent stores this word atomically.
        let root = unsafe { (&raw const (*image).root).read_volatile() };
        Some(Self {
            image,
            root: block(image, root),
        })
    }

    /// The same table again, for a separately verified function, which cannot be given pointers.
    #[inline(always)]
    pub fn at(root_offset: u32) -> Option<Self> {
        let image = IMAGE.get_ptr(0)?;
        Some(Self {
            image,
            root: block(image, root_offset),
        })
    }

    #[inline(always)]
    pub fn get<T: Pod>(self, offset: u32) -> &'static T {
        block(self.image, offset)
    }

    /// An element of the array at `offset`.
    #[inline(always)]
    pub fn element<T: Pod>(self, offset: u32, index: u32) -> &'static T {
        self.get(offset.wrapping_add(index.wrapping_mul(size_of::<T>() as u32)))
    }

    #[inline(always)]
    pub fn sample_every(self) -> u32 {
        // SAFETY: as in `current`.
        unsafe { (&raw const (*self.image).sample_every).read_volatile() }
    }

    #[inline(always)]
    pub fn boot_time(self) -> u64 {
        // SAFETY: as in `current`.
        unsafe { (&raw const (*self.image).boot_time).read_volatile() }
    }
}

#[inline(always)]
fn block<T: Pod>(image: *const Control, offset: u32) -> &'static T {
    const { assert!(size_of::<T>() <= SLACK as usize) };
    let offset = masked::<{ mark::IMAGE_MASK }>(offset.into());
    // SAFETY: the mask and the slack keep the block inside the map, as the verifier checks. The
    // agent aligns blocks, and does not change one while a packet can reach it.
    unsafe { &*image.byte_add(offset as usize).cast() }
}

#[repr(transparent)]
pub struct SharedWord(UnsafeCell<u64>);

impl Bucket for SharedWord {
    #[inline(always)]
    fn get(&self) -> u64 {
        // SAFETY: the word is aligned, so this is one load, which BPF does not tear.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    fn set(&self, value: u64) {
        // SAFETY: as above, for one store.
        unsafe { self.0.get().write_volatile(value) }
    }
}

#[inline(always)]
pub fn buckets() -> Option<&'static Buckets<SharedWord>> {
    // SAFETY: `SharedWord` has the layout of `u64`, and the map outlives the program.
    BUCKETS
        .get_ptr(0)
        .map(|buckets| unsafe { &*buckets.cast() })
}

#[inline(always)]
pub fn route(key: &RouteKey) -> Option<&'static RouteValue> {
    const { assert!(size_of::<RouteKey>() == size_of::<Key<[u8; 20]>>()) };
    // SAFETY: both types are the prefix length followed by as many plain bytes.
    ROUTES.get(unsafe { &*core::ptr::from_ref(key).cast::<Key<_>>() })
}

#[inline(always)]
pub fn cached(key: &CacheKey) -> Option<&'static CacheValue> {
    const { assert!(size_of::<CacheKey>() == size_of::<Key<[u8; 28]>>()) };
    // SAFETY: as in `route`.
    CACHE.get(unsafe { &*core::ptr::from_ref(key).cast::<Key<_>>() })
}
