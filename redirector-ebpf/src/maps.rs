//! The maps, and typed access to them.

use core::cell::UnsafeCell;

use aya_ebpf::{
    Global,
    bindings::BPF_F_MMAPABLE,
    macros::map,
    maps::{Array, LpmTrie, PerCpuArray, RingBuf, lpm_trie::Key},
};
use bytemuck::Pod;
use redirector_common::{
    address::Address,
    cookie::Cookie,
    image::{Control, Root, SLACK},
    maps::{
        CacheKey, CacheValue, Counters, MAX_CACHED, PerCpu, RouteKey, RouteValue, SAMPLE_RING_SIZE,
        Sample,
    },
    name::MAX_WORDS,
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
static PER_CPU: PerCpuArray<PerCpu> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(SAMPLE_RING_SIZE, 0);

/// What the stages hand to each other. Offsets count from the start of the frame.
#[repr(C)]
pub struct Workspace {
    pub source: Address,
    pub destination: Address,
    /// The ECS address, if `options` has [`option::SUBNET`].
    pub subnet: Address,
    /// Source and destination port, as wire.
    pub ports: u32,
    pub ip_offset: u32,
    pub udp_offset: u32,
    /// Where the DNS message ends; padding may follow.
    pub end: u32,
    /// The source's class in `image::access`.
    pub access: u32,

    pub name_length: u32,
    /// The one's complement sum of the question as it was sent.
    pub question_sum: u64,
    pub qtype: u32,
    /// Flags from [`option`].
    pub options: u32,
    /// The longest reply that the client takes.
    pub size_limit: u32,
    pub ecs_offset: u32,
    /// The ECS option's first eight, next eight and last eight bytes, as wire. They may overlap.
    pub ecs: [u64; 3],
    pub ecs_sum: u64,
    /// The option's length with its header; 0 if there is none.
    pub ecs_length: u32,
    /// In the 128-bit space.
    pub scope: u32,
    pub dcdn_slot: u32,
    pub since_sample: u32,
    pub cookie: Cookie,
    /// From the route check: our MAC address and the next hop's, in the order that a query has them.
    pub macs: [u32; 3],

    /// The name in lower case, then a zero word. The verifier needs room for a longest name at
    /// every offset where a suffix may start.
    pub name: [u64; 2 * MAX_WORDS],
    /// Also the buffer through which a query is moved to the front of a grown packet.
    pub sample: Sample,
}

const _: () = assert!(size_of::<Workspace>() <= core::mem::offset_of!(PerCpu, counters));

pub mod option {
    pub const EDNS: u32 = 1;
    /// ECS with a source length above 0.
    pub const SUBNET: u32 = 2;
    pub const COOKIE: u32 = 4;
    pub const NSID: u32 = 8;
    /// The DO bit, where it stands in its byte.
    pub const DNSSEC_OK: u32 = 0x80;
}

#[inline(always)]
pub fn per_cpu() -> Option<(&'static mut Workspace, &'static mut Counters)> {
    // SAFETY: XDP does not run twice at once on a CPU. The workspace fits, and is plain integers.
    unsafe {
        let state = PER_CPU.get_ptr_mut(0)?;
        Some((
            &mut *(&raw mut (*state).workspace).cast(),
            &mut (*state).counters,
        ))
    }
}

/// One of the settings, which the verifier treats as a constant.
#[inline(always)]
pub fn setting<T: Copy>(field: impl FnOnce(&Settings) -> &T) -> T {
    // SAFETY: `Global` is transparent and initialised. The read is volatile because the loader
    // replaces the value that the compiler sees.
    unsafe { core::ptr::read_volatile(field(&*(&raw const SETTINGS).cast())) }
}

#[inline(always)]
pub fn enabled(feature: u32) -> bool {
    setting(|settings| &settings.features) & feature != 0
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
    let offset = offset & setting(|settings| &settings.image_mask);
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
