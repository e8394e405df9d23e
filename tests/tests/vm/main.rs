//! The checked-in object on Debian's own kernels, under QEMU.
//!
//! The ignored tests are the wide matrix: `cargo xtask test --vm --wide --data DIR` runs them too.

mod agent;
mod devices;
mod edge;
mod guest;
mod realtime;
mod verifier;
