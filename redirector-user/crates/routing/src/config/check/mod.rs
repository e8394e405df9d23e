//! The rules that join parts of the configuration. A part that stands alone checks itself.

mod dcdn;
mod dnssec;
mod downstream;
mod host;
mod monitor;
mod peering;
mod ri;

use std::path::Path;

use super::{dns, error::Invalid, model::Config, places, value::anchor};

/// Anchors relative paths, and makes the checks that involve more than one value.
pub fn finish(config: &mut Config) -> Result<(), Invalid> {
    let folder = config.path.parent().unwrap_or(Path::new("")).to_owned();
    config.state_dir = places::state_dir(&config.path, &config.state_dir);
    config
        .geo
        .databases
        .iter_mut()
        .for_each(|path| anchor(&folder, path));
    dns::finish(&mut config.dns, &mut config.zones, &folder)?;
    config.xdp.finish(&folder)?;
    (config.http.iter_mut()).try_for_each(|http| http.finish(&folder))?;
    peering::finish(config, &folder)?;
    dcdn::finish(config, &folder)?;
    ri::finish(config, &folder)?;
    downstream::finish(config, &folder)?;
    monitor::finish(config, &folder)?;
    host::finish(config)?;
    dnssec::check(config)?;
    (config.fleet.iter_mut()).try_for_each(|fleet| fleet.finish(&folder))
}
