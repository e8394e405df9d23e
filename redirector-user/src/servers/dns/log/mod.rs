//! The sampled query log, from XDP and from userspace, for `tail` and dnstap.
//!
//! Samples are taken at the highest rate that any reader wants, and thinned for the others. Every
//! step has a bounded queue and drops what does not fit, so that no reader can slow an answer.

mod dnstap;
mod exchange;
pub mod frames;
mod tail;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
        mpsc::{Receiver, SyncSender, sync_channel},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::Context;
use prometheus_client::metrics::counter::Counter;
use redirector_cdni::base::lock;
use tokio::sync::mpsc;

use self::{dnstap::Writer, exchange::QUEUE, frames::Sink};
pub use self::{
    exchange::{Ends, Exchange},
    tail::TailEntry,
};
use crate::live::Live;

/// How long a sample from userspace may wait while the collector waits for XDP's.
const POLL: Duration = Duration::from_millis(20);
/// How soon a reload that switches the log on is noticed.
const IDLE: Duration = Duration::from_millis(250);

pub struct Log {
    live: Arc<Live>,
    /// One query in this many is sampled; 0 means none.
    every: AtomicU32,
    queue: SyncSender<Exchange>,
    /// Each reader's rate and channel.
    tails: Mutex<Vec<(u32, mpsc::Sender<TailEntry>)>>,
    dropped: Counter,
    stopping: AtomicBool,
}

/// The thread that hands samples to the readers.
pub struct Collector {
    log: Arc<Log>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Collector {
    pub fn start(live: &Arc<Live>) -> anyhow::Result<Self> {
        let (queue, samples) = sync_channel(QUEUE);
        let log = Arc::new(Log {
            live: Arc::clone(live),
            every: AtomicU32::new(0),
            queue,
            tails: Mutex::default(),
            dropped: Counter::default(),
            stopping: AtomicBool::new(false),
        });
        live.register(
            "query_log_dropped",
            "Sampled queries that a slow or failing reader missed",
            log.dropped.clone(),
        );
        log.adjust_rate();
        let run = {
            let log = Arc::clone(&log);
            move || log.collect(&samples)
        };
        let thread = thread::Builder::new()
            .name("query-log".into())
            .spawn(run)
            .context("cannot start the query log")?;
        Ok(Self {
            log,
            thread: Mutex::new(Some(thread)),
        })
    }

    pub fn log(&self) -> Arc<Log> {
        Arc::clone(&self.log)
    }

    pub fn tail(&self, sample: u32) -> mpsc::Receiver<TailEntry> {
        let (sender, receiver) = mpsc::channel(QUEUE);
        lock(&self.log.tails).push((sample, sender));
        self.log.adjust_rate();
        lock(&self.thread)
            .iter()
            .for_each(|it| it.thread().unpark());
        receiver
    }

    /// Delivers what is left, and ends the dnstap stream.
    pub fn stop(&self) {
        self.log.stopping.store(true, Relaxed);
        if let Some(thread) = lock(&self.thread).take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl Log {
    /// Samples a query from userspace. `exchange` is given the rate at which it was drawn.
    #[inline]
    pub fn offer(&self, exchange: impl FnOnce(u32) -> Exchange) {
        let every = self.every.load(Relaxed);
        if every != 0
            && fastrand::u32(..every) == 0
            && self.queue.try_send(exchange(every)).is_err()
        {
            self.dropped.inc();
        }
    }

    fn collect(&self, samples: &Receiver<Exchange>) {
        let mut writer: Option<Writer> = None;
        let mut batch = Vec::new();
        loop {
            let stopping = self.stopping.load(Relaxed);
            let every = self.adjust_rate();
            let sink = self
                .live
                .current()
                .config
                .dns
                .query_log
                .as_ref()
                .and_then(Sink::configured);
            if writer.as_ref().map(Writer::sink) != sink.as_ref() {
                // The old stream ends first, as the new one may clear its warning.
                drop(writer.take());
                writer =
                    sink.and_then(|sink| Writer::start(sink, &self.live, self.dropped.clone()));
            }
            if every == 0 && !stopping {
                thread::park_timeout(IDLE);
            } else {
                self.live
                    .fast_path
                    .read_samples(POLL, |sample| batch.push(Exchange::from_xdp(sample, every)));
            }
            batch.extend(samples.try_iter().take(QUEUE));
            self.deliver(batch.drain(..), writer.as_ref());
            if stopping {
                return self.live.fast_path.set_sampling(0);
            }
        }
    }

    /// Forgets the readers that have left, and samples as often as the others need.
    fn adjust_rate(&self) -> u32 {
        let mut tails = lock(&self.tails);
        tails.retain(|(_, reader)| !reader.is_closed());
        let most_often = tails.iter().map(|&(rate, _)| rate).min();
        self.live.tap.set_rate(most_often.unwrap_or(0));
        let snapshot = self.live.current();
        let logged = snapshot
            .config
            .dns
            .query_log
            .iter()
            .filter(|log| Sink::configured(log).is_some());
        let rates = logged.map(|log| log.sample.get()).chain(most_often);
        let every = rates.min().unwrap_or(0);
        if self.every.swap(every, Relaxed) != every {
            self.live.fast_path.set_sampling(every);
        }
        every
    }

    fn deliver(&self, batch: impl Iterator<Item = Exchange>, writer: Option<&Writer>) {
        let snapshot = self.live.current();
        let settings = snapshot.config.dns.query_log.as_ref();
        let tails = lock(&self.tails).clone();
        let mask = settings.is_some_and(|log| log.mask_clients);
        let show = |every: u32, entry: &dyn Fn() -> TailEntry| {
            for (_, reader) in (tails.iter()).filter(|&&(rate, _)| fastrand::u32(..rate) < every) {
                match reader.try_reserve() {
                    Ok(room) => room.send(entry()),
                    Err(mpsc::error::TrySendError::Full(())) => drop(self.dropped.inc()),
                    Err(mpsc::error::TrySendError::Closed(())) => {}
                }
            }
        };
        let requests = self.live.tap.take();
        self.dropped.inc_by(requests.dropped);
        for (time, every, request) in requests.taken {
            let entry = TailEntry::of_request(time, request, &snapshot.slots, mask);
            show(every, &|| entry.clone());
        }
        for mut exchange in batch {
            if mask {
                exchange.mask();
            }
            show(exchange.every, &|| {
                TailEntry::new(&exchange, &snapshot.slots)
            });
            if let (Some(writer), Some(settings)) = (writer, settings)
                && fastrand::u32(..settings.sample.get()) < exchange.every
            {
                writer.write(exchange);
            }
        }
    }
}
