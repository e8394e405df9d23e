//! Keeping the geo databases current.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use redirector_routing::geo::Geo;

use super::{
    Purpose,
    context::{Context, blocking},
    raw::version,
};
use crate::{
    live::{Draft, Reports, reports::GeoDatabase},
    transport::Watch,
};

const SUBJECT: &str = "geo";

pub fn load(draft: &mut Draft, reports: &Reports, purpose: Purpose) -> anyhow::Result<()> {
    let paths = &draft.config.geo.databases;
    let mut databases = identify(paths);
    let geo = match Geo::load(paths) {
        Ok(geo) => geo,
        Err(cause) if purpose.is_strict() => return Err(cause),
        Err(cause) => {
            warn(reports, &cause);
            let usable = |path: &&PathBuf| Geo::load(std::slice::from_ref(path)).is_ok();
            let usable: Vec<_> = paths.iter().filter(usable).cloned().collect();
            databases = identify(&usable);
            Geo::load(&usable).unwrap_or_default()
        }
    };
    if purpose != Purpose::Reload {
        post(reports, &databases, &geo);
    }
    draft.inputs.geo = Arc::new(geo);
    Ok(())
}

pub async fn follow(context: Arc<Context>, paths: Vec<PathBuf>) {
    let mut watch = Watch::new(paths.clone());
    loop {
        match refresh(&context, paths.clone()).await {
            Ok(()) => context.live.reports.clear_warning(SUBJECT),
            Err(cause) => warn(&context.live.reports, &cause),
        }
        watch.changed().await;
    }
}

async fn refresh(context: &Context, paths: Vec<PathBuf>) -> anyhow::Result<()> {
    let (known, read) = (context.live.reports.router().geo, paths.clone());
    let loaded = blocking(move || {
        let databases = Some(identify(&read)).filter(|new| known.get() != Some(new))?;
        Some(Geo::load(&read).map(|geo| (databases, Arc::new(geo))))
    });
    let Some((databases, geo)) = loaded.await.transpose()? else {
        return Ok(());
    };
    let installed = Arc::clone(&geo);
    let update = context.live.update(move |draft| {
        if draft.config.geo.databases == paths {
            draft.inputs.geo = Arc::clone(&installed);
        }
    });
    update.await?;
    post(&context.live.reports, &databases, &geo);
    Ok(())
}

fn identify(paths: &[PathBuf]) -> Vec<GeoDatabase> {
    let database = |path: &PathBuf| GeoDatabase {
        path: path.display().to_string(),
        version: version_of(path),
    };
    paths.iter().map(database).collect()
}

fn version_of(path: &Path) -> Option<String> {
    let file = File::open(path).ok()?;
    let length = file.metadata().ok()?.len();
    let (mut file, mut buffer) = (file.take(length), vec![0; 1 << 16]);
    let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
    loop {
        match file.read(&mut buffer).ok()? {
            0 => return Some(version(&digest.finish())),
            read => digest.update(&buffer[..read]),
        }
    }
}

fn post(reports: &Reports, databases: &[GeoDatabase], geo: &Geo) {
    reports.report(|it| it.geo.set(databases.to_vec()));
    match geo.warnings() {
        [] => reports.clear_warning("geo content"),
        warnings => reports.warn("geo content", warnings.join("; ")),
    }
}

fn warn(reports: &Reports, cause: &anyhow::Error) {
    reports.warn(SUBJECT, format!("a geo database is not used: {cause:#}"));
}
