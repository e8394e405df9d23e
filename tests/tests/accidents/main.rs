//! A restart, a full disk, a wrong clock or a mistake moves no traffic.

mod clock;
mod disk;
mod health;
mod operator;
mod partners;
mod random;
mod restart;
#[allow(dead_code, reason = "the tests of the sources use the rest")]
#[path = "../sources/site.rs"]
mod site;

use anyhow::{Result, ensure};
use redirector_lab::{Router, wait_for};

/// Waits until a warning with this text stands, or until none does.
fn wait_for_warning(router: &Router, text: &str, stands: bool) -> Result<()> {
    wait_for(&format!("{text:?} to be a warning: {stands}"), || {
        let warnings = router.status()?["warnings"].to_string();
        ensure!(warnings.contains(text) == stands, "{warnings}");
        Ok(())
    })
}

/// Whether a record of this kind is on disk with this body.
fn is_stored(router: &Router, kind: &str, body: &str) -> bool {
    let records = std::fs::read_dir(router.dir().join("state").join(kind));
    let mut paths = records.into_iter().flatten().flatten().map(|it| it.path());
    paths.any(|path| {
        path.extension().is_some_and(|it| it == "record")
            && std::fs::read(path).is_ok_and(|record| record.ends_with(body.as_bytes()))
    })
}
