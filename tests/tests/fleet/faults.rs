//! Nodes and servers die and networks part, under queries that must all be answered.

use anyhow::Result;
use redirector_lab::{Table, fleet::Nats};
use serde_json::json;

use crate::scene::{Load, PULLED, PUSHED, Scene, offer};

fn all_but(node: usize) -> [usize; 2] {
    [(node + 1) % 3, (node + 2) % 3]
}

fn assert_refuses_writes(scene: &Scene, node: usize) -> Result<()> {
    scene.nodes[node].wait_until_connected(false)?;
    let (status, text) = scene.push(node, "pushed", &offer("refused.example", PUSHED))?;
    assert!(status == 503 && text.contains("NATS"), "{text}");
    let drain = scene.nodes[node].router.try_run(&["drain", "pulled"])?;
    let text = String::from_utf8(drain.stderr)?;
    assert!(!drain.status.success() && text.contains("NATS"), "{text}");
    Ok(())
}

#[test]
fn another_node_takes_over_from_a_holder_that_is_killed() -> Result<()> {
    let mut scene = Scene::start(3, 3)?;
    let holder = scene.holder()?;
    let others = all_but(holder);
    let loads = [scene.load(others[0])?, scene.load(others[1])?];

    scene.push_target(holder, "last-words.example")?;
    scene.nodes[holder].router.kill()?;
    scene.publish("pulled2.example");
    scene.converge_on(others, PULLED, "pulled2.example")?;
    scene.converge_on(others, PUSHED, "last-words.example")?;

    scene.nodes[holder].router.start()?;
    scene.converge(PULLED, "pulled2.example")?;
    scene.converge(PUSHED, "last-words.example")?;
    loads.into_iter().try_for_each(Load::finish)
}

#[test]
fn a_holder_that_cannot_reach_the_peer_makes_way() -> Result<()> {
    let scene = Scene::start(1, 3)?;
    scene.nodes[scene.holder()?]
        .host
        .netns
        .sh("nft 'table inet peer {
            chain out { type filter hook output priority 0; tcp dport 80 reject with tcp reset; }
         }'")?;
    scene.publish("pulled2.example");
    scene.converge(PULLED, "pulled2.example")
}

#[test]
fn a_holder_that_wakes_cannot_undo_what_came_since() -> Result<()> {
    let scene = Scene::start(1, 3)?;
    let holder = scene.holder()?;
    let others = all_but(holder);
    let loads = scene.load_all()?;

    // It is stopped with an old document on its way to it.
    let mut origin = scene.origin.lock().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(500));
    scene.nodes[holder].router.pause()?;
    (origin.target, origin.callers) = ("pulled-stale.example".into(), Vec::new());
    drop(origin);
    let called = || !scene.origin.lock().unwrap().callers.is_empty();
    redirector_lab::wait_until("the old document to be sent", called)?;
    scene.publish("pulled2.example");
    scene.converge_on(others, PULLED, "pulled2.example")?;

    let changes = |node: usize| scene.nodes[node].router.log().matches("is live").count();
    scene.wait_until_stored(others[0], "pulled", "pulled2.example")?;
    let before = changes(others[0]);
    scene.nodes[holder].router.resume()?;
    scene.nodes[holder].router.wait_for_log("lease ended")?;
    scene.converge(PULLED, "pulled2.example")?;
    assert_eq!(changes(others[0]), before);
    loads.into_iter().try_for_each(Load::finish)
}

#[test]
fn the_fleet_outlives_one_server_and_then_all() -> Result<()> {
    let mut scene = Scene::start(3, 3)?;
    let mut loads = scene.load_all()?;
    scene.push_target(0, "one.example")?;

    // The server that a node is connected to, so that at least one must move.
    let name = scene.nodes[1].router.status()?["fleet"]["server"].clone();
    let first = scene.servers.iter().position(|it| name == it.host.port);
    scene.servers[first.unwrap_or(0)].kill()?;
    scene.converge(PUSHED, "one.example")?;
    scene.push_target(1, "two.example")?;
    scene.publish("pulled2.example");
    scene.converge(PUSHED, "two.example")?;
    scene.converge(PULLED, "pulled2.example")?;

    scene.wait_until_stored(2, "pulled", "pulled2.example")?;
    scene.wait_until_stored(2, "pushed", "two.example")?;
    scene.cut_off(2, true)?;
    scene.push_target(0, "three.example")?;
    scene.servers.iter_mut().try_for_each(Nats::kill)?;
    scene.cut_off(2, false)?;
    assert_refuses_writes(&scene, 0)?;

    loads.remove(2).finish()?;
    scene.nodes[2].router.stop()?;
    scene.nodes[2].router.start()?;
    loads.push(scene.load(2)?);
    assert_eq!(scene.target(2, PUSHED)?, "two.example");

    scene.publish("pulled3.example");
    scene.servers.iter_mut().try_for_each(Nats::start)?;
    scene.converge(PUSHED, "three.example")?;
    scene.converge(PULLED, "pulled3.example")?;
    loads.into_iter().try_for_each(Load::finish)
}

#[test]
fn a_node_that_is_cut_off_serves_on_and_catches_up() -> Result<()> {
    let scene = Scene::start(3, 3)?;
    let loads = scene.load_all()?;
    scene.push_target(0, "one.example")?;
    scene.converge(PUSHED, "one.example")?;
    let holder = scene.holder()?;
    let others = all_but(holder);

    scene.cut_off(holder, true)?;
    assert_refuses_writes(&scene, holder)?;
    scene.push_target(others[0], "two.example")?;
    scene.publish("pulled2.example");
    scene.converge_on(others, PULLED, "pulled2.example")?;
    scene.run_until_done(others[1], &["drain", "pushed"])?;
    scene.fleet_status(others[0], |status| {
        let node = &status["nodes"][holder];
        (node["silent"] == true && node["lagging"] == json!(["pulled", "pushed"])).then_some(())
    })?;
    assert_eq!(scene.target(holder, PUSHED)?, "one.example");

    scene.cut_off(holder, false)?;
    scene.converge(PULLED, "pulled2.example")?;
    scene.converge(PUSHED, Table::DEFAULT_TARGET)?;
    scene.run_until_done(holder, &["undrain", "pushed"])?;
    scene.converge(PUSHED, "two.example")?;
    loads.into_iter().try_for_each(Load::finish)
}

#[test]
fn the_nodes_put_back_what_nats_has_lost() -> Result<()> {
    let mut scene = Scene::start(1, 3)?;
    scene.push_target(0, "old.example")?;
    scene.wait_until_stored(1, "pushed", "old.example")?;
    scene.nodes[1].router.stop()?;
    scene.push_target(0, "new.example")?;
    scene.run_until_done(0, &["drain", "pulled"])?;
    scene.wait_until_stored(0, "pushed", "new.example")?;

    scene.nodes[0].router.stop()?;
    scene.nodes[2].router.stop()?;
    scene.servers[0].kill()?;
    std::fs::remove_dir_all(scene.servers[0].dir().join("store"))?;
    std::fs::remove_dir_all(scene.nodes[2].router.dir().join("state"))?;
    scene.servers[0].start()?;

    // The node that is behind comes first.
    scene.nodes[1].router.start()?;
    scene.nodes[2].router.start()?;
    scene.converge_on([2], PUSHED, "old.example")?;
    scene.converge_on([2], PULLED, "pulled.example")?;
    scene.nodes[0].router.start()?;
    assert_eq!(scene.target(0, PUSHED)?, "new.example");
    scene.converge(PUSHED, "new.example")?;
    scene.converge(PULLED, Table::DEFAULT_TARGET)
}
