//! Keeps the C library's allocator from hoarding what each change frees.

/// A change makes and frees buffers of megabytes, on whichever threads are idle. By default, glibc
/// raises its threshold for `mmap` to the largest buffer that has been freed. From then on these
/// come from each thread's arena and stay there, so memory grows with the number of threads that
/// ever had one. Setting the threshold fixes it, and such buffers go back to the kernel.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "glibc has no other way to set this from inside")]
pub fn return_large_buffers() {
    const THRESHOLD: libc::c_int = 256 << 10;
    // SAFETY: it takes two integers, and is called before any other thread allocates.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, THRESHOLD) };
}

/// musl's threshold is fixed already.
#[cfg(not(target_env = "gnu"))]
pub fn return_large_buffers() {}
