//! What a handler makes of the configuration, made again after each reload.

use std::sync::{Arc, Mutex};

use redirector_cdni::base::lock;
use redirector_routing::config::Config;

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
