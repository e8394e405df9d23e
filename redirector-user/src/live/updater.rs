//! The thread that turns changes into tables, one at a time.

use std::{
    sync::{Arc, Weak},
    time::Instant,
};

use redirector_cdni::base::lock;
use tokio::sync::{mpsc, oneshot};

use super::{Draft, Live, QUEUE, Refusal, Snapshot, state::unix_now};

type Change = dyn Fn(&mut Draft) -> anyhow::Result<()> + Send;
type Objection = dyn Fn(&Snapshot, &Snapshot) -> Option<String> + Send;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Objected(String);

pub struct Request {
    pub change: Box<Change>,
    pub objection: Box<Objection>,
    pub done: oneshot::Sender<Result<(), Refusal>>,
}

pub fn spawn(live: &Arc<Live>, mut queue: mpsc::Receiver<Request>) -> std::io::Result<()> {
    let live: Weak<Live> = Arc::downgrade(live);
    let run = move || {
        let mut batch = Vec::new();
        while queue.blocking_recv_many(&mut batch, QUEUE) > 0 {
            let Some(live) = live.upgrade() else { return };
            let together = batch.len() > 1 && apply(&live, &batch).is_ok();
            for request in batch.drain(..) {
                let outcome = if together {
                    Ok(())
                } else {
                    apply(&live, std::slice::from_ref(&request))
                };
                // The caller may have stopped waiting.
                let _ = request.done.send(outcome.map_err(|cause| Refusal {
                    cause: format!("{cause:#}"),
                    is_objection: cause.is::<Objected>(),
                }));
            }
            live.fast_path.settle();
            *lock(&live.updating_since) = None;
        }
    };
    std::thread::Builder::new()
        .name("updater".into())
        .spawn(run)
        .map(drop)
}

fn apply(live: &Live, requests: &[Request]) -> anyhow::Result<()> {
    *lock(&live.updating_since) = Some(Instant::now());
    let old = live.snapshot();
    let mut draft = Draft::clone(&old);
    draft.inputs.now = unix_now();
    for request in requests {
        (request.change)(&mut draft)?;
    }
    let new = Arc::new(old.next(draft)?);
    if let Some(reason) = requests.iter().find_map(|it| (it.objection)(&old, &new)) {
        return Err(Objected(reason).into());
    }
    live.fast_path.apply(new.plan())?;
    let known: foldhash::HashSet<_> = old.table.warnings.iter().collect();
    for warning in new
        .table
        .warnings
        .iter()
        .filter(|warning| !known.contains(warning))
    {
        tracing::warn!("{warning}");
    }
    let generation = new.generation;
    live.current.store(new);
    live.changed.send_replace(generation);
    Ok(())
}
