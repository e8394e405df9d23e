//! Values made from files, and made again on use if the files have changed. No task is needed.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use redirector_cdni::base::lock;
use redirector_routing::file::read_text;

use super::watch::Stamps;

/// The shortest time between two looks at the files.
const RECHECK: Duration = Duration::from_millis(100);

type Make<T> = dyn Fn() -> anyhow::Result<T> + Send + Sync;

pub struct Reloading<T> {
    paths: Vec<PathBuf>,
    make: Box<Make<T>>,
    revocable: bool,
    state: Mutex<Option<State<T>>>,
}

struct State<T> {
    checked: Instant,
    stamps: Stamps,
    value: Result<Arc<T>, String>,
}

impl<T> Reloading<T> {
    /// Nothing is read before the first use.
    pub fn new(
        paths: Vec<PathBuf>,
        make: impl Fn() -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> Self {
        Self {
            paths,
            make: Box::new(make),
            revocable: false,
            state: Mutex::new(None),
        }
    }

    /// For what admits others: the value does not outlive a file that is deleted or emptied.
    pub fn revocable(self) -> Self {
        Self {
            revocable: true,
            ..self
        }
    }

    /// The last value that could be made: a certificate and its key are not replaced in one step.
    pub fn get(&self) -> anyhow::Result<Arc<T>> {
        let mut slot = lock(&self.state);
        let state = match slot.take() {
            Some(state) if state.checked.elapsed() < RECHECK => state,
            old => self.refresh(old),
        };
        let value = slot.insert(state).value.clone();
        value.map_err(anyhow::Error::msg)
    }

    fn is_revoked(&self) -> bool {
        self.revocable && self.paths.iter().any(|path| is_removed(path))
    }

    fn refresh(&self, old: Option<State<T>>) -> State<T> {
        let stamps = Stamps::of(&self.paths);
        let value = match old {
            Some(old) if old.stamps == stamps && old.value.is_ok() => old.value,
            old => match ((self.make)(), old.map(|old| old.value)) {
                (Ok(new), _) => Ok(Arc::new(new)),
                (Err(cause), Some(Ok(kept))) if !self.is_revoked() => {
                    tracing::warn!("{cause:#}; what was read before stays in use");
                    Ok(kept)
                }
                (Err(cause), _) => Err(format!("{cause:#}")),
            },
        };
        State {
            checked: Instant::now(),
            stamps,
            value,
        }
    }
}

/// Whether a file has been deleted or emptied, which is no slip of the pen.
pub fn is_removed(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false)) || read_text(path).is_ok_and(|it| it.trim().is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_good_value_outlives_a_bad_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("number");
        let source = path.clone();
        let number = Reloading::new(vec![path.clone()], move || {
            Ok(std::fs::read_to_string(&source)?.parse::<u32>()?)
        });
        assert!(number.get().is_err());
        for (text, expected) in [("1", 1), ("bad", 1), ("22", 22)] {
            std::fs::write(&path, text).unwrap();
            std::thread::sleep(RECHECK);
            assert_eq!(*number.get().unwrap(), expected);
        }
    }
}
