//! Following reloads: with tasks, after [`Live::reloaded`](super::Live::reloaded), or on use.

use std::sync::{Arc, Mutex};

use redirector_cdni::base::lock;
use redirector_routing::config::Config;
use tokio_util::task::AbortOnDropHandle;

/// Running tasks, each with the part of the configuration that it was started for.
pub struct Tasks<S>(Vec<(S, AbortOnDropHandle<()>)>);

impl<S> Default for Tasks<S> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<S: PartialEq> Tasks<S> {
    /// Starts a task, unless one has been started for these settings.
    pub fn start(&mut self, settings: S, task: impl Future<Output = ()> + Send + 'static) {
        if !self.0.iter().any(|(running, _)| *running == settings) {
            self.0
                .push((settings, AbortOnDropHandle::new(tokio::spawn(task))));
        }
    }

    /// Returns once the tasks are gone, so that none reports after its successor has started.
    pub async fn stop(&mut self, is_outdated: impl Fn(&S) -> bool) {
        let outdated: Vec<_> = self.0.extract_if(.., |(it, _)| is_outdated(it)).collect();
        for (_, task) in outdated {
            task.abort();
            let _ = task.await;
        }
    }
}

/// What a handler makes of the configuration, made again by the first request after a reload.
pub struct PerConfig<T> {
    make: fn(&Config) -> T,
    made: Mutex<Option<(Arc<Config>, Arc<T>)>>,
}

impl<T> PerConfig<T> {
    pub fn new(make: fn(&Config) -> T) -> Self {
        Self {
            make,
            made: Mutex::new(None),
        }
    }

    pub fn get(&self, config: &Arc<Config>) -> Arc<T> {
        let mut made = lock(&self.made);
        made.take_if(|(source, _)| !Arc::ptr_eq(source, config));
        let make = || (Arc::clone(config), Arc::new((self.make)(config)));
        Arc::clone(&made.get_or_insert_with(make).1)
    }
}
