//! Checks that need the whole crate: the fuzz targets, and XDP against userspace.

#[cfg(any(fuzzing, feature = "kernel-tests"))]
mod xdp_vs_userspace;

pub mod fuzz;
