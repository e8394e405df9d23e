//! Values that every layer uses: addresses, names and text.

pub mod endpoint;
pub mod json;
pub mod name;
pub mod prefix;
pub mod printable;
pub mod range_map;
pub mod shared;
pub mod text;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex. None is ever poisoned, as a panic ends the process.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
