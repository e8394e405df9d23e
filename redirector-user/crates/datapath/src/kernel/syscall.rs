//! The `bpf` calls that aya lacks, or makes with a silent fallback.

use std::{
    ffi::CString,
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::Path,
};

use bytemuck::Pod;

// From `enum bpf_cmd`.
const MAP_CREATE: i32 = 0;
const MAP_LOOKUP_ELEM: i32 = 1;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const MAP_GET_NEXT_KEY: i32 = 4;
const PROG_LOAD: i32 = 5;
const OBJ_PIN: i32 = 6;
const OBJ_GET: i32 = 7;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const MAP_UPDATE_BATCH: i32 = 26;
const MAP_DELETE_BATCH: i32 = 27;
const LINK_CREATE: i32 = 28;
const LINK_UPDATE: i32 = 29;
const LINK_DETACH: i32 = 34;

/// From `enum bpf_attach_type`.
const BPF_XDP: u32 = 37;

/// Two 32-bit members of `union bpf_attr`, which is given here as 64-bit words.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

fn number(fd: BorrowedFd) -> u32 {
    fd.as_raw_fd() as u32
}

/// # Safety
/// Each pointer in `attr` must be valid for what the command reads or writes through it.
unsafe fn bpf(command: i32, attr: &mut [u64]) -> io::Result<i32> {
    // SAFETY: the kernel stays within `attr`; the caller vouches for the pointers in it.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attr.as_mut_ptr(), size_of_val(attr)) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// # Safety
/// As for [`bpf`], and the command must be one that gives a new descriptor.
unsafe fn bpf_fd(command: i32, attr: &mut [u64]) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for both.
    unsafe { bpf(command, attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

pub fn link_create(program: BorrowedFd, interface: u32, native: bool) -> io::Result<OwnedFd> {
    const SKB_MODE: u32 = 2;
    const DRV_MODE: u32 = 4;
    let mode = if native { DRV_MODE } else { SKB_MODE };
    // SAFETY: there are no pointers, and the command gives a descriptor.
    unsafe {
        bpf_fd(
            LINK_CREATE,
            &mut [pair(number(program), interface), pair(BPF_XDP, mode)],
        )
    }
}

pub fn link_update(link: BorrowedFd, program: BorrowedFd) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_UPDATE, &mut [pair(number(link), number(program))]).map(drop) }
}

pub fn link_detach(link: BorrowedFd) -> io::Result<()> {
    // SAFETY: there are no pointers.
    unsafe { bpf(LINK_DETACH, &mut [number(link).into()]).map(drop) }
}

/// The index of an XDP link's interface; 0 once that is gone.
pub fn link_interface(link: BorrowedFd) -> io::Result<u32> {
    info(link).map(|[_kind, _id, _program, _padding, interface]| interface)
}

pub fn program_id(program: BorrowedFd) -> io::Result<u32> {
    info(program).map(|[_kind, id, ..]| id)
}

/// Loads an XDP program that does nothing but name a map.
pub fn load_user_of(map: BorrowedFd, has_frags: bool) -> io::Result<OwnedFd> {
    const PROG_TYPE_XDP: u32 = 6;
    const HAS_FRAGS: u32 = 1 << 5;
    // RFC 9669: r1 = map_by_fd(map), which takes two words; r0 = XDP_PASS; exit.
    let code = [pair(0x1118, number(map)), 0, pair(0xb7, 2), 0x95];
    let mut attr = [0; 9];
    attr[..3].copy_from_slice(&[
        pair(PROG_TYPE_XDP, code.len() as u32),
        code.as_ptr() as u64,
        c"Dual MIT/GPL".as_ptr() as u64,
    ]);
    attr[5] = pair(0, if has_frags { HAS_FRAGS } else { 0 });
    attr[8] = pair(0, BPF_XDP);
    // SAFETY: the code and the terminated licence outlive the call, which gives a descriptor.
    unsafe { bpf_fd(PROG_LOAD, &mut attr) }
}

/// The start of a link's, map's or program's `bpf_*_info`.
pub(super) fn info(object: BorrowedFd) -> io::Result<[u32; 5]> {
    let mut info = [0u32; 5];
    // SAFETY: the kernel is told the buffer's size. Pointers in it are null, and so not followed.
    unsafe {
        bpf(
            OBJ_GET_INFO_BY_FD,
            &mut [
                pair(number(object), size_of_val(&info) as u32),
                info.as_mut_ptr() as u64,
            ],
        )?
    };
    Ok(info)
}

pub fn pin(object: BorrowedFd, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path is terminated, and outlives the call.
    unsafe { bpf(OBJ_PIN, &mut [path.as_ptr() as u64, number(object).into()]).map(drop) }
}

pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: as above, and the command gives a descriptor.
    unsafe { bpf_fd(OBJ_GET, &mut [path.as_ptr() as u64, 0]) }
}

