//! Keeps the C library's allocator from hoarding what each change frees.

/// A change makes and frees buffers of megabytes, on whichever threads are idle. By default, glibc
/// keeps them in an arena for each thread, so memory grows with the number of threads that ever had
/// one. In one arena the next change reuses them, which is also quicker than mapping fresh pages.
/// Small blocks still come from each thread's own cache, without the arena's lock.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "glibc has no other way to set this from inside")]
pub fn share_large_buffers() {
    // SAFETY: it takes two integers, and is called before any other thread allocates.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

/// Gives back what only the start needed.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "glibc has no other way to ask for this")]
pub fn trim() {
    // SAFETY: it takes an integer, and touches only free memory.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(target_env = "gnu"))]
pub fn trim() {}

/// musl has one arena already.
#[cfg(not(target_env = "gnu"))]
pub fn share_large_buffers() {}
