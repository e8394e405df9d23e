//! The open connections of a server: which have stalled, and which make room when it is full.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use foldhash::HashMap;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redirector_cdni::base::lock;
use tokio::task::AbortHandle;

use super::Limits;

/// How often stalled connections are looked for. One sweep is cheaper than a timer for each request.
pub const SWEEP: Duration = Duration::from_millis(500);

/// The most time from connecting to the end of the first request's head.
const FIRST_REQUEST: Duration = Duration::from_secs(10);

pub type Condition = Arc<dyn Fn() -> bool + Send + Sync>;

pub struct Pool {
    capacity: usize,
    timeout: Duration,
    epoch: Instant,
    next_id: AtomicU64,
    open: Mutex<HashMap<u64, Entry>>,
}

struct Entry {
    activity: Arc<Activity>,
    /// Absent until the task has been spawned.
    task: Option<AbortHandle>,
}

pub struct Activity {
    epoch: Instant,
    /// Microseconds from the epoch to the last progress, or else to the start.
    last: AtomicU64,
    has_progressed: AtomicBool,
    favoured: AtomicBool,
    condition: Mutex<Option<Condition>>,
}

impl Activity {
    pub fn touch(&self) {
        self.last.store(micros(self.epoch.elapsed()), Relaxed);
        self.has_progressed.store(true, Relaxed);
    }

    pub fn favour(&self, condition: Condition) {
        *lock(&self.condition) = Some(condition);
        self.favoured.store(true, Relaxed);
    }
}

/// Takes a connection off the list however its task ends.
struct Departure(Arc<Pool>, u64);

impl Drop for Departure {
    fn drop(&mut self) {
        lock(&self.0.open).remove(&self.1);
    }
}

impl Pool {
    pub fn start(limits: Limits) -> Arc<Self> {
        let capacity = limits.connections.min(spare_descriptors()).max(1);
        if capacity < limits.connections {
            tracing::warn!(
                "the limit on open files leaves room for {capacity} HTTP connections, not {}; \
                 raise it (LimitNOFILE, ulimit -n)",
                limits.connections
            );
        }
        let pool = Arc::new(Self {
            capacity,
            timeout: limits.timeout,
            epoch: Instant::now(),
            next_id: AtomicU64::new(0),
            open: Mutex::default(),
        });
        let weak = Arc::downgrade(&pool);
        tokio::spawn(async move {
            while let Some(pool) = weak.upgrade() {
                pool.close_stalled();
                pool.close_revoked();
                drop(pool);
                tokio::time::sleep(SWEEP).await;
            }
        });
        pool
    }

    pub fn len(&self) -> usize {
        lock(&self.open).len()
    }

    /// Runs a new connection. There is always room: a full pool closes others.
    pub fn admit<F>(self: &Arc<Self>, serve: impl FnOnce(Arc<Activity>) -> F)
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        if self.len() >= self.capacity {
            self.make_room();
        }
        let activity = Arc::new(Activity {
            epoch: self.epoch,
            last: micros(self.epoch.elapsed()).into(),
            has_progressed: false.into(),
            favoured: false.into(),
            condition: Mutex::default(),
        });
        let id = self.next_id.fetch_add(1, Relaxed);
        let served = Box::pin(serve(Arc::clone(&activity)));
        let task = None;
        lock(&self.open).insert(id, Entry { activity, task });
        let departure = Departure(Arc::clone(self), id);
        let task = tokio::spawn(async move {
            let _departure = departure;
            if let Err(error) = served.await {
                tracing::trace!("an HTTP connection ended: {error}");
            }
        });
        match lock(&self.open).get_mut(&id) {
            Some(entry) => entry.task = Some(task.abort_handle()),
            None => task.abort(),
        }
    }

    /// Closes the quietest sixteenth, so that a flood of connections costs little for each.
    pub fn make_room(&self) {
        let rank = |(&id, Entry { activity, .. }): (&u64, &Entry)| {
            (
                activity.favoured.load(Relaxed),
                activity.last.load(Relaxed),
                id,
            )
        };
        let mut ranked: Vec<_> = lock(&self.open).iter().map(rank).collect();
        if ranked.is_empty() {
            return;
        }
        let strangers = ranked.iter().filter(|(favoured, ..)| !favoured).count();
        let last = (ranked.len() / 16).min(strangers.saturating_sub(1));
        ranked.select_nth_unstable(last);
        self.close(ranked[..=last].iter().map(|&(.., id)| id));
    }

    fn close_stalled(&self) {
        let now = micros(self.epoch.elapsed());
        let is_stalled = |activity: &Activity| {
            let allowed = if activity.has_progressed.load(Relaxed) {
                self.timeout
            } else {
                self.timeout.min(FIRST_REQUEST)
            };
            now.saturating_sub(activity.last.load(Relaxed)) > micros(allowed)
        };
        let stalled: Vec<_> = lock(&self.open)
            .iter()
            .filter(|(_, entry)| is_stalled(&entry.activity))
            .map(|(&id, _)| id)
            .collect();
        self.close(stalled);
    }

    fn close_revoked(&self) {
        let condition = |(&id, Entry { activity, .. }): (&u64, &Entry)| {
            let favoured = Some(activity).filter(|it| it.favoured.load(Relaxed))?;
            Some((id, lock(&favoured.condition).clone()?))
        };
        // Asked outside the lock, as a condition may read files.
        let conditions: Vec<_> = lock(&self.open).iter().filter_map(condition).collect();
        let revoked = conditions.into_iter().filter(|(_, holds)| !holds());
        self.close(revoked.map(|(id, _)| id));
    }

    fn close(&self, ids: impl IntoIterator<Item = u64>) {
        for id in ids {
            let entry = lock(&self.open).remove(&id);
            if let Some(task) = entry.and_then(|entry| entry.task) {
                task.abort();
            }
        }
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}

/// Raises the limit on open files as far as it goes. A server may use half, so that DNS, peers and
/// state files never go without.
fn spare_descriptors() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return usize::MAX;
    };
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    usize::try_from(limit / 2).unwrap_or(usize::MAX)
}
