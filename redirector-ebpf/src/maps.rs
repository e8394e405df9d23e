//! The maps, and typed access to them.

use core::{cell::UnsafeCell, mem::offset_of};

use aya_ebpf::{
    Global,
    bindings::BPF_F_MMAPABLE,
    macros::map,
    maps::{Array, LpmTrie, PerCpuArray, ProgramArray, RingBuf, lpm_trie::Key},
};
use bytemuck::Pod;
use redirector_common::{
    cache::{INDEX_SIZE, TRIE_ENTRIES, TrieKey, TrieValue},
    image::{Control, HashTable, Root, SLACK},
    maps::{
        CounterPage, PerCpu, RouteKey, RouteValue, SAMPLE_RING_SIZE, Settings, WORKSPACES, feature,
        mark,
    },
    rate_limit::{Bucket, Buckets},
};

#[unsafe(no_mangle)]
static SETTINGS: Global<Settings> = Global::new(Settings::OFF);

// The agent sets the size of this map's one value, and of the next two maps'.
#[map]
static IMAGE: Array<Control> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static CACHE_INDEX: Array<u64> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static BUCKETS: Array<Buckets<u64>> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
static ROUTES: LpmTrie<[u8; 20], RouteValue> = LpmTrie::with_max_entries(1, 0);

#[map]
static CACHE: LpmTrie<[u8; 28], TrieValue> = LpmTrie::with_max_entries(TRIE_ENTRIES, 0);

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

/// Whether a feature is on. The verifier knows, and removes the branch.
macro_rules! enabled {
    ($feature:ident) => {
        $crate::maps::any_enabled::<{ redirector_common::maps::feature::$feature }>()
    };
}

pub(crate) use enabled;

#[inline(always)]
pub fn any_enabled<const FEATURES: u32>() -> bool {
    #[allow(unused_mut, unused_assignments, reason = "only BPF has the assembly")]
    let mut is_on = u64::from(mark::FEATURES as u32 | FEATURES);
    #[cfg(target_arch = "bpf")]
    // SAFETY: it changes only its register.
    unsafe {
        core::arch::asm!("{0} = {1}", out(reg) is_on, const mark::FEATURES as u32 | FEATURES, options(nomem, nostack));
    }
    if is_on == 0 {
        return false;
    }
    // The registers go to the path that most set-ups take.
    if FEATURES & (feature::ZONES | feature::PATCHES) == 0 {
        core::hint::cold_path();
    }
    true
}

/// The bits of a value that are in `MASK`, or in what the loader puts in its place.
#[inline(always)]
fn masked<const MASK: i32>(
    #[allow(unused_mut, reason = "only BPF has the assembly")] mut value: u64,
) -> u64 {
    #[cfg(target_arch = "bpf")]
    // SAFETY: it changes only its register.
    unsafe {
        core::arch::asm!("{0} &= {1}", inout(reg) value, const MASK, options(nomem, nostack));
    }
    value
}

/// An array of blocks that name each other by offset. `MASK` keeps offsets within it.
#[derive(Clone, Copy)]
pub struct Blocks<const MASK: i32>(*const u8);

pub type CacheIndex = Blocks<{ (INDEX_SIZE - 1) as i32 }>;

impl<const MASK: i32> Blocks<MASK> {
    #[inline(always)]
    pub fn get<T: Pod>(self, offset: u32) -> &'static T {
        const { assert!(size_of::<T>() <= SLACK as usize) };
        let offset = masked::<MASK>(offset.into());
        // SAFETY: the mask and the slack keep the block inside the map, as the verifier checks. The
        // agent aligns blocks, and does not change one while a packet can reach it.
        unsafe { &*self.0.add(offset as usize).cast() }
    }

    /// An element of the array at `offset`.
    #[inline(always)]
    pub fn element<T: Pod>(self, offset: u32, index: u32) -> &'static T {
        self.get(offset.wrapping_add(index.wrapping_mul(size_of::<T>() as u32)))
    }

    /// One of the words at the start, which change in place.
    #[inline(always)]
    fn control<T: Pod>(self, offset: usize) -> T {
        // SAFETY: the word is an aligned part of the map's value. The agent stores it atomically.
        unsafe { self.0.add(offset).cast::<T>().read_volatile() }
    }
}

impl CacheIndex {
    /// With its table of questions, if it is on.
    #[inline(always)]
    pub fn current() -> Option<(Self, &'static HashTable)> {
        let index = Self(CACHE_INDEX.get_ptr(0)?.cast());
        let root: u32 = index.control(0);
        (root != 0).then(|| (index, index.get(root)))
    }
}

/// The image, as of one root.
#[derive(Clone, Copy)]
pub struct Table {
    pub image: Blocks<{ mark::IMAGE_MASK }>,
    pub root: &'static Root,
}

impl Table {
    #[inline(always)]
    pub fn current() -> Option<Self> {
        let image = Blocks(IMAGE.get_ptr(0)?.cast());
        let root = image.get(image.control(offset_of!(Control, root)));
        Some(Self { image, root })
    }

    /// The same table again, for a separately verified function, which cannot be given pointers.
    #[inline(always)]
    pub fn at(root_offset: u32) -> Option<Self> {
        let image = Blocks(IMAGE.get_ptr(0)?.cast());
        let root = image.get(root_offset);
        Some(Self { image, root })
    }

    #[inline(always)]
    pub fn get<T: Pod>(self, offset: u32) -> &'static T {
        self.image.get(offset)
    }

    #[inline(always)]
    pub fn element<T: Pod>(self, offset: u32, index: u32) -> &'static T {
        self.image.element(offset, index)
    }

    #[inline(always)]
    pub fn sample_every(self) -> u32 {
        self.image.control(offset_of!(Control, sample_every))
    }

    #[inline(always)]
    pub fn boot_time(self) -> u64 {
        self.image.control(offset_of!(Control, boot_time))
    }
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
pub fn cached(key: &TrieKey) -> Option<&'static TrieValue> {
    const { assert!(size_of::<TrieKey>() == size_of::<Key<[u8; 28]>>()) };
    // SAFETY: as in `route`.
    CACHE.get(unsafe { &*core::ptr::from_ref(key).cast::<Key<_>>() })
}
