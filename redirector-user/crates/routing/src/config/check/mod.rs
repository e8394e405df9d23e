//! The rules that join parts of the configuration. A part that stands alone checks itself.

mod dcdn;
mod dnssec;
mod downstream;
mod host;
mod monitor;
mod peering;
mod ri;

use super::{dns, error::Invalid, model::Config, origins::Origins, places, value::anchor};

/// Anchors relative paths, and makes the checks that involve more than one value.
pub fn finish(config: &mut Config, origins: &Origins) -> Result<(), Invalid> {
    let folder = origins.folder();
    config.state_dir = places::state_dir(&config.path, &config.state_dir);
    config
        .geo
        .databases
        .iter_mut()
        .for_each(|path| anchor(folder, path));
    dns::finish(&mut config.dns, &mut config.zones, origins)?;
    config.xdp.finish(folder)?;
    (config.http.iter_mut()).try_for_each(|http| http.finish(folder))?;
    peering::finish(config, folder)?;
    dcdn::finish(config, origins)?;
    ri::finish(config, origins)?;
    downstream::finish(config, origins)?;
    monitor::finish(config, origins)?;
    host::finish(config)?;
    dnssec::check(config)?;
    (config.fleet.iter_mut()).try_for_each(|fleet| fleet.finish(folder))
}
