//! What one node is told, all do.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use redirector_lab::{
    Table,
    dns::{Client, Query},
    fleet::HOST,
    wait_for, wait_until,
};
use serde_json::json;

use crate::scene::{PULLED, PUSHED, Scene};

#[test]
fn a_push_of_the_world_to_one_node_and_a_drain_on_another_change_all() -> Result<()> {
    let scene = Scene::start(3, 3)?;
    let table = Table::synthetic(1, 243_000);
    let model = table.model();
    let client = table.routes[0].0.addr();
    let subnet = ipnet::IpNet::from(client).to_string();

    scene.push_until_acknowledged(0, &table.advertisement())?;
    assert_eq!(scene.target(0, &subnet)?, model.target(client));
    scene.converge(&subnet, model.target(client))?;
    let version = scene.fleet_status(2, |status| {
        let (nodes, version) = (
            status["nodes"].as_array()?,
            &status["dcdns"]["pushed"]["version"],
        );
        let current = |node: &&serde_json::Value| {
            node["lagging"] == json!([]) && node["dcdns"]["pushed"]["version"] == *version
        };
        (nodes.iter().filter(current).count() == 3).then(|| version.as_str().map(str::to_owned))?
    })?;
    let text = scene.nodes[1].router.run(&["status", "--fleet"])?;
    assert!(text.contains(&version) && text.contains("node2"), "{text}");

    let from_xdp = |expected: &dyn Fn(std::net::IpAddr) -> String| {
        for (number, node) in scene.nodes.iter().enumerate() {
            node.router.pause()?;
            let socket = scene.resolver(number).udp_socket()?;
            for address in table.edges(number as u64, 300) {
                let reply = Client::udp_on(&socket, &Query::new(HOST).ecs(address.into()))?;
                assert_eq!(reply.target(), Some(&*expected(address)), "{address}");
            }
            node.router.resume()?;
        }
        anyhow::Ok(())
    };
    from_xdp(&|address| model.target(address).to_owned())?;

    scene.run_until_done(1, &["drain", "pushed"])?;
    scene.converge(&subnet, Table::DEFAULT_TARGET)?;
    from_xdp(&|_| Table::DEFAULT_TARGET.to_owned())
}

#[test]
fn one_node_calls_a_peer_and_all_learn_how_that_goes() -> Result<()> {
    let scene = Scene::start(1, 3)?;
    scene.origin.lock().unwrap().callers.clear();
    scene.publish("pulled2.example");
    scene.converge(PULLED, "pulled2.example")?;
    wait_until("more calls", || {
        scene.origin.lock().unwrap().callers.len() >= 10
    })?;
    let callers = BTreeSet::from_iter(scene.origin.lock().unwrap().callers.clone());
    assert_eq!(
        callers,
        [scene.nodes[scene.holder()?].host.v4.into()].into()
    );

    scene.publish("not a name");
    for (number, node) in scene.nodes.iter().enumerate() {
        node.router.wait_for_log("dns-target.host")?;
        assert_eq!(scene.target(number, PULLED)?, "pulled2.example");
    }
    Ok(())
}

#[test]
fn a_cookie_from_one_node_is_good_on_another() -> Result<()> {
    let scene = Scene::start(1, 2)?;
    let ask = |node, cookie: &[u8]| {
        let reply = scene.resolver(node).udp(&Query::new(HOST).cookie(cookie))?;
        anyhow::Ok(reply.cookie().unwrap().to_vec())
    };
    wait_for("a shared secret", || {
        let cookie = ask(0, b"12345678")?;
        ensure!(
            cookie.len() == 24 && ask(1, &cookie)? == cookie,
            "it was renewed"
        );
        Ok(())
    })
}

#[test]
fn pushes_to_all_nodes_at_once_end_with_one_winner() -> Result<()> {
    let scene = Scene::start(3, 3)?;
    std::thread::scope(|scope| {
        let pushes = |node| {
            let scene = &scene;
            let push = move |round| scene.push_target(node, &format!("n{node}-{round}.example"));
            scope.spawn(move || (0..10).try_for_each(push))
        };
        let threads: Vec<_> = (0..3).map(pushes).collect();
        threads.into_iter().try_for_each(|it| it.join().unwrap())
    })?;
    wait_for("the nodes to agree", || {
        let targets = (0..3).map(|node| scene.target(node, PUSHED));
        let targets = targets.collect::<Result<BTreeSet<_>>>()?;
        let is_last = targets.iter().all(|it| it.ends_with("-9.example"));
        ensure!(targets.len() == 1 && is_last, "{targets:?}");
        Ok(())
    })
}

#[test]
fn weights_that_two_nodes_set_at_once_both_reach_all() -> Result<()> {
    let mut scene = Scene::start(1, 3)?;
    scene.nodes[2].router.stop()?;
    let commands: [&[&str]; 2] = [
        &["weight", "pulled", "5"],
        &["weight", "pulled", "0", "--host", HOST],
    ];
    let start = |(node, words): (usize, &&[&str])| {
        anyhow::Ok(scene.nodes[node].router.command(words)?.spawn()?)
    };
    let children: Result<Vec<_>> = commands.iter().enumerate().map(start).collect();
    for mut child in children? {
        assert!(child.wait()?.success());
    }
    let lags = |status: &serde_json::Value| {
        let nodes = status["nodes"].as_array()?.iter();
        Some(Vec::from_iter(
            nodes.map(|node| node["lagging"] != json!([])),
        ))
    };
    scene.fleet_status(0, |it| (lags(it)? == [false, false, true]).then_some(()))?;

    scene.nodes[2].router.start()?;
    scene.converge(PULLED, Table::DEFAULT_TARGET)?;
    scene.fleet_status(0, |it| (lags(it)? == [false; 3]).then_some(()))?;
    let status = scene.nodes[2].router.run(&["status"])?;
    assert!(
        status.contains(&format!("5 for all hosts, 0 for {HOST}")),
        "{status}"
    );

    scene.run_until_done(2, &["weight", "pulled", "--reset", "--host", HOST])?;
    scene.converge(PULLED, "pulled.example")
}
