//! Samples of HTTP and RI requests, on their way to `tail`.

use std::{
    net::SocketAddr,
    sync::{
        Mutex,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::SystemTime,
};

use http::HeaderValue;
use redirector_cdni::base::{lock, name::Name, prefix::Prefix};

/// Samples that may wait for the reader.
const QUEUE: usize = 1024;

/// While nobody reads, it costs a request one load.
#[derive(Default)]
pub struct Tap {
    /// One request in this many is sampled; 0 means none.
    every: AtomicU32,
    waiting: Mutex<Samples>,
}

#[derive(Default)]
pub struct Samples {
    /// Each with its time, and the rate at which it was drawn.
    pub taken: Vec<(SystemTime, u32, Redirection)>,
    pub dropped: u64,
}

/// One request, and where its client was sent.
pub struct Redirection {
    pub protocol: &'static str,
    /// The port is 0 if another names the client.
    pub client: SocketAddr,
    pub subnet: Option<Prefix>,
    pub ucdn: Option<String>,
    pub host: Option<Name>,
    /// The HTTP method, or the DNS type.
    pub kind: String,
    pub outcome: &'static str,
    pub dcdn_slot: Option<u16>,
    pub answers: Vec<String>,
    pub location: Option<HeaderValue>,
}

impl Tap {
    pub fn set_rate(&self, every: u32) {
        self.every.store(every, Relaxed);
    }

    /// Whether to sample this request. If so, the rate to [`Self::put`] it with.
    #[inline]
    pub fn draw(&self) -> Option<u32> {
        Some(self.every.load(Relaxed)).filter(|&every| every != 0 && fastrand::u32(..every) == 0)
    }

    pub fn put(&self, every: u32, sample: Redirection) {
        let mut waiting = lock(&self.waiting);
        match waiting.taken.len() < QUEUE {
            true => waiting.taken.push((SystemTime::now(), every, sample)),
            false => waiting.dropped += 1,
        }
    }

    pub fn take(&self) -> Samples {
        std::mem::take(&mut lock(&self.waiting))
    }
}
