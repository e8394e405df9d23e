//! What can happen. Each returns once the router has dealt with it.

use std::{fs, sync::Arc};

use anyhow::{Result, ensure};
use redirector_lab::{Signal, wait_until};
use serde_json::Value;

use super::{
    model::{Advertisement, DCDNS, FILE, Geofeed, PULLED, PUSHED, target},
    scene::Scene,
};
use crate::{is_stored, wait_for_warning};

pub struct Event {
    pub name: &'static str,
    /// How often it happens, against the others.
    pub weight: usize,
    pub happen: fn(&mut Scene) -> Result<()>,
}

const fn event(name: &'static str, weight: usize, happen: fn(&mut Scene) -> Result<()>) -> Event {
    Event {
        name,
        weight,
        happen,
    }
}

pub const ALL: &[Event] = &[
    event("a good file", 3, |it| advertise(it, FILE)),
    event("a good poll", 2, |it| advertise(it, PULLED)),
    event("a good push", 3, push),
    event("a good geofeed", 3, change_geofeed),
    event("a bad file", 2, |it| advertise_nonsense(it, FILE)),
    event("a bad poll", 2, |it| advertise_nonsense(it, PULLED)),
    event("a bad push", 1, push_nonsense),
    event("a poll that is held", 1, |it| hold(it).map(drop)),
    event("a hold and an accept", 1, accept),
    event("a poll and a rollback", 2, roll_back),
    event("a lost geofeed", 2, lose_geofeed),
    event("a drain or its end", 3, toggle_drain),
    event("a target dies or returns", 5, toggle_target),
    event("an overload or its end", 2, toggle_overload),
    event("the disk fills or empties", 2, toggle_disk),
    event("a reload", 1, reload),
    event("a drain beside a typo", 1, drain_beside_a_typo),
    event("a stop and a start", 1, |it| restart(it, Signal::SIGTERM)),
    event("a restart", 2, |it| restart(it, Signal::SIGUSR2)),
    event("kill -9", 3, |it| restart(it, Signal::SIGKILL)),
];

const GEO_FAULT: &str = "a geo database is not used";

fn source(status: &Value, dcdn: usize) -> &Value {
    &status["dcdns"][dcdn]["source"]
}

fn publish(scene: &Scene, dcdn: usize, text: String) -> Result<()> {
    if dcdn == FILE {
        return scene.router.write("file.json", text);
    }
    scene.peers.lock().unwrap().advertisement = text;
    Ok(())
}

fn advertise(scene: &mut Scene, dcdn: usize) -> Result<()> {
    let (before, new) = (
        scene.router.status()?,
        Advertisement::random(&mut scene.rng),
    );
    publish(scene, dcdn, new.text(dcdn))?;
    scene.model.dcdns[dcdn].advertisement = new;
    scene.wait_for_status("the new version", |now| {
        source(now, dcdn)["version"] != source(&before, dcdn)["version"]
            && source(now, dcdn)["error"].is_null()
    })
}

fn nonsense(scene: &mut Scene, dcdn: usize) -> String {
    let text = Advertisement::random(&mut scene.rng).text(dcdn);
    match scene.rng.usize(..3) {
        0 => text[..text.len() / 2].to_owned(),
        1 => text.replace("/32", "/33"),
        _ => "<html>".to_owned(),
    }
}

fn advertise_nonsense(scene: &mut Scene, dcdn: usize) -> Result<()> {
    let text = nonsense(scene, dcdn);
    publish(scene, dcdn, text)?;
    scene.wait_for_status("the error", |now| source(now, dcdn)["error"].is_string())
}

fn push(scene: &mut Scene) -> Result<()> {
    let new = Advertisement::random(&mut scene.rng);
    match scene.push(&new.text(PUSHED))? {
        200 => scene.model.dcdns[PUSHED].advertisement = new,
        status => ensure!(status == 503 && scene.disk.is_full(), "it got {status}"),
    }
    Ok(())
}

fn push_nonsense(scene: &mut Scene) -> Result<()> {
    let text = nonsense(scene, PUSHED);
    ensure!(scene.push(&text)? == 400);
    Ok(())
}

fn hold(scene: &mut Scene) -> Result<Advertisement> {
    if scene.model.dcdns[PULLED].advertisement.is_global {
        advertise(scene, PULLED)?;
    }
    let held = |status: &Value| status["dcdns"][PULLED]["guard"]["held"]["version"].clone();
    let (before, mut new) = (
        held(&scene.router.status()?),
        Advertisement::random(&mut scene.rng),
    );
    new.is_global = true;
    publish(scene, PULLED, new.text(PULLED))?;
    scene.wait_for_status("the hold", |now| {
        held(now).is_string() && held(now) != before
    })?;
    Ok(new)
}

/// Like a rollback, it must succeed on a full disk too.
fn accept(scene: &mut Scene) -> Result<()> {
    scene.model.dcdns[PULLED].advertisement = hold(scene)?;
    scene.router.run(&["accept", DCDNS[PULLED]]).map(drop)
}