/// All after the first `linear` bytes goes in a fragment, which takes Linux 6.18.
#[cfg(feature = "testing")]
pub fn test_run(program: BorrowedFd, frame: &[u8], linear: usize) -> io::Result<(u32, Vec<u8>)> {
    const PROG_TEST_RUN: i32 = 10;
    let mut output = vec![0; 4096];
    let sizes = pair(frame.len() as u32, output.len() as u32);
    let mut attr = [0; 10];
    attr[..4].copy_from_slice(&[
        number(program).into(),
        sizes,
        frame.as_ptr() as u64,
        output.as_mut_ptr() as u64,
    ]);
    let context = [0, linear as u32, 0, 0, 0, 0];
    if linear < frame.len() {
        (attr[5], attr[6]) = (size_of_val(&context) as u64, context.as_ptr() as u64);
    }
    // SAFETY: the kernel is told all buffers' sizes, and `attr` holds all that it writes back.
    unsafe { bpf(PROG_TEST_RUN, &mut attr)? };
    output.truncate((attr[1] >> 32) as usize);
    Ok(((attr[0] >> 32) as u32, output))
}

/// A map whose key and value sizes are known to be those of `K` and `V`.
pub struct TypedMap<K, V> {
    fd: OwnedFd,
    types: std::marker::PhantomData<fn(K, V)>,
}

impl<K: Pod, V: Pod> TypedMap<K, V> {
    /// The map must not be a per-CPU one, whose values are longer than their stated size.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        let [_kind, _id, key_size, value_size, _entries] = info(fd.as_fd())?;
        if (key_size as usize, value_size as usize) != (size_of::<K>(), size_of::<V>()) {
            return Err(io::Error::other(
                "a map of the XDP object has another layout than the agent's",
            ));
        }
        Ok(Self {
            fd,
            types: std::marker::PhantomData,
        })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn get(&self, key: &K) -> io::Result<Option<V>> {
        let mut value = V::zeroed();
        let (key, to) = (std::ptr::from_ref(key), std::ptr::from_mut(&mut value));
        let mut attr = [number(self.fd()).into(), key as u64, to as u64, 0];
        // SAFETY: key and value have the map's sizes.
        match unsafe { bpf(MAP_LOOKUP_ELEM, &mut attr) } {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(|_| Some(value)),
        }
    }

    pub fn delete(&self, key: &K) -> io::Result<()> {
        let mut attr = [number(self.fd()).into(), std::ptr::from_ref(key) as u64];
        // SAFETY: the key has the map's size.
        unsafe { bpf(MAP_DELETE_ELEM, &mut attr).map(drop) }
    }

    pub fn put(&self, key: &K, value: &V) -> io::Result<()> {
        let (key, value) = (std::ptr::from_ref(key), std::ptr::from_ref(value));
        // SAFETY: key and value have the map's sizes.
        unsafe {
            bpf(
                MAP_UPDATE_ELEM,
                &mut [number(self.fd()).into(), key as u64, value as u64, 0],
            )
            .map(drop)
        }
    }

    pub fn put_all(&self, keys: &[K], values: &[V]) -> io::Result<()> {
        let count = pair(keys.len().min(values.len()) as u32, number(self.fd()));
        // SAFETY: both slices hold that many elements of the map's sizes.
        unsafe {
            bpf(
                MAP_UPDATE_BATCH,
                &mut [
                    0,
                    0,
                    keys.as_ptr() as u64,
                    values.as_ptr() as u64,
                    count,
                    0,
                    0,
                ],
            )
            .map(drop)
        }
    }

    pub fn delete_all(&self, keys: &[K]) -> io::Result<()> {
        let count = pair(keys.len() as u32, number(self.fd()));
        // SAFETY: the slice holds that many keys of the map's size.
        unsafe {
            bpf(
                MAP_DELETE_BATCH,
                &mut [0, 0, keys.as_ptr() as u64, 0, count, 0, 0],
            )
            .map(drop)
        }
    }
}

/// Deletes a map's entries one by one, whatever its layout, until a call fails as none is left.
pub fn delete_every_entry(map: BorrowedFd) -> io::Result<()> {
    let [_kind, _id, key_size, ..] = info(map)?;
    let mut key = vec![0u8; key_size as usize];
    loop {
        // SAFETY: the buffer has the key's size. A null key asks for the first.
        unsafe {
            bpf(
                MAP_GET_NEXT_KEY,
                &mut [number(map).into(), 0, key.as_mut_ptr() as u64],
            )?;
            bpf(
                MAP_DELETE_ELEM,
                &mut [number(map).into(), key.as_ptr() as u64],
            )?;
        }
    }
}

/// Waits for the BPF programs that are running to end: an update of a map of maps returns only
/// after that. `membarrier` would do too, but is refused on `nohz_full` machines.
pub struct GracePeriod {
    outer: TypedMap<u32, u32>,
    inner: OwnedFd,
}

impl GracePeriod {
    pub fn new() -> io::Result<Self> {
        const ARRAY: u32 = 2;
        const ARRAY_OF_MAPS: u32 = 12;
        // SAFETY: there are no pointers, and the command gives a descriptor.
        let create = |kind, inner| unsafe {
            bpf_fd(MAP_CREATE, &mut [pair(kind, 4), pair(4, 1), pair(0, inner)])
        };
        let inner = create(ARRAY, 0)?;
        Ok(Self {
            outer: TypedMap::new(create(ARRAY_OF_MAPS, number(inner.as_fd()))?)?,
            inner,
        })
    }

    pub fn wait(&self) -> io::Result<()> {
        self.outer.put(&0, &number(self.inner.as_fd()))
    }
}