/// The version to go back to is new too, as a restart on a full disk may have lost the history.
fn roll_back(scene: &mut Scene) -> Result<()> {
    let dcdn = PULLED;
    advertise(scene, dcdn)?;
    let good = scene.model.dcdns[dcdn].advertisement.clone();
    advertise(scene, dcdn)?;
    scene.model.dcdns[dcdn].advertisement = good;
    scene.router.run(&["rollback", DCDNS[dcdn]]).map(drop)
}

fn change_geofeed(scene: &mut Scene) -> Result<()> {
    let before = scene.router.status()?;
    scene.model.geo = Geofeed::random(&mut scene.rng);
    scene.router.write("feed.csv", scene.model.geo.text())?;
    scene.wait_for_status("the new geofeed", |now| now["geo"] != before["geo"])
}

fn lose_geofeed(scene: &mut Scene) -> Result<()> {
    scene.router.write("feed.csv", "")?;
    if scene.rng.bool() {
        fs::remove_file(scene.router.dir().join("feed.csv"))?;
    }
    wait_for_warning(&scene.router, GEO_FAULT, true)
}

/// It must succeed on a full disk too.
fn toggle_drain(scene: &mut Scene) -> Result<()> {
    let index = pick(
        &mut scene.rng,
        scene.model.dcdns.iter().map(|it| it.drained),
    );
    let drained = &mut scene.model.dcdns[index].drained;
    *drained = !*drained;
    let command = if *drained { "drain" } else { "undrain" };
    scene.router.run(&[command, DCDNS[index]]).map(drop)
}

fn toggle_target(scene: &mut Scene) -> Result<()> {
    let index = pick(
        &mut scene.rng,
        scene.model.dcdns.iter().flat_map(|it| it.dead),
    );
    let (dcdn, number) = (index / 2, index % 2);
    let dead = &mut scene.model.dcdns[dcdn].dead[number];
    *dead = !*dead;
    let (mut peers, address) = (scene.peers.lock().unwrap(), target(dcdn, number));
    peers.dead.retain(|other| *other != address);
    peers.dead.extend(dead.then_some(address));
    Ok(())
}

/// Favours those that are out, so that most of the time there is traffic to move.
fn pick(rng: &mut fastrand::Rng, is_out: impl Iterator<Item = bool>) -> usize {
    let tickets = |(index, is_out)| vec![index; if is_out { 3 } else { 1 }];
    let urn: Vec<_> = is_out.enumerate().flat_map(tickets).collect();
    urn[rng.usize(..urn.len())]
}

fn toggle_overload(scene: &mut Scene) -> Result<()> {
    scene.model.overloaded = !scene.model.overloaded;
    scene.peers.lock().unwrap().usage = u64::from(scene.model.overloaded) * 2000;
    Ok(())
}

fn toggle_disk(scene: &mut Scene) -> Result<()> {
    match scene.disk.is_full() {
        true => scene.disk.free(),
        false => scene.disk.fill(),
    }
}

/// Whether the advertisement's file and the geofeed are other than the model's last good ones.
fn bad_files(scene: &Scene) -> [bool; 2] {
    let good = scene.model.dcdns[FILE].advertisement.text(FILE);
    [("file.json", good), ("feed.csv", scene.model.geo.text())]
        .map(|(name, good)| fs::read_to_string(scene.router.dir().join(name)).ok() != Some(good))
}

fn reload(scene: &mut Scene) -> Result<()> {
    let outcome = scene.router.reload();
    let is_refused = bad_files(scene).contains(&true);
    ensure!(outcome.is_err() == is_refused, "{outcome:?}");
    Ok(())
}

fn drain_beside_a_typo(scene: &mut Scene) -> Result<()> {
    scene.configure("zone = [{ name = 'cut off")?;
    ensure!(scene.router.reload().is_err());
    toggle_drain(scene)?;
    scene.configure("")
}

/// The new agent hears nothing from any peer or target until its answers have been compared.
fn restart(scene: &mut Scene, signal: Signal) -> Result<()> {
    wait_for_copies(scene)?;
    let peers = Arc::clone(&scene.peers);
    scene.router.end_with(signal)?;
    let _silence = peers.lock().unwrap();
    if signal != Signal::SIGTERM {
        scene.compare_xdp()?;
    }
    scene.router.start()?;
    scene.compare()
}

/// A full disk takes no new advertisement or geofeed. If the restart depends on one, the disk gets
/// room, and the router must store it without being asked.
fn wait_for_copies(scene: &Scene) -> Result<()> {
    let text = |dcdn: usize| scene.model.dcdns[dcdn].advertisement.text(dcdn);
    let ([bad_file, bad_geofeed], router) = (bad_files(scene), &scene.router);
    let are_stored = || {
        is_stored(router, "advertisements", &text(PULLED))
            && (!bad_file || is_stored(router, "advertisements", &text(FILE)))
            && (!bad_geofeed || is_stored(router, "geo", &scene.model.geo.text()))
    };
    if scene.disk.is_full() && !are_stored() {
        scene.disk.free()?;
    }
    wait_until("the copies to be stored", are_stored)
}
