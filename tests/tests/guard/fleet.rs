//! A hold, an `accept` or a `rollback` on one node counts on all.

use anyhow::{Result, ensure};
use redirector_lab::{
    dns::Query,
    fleet::{Fleet, HOST},
    peers::http::Server,
    wait_for,
};

use crate::site::{GUARDED, history, offer, wait_for_guard};

fn start(mut fleet: Fleet, keys: &str) -> Result<Fleet> {
    fleet.configure(&format!(
        "lease = 3\n[[dcdn]]\nname = 'a'\ntoken-file = 'token'\n{keys}"
    ))?;
    fleet.start()?;
    Ok(fleet)
}

fn target(fleet: &Fleet, node: usize) -> Result<String> {
    let reply = fleet
        .resolver(node)
        .udp(&Query::new(HOST).subnet("198.18.0.0/24"))?;
    Ok(reply.target().unwrap_or_default().to_owned())
}

fn converge(fleet: &Fleet, wanted: &str) -> Result<()> {
    (0..fleet.nodes.len()).try_for_each(|node| {
        wait_for(&format!("node{node} to give {wanted}"), || {
            let target = target(fleet, node)?;
            ensure!(target == wanted, "it gives {target}");
            Ok(())
        })
    })
}

#[test]
fn what_one_node_holds_another_shows_accepts_and_rolls_back() -> Result<()> {
    let fleet = start(Fleet::new(1, 2, "")?, GUARDED)?;
    let [one, other] = [0, 1].map(|node| &fleet.nodes[node].router);
    assert_eq!(fleet.push(0, "a", &offer("one.example", 100))?.0, 200);
    assert_eq!(fleet.push(1, "a", &offer("two.example", 70))?.0, 200);
    let (status, text) = fleet.push(0, "a", &offer("three.example", 40))?;
    assert!(status == 202 && text.contains("within an hour"), "{text}");
    wait_for_guard(other, "held", "to 10240")?;
    converge(&fleet, "two.example")?;
    assert_eq!(other.json(&["diff", "a"])?["offered-after"]["ipv4"], 10240);

    other.run(&["accept", "a"])?;
    other.pause()?;
    assert_eq!(target(&fleet, 1)?, "three.example");
    other.resume()?;
    converge(&fleet, "three.example")?;
    assert_eq!(history(one, 3, "origin")?, ["accept", "push", "push"]);
    assert_eq!(fleet.push(0, "a", &offer("four.example", 30))?.0, 200);

    one.run(&["rollback", "a"])?;
    assert_eq!(target(&fleet, 0)?, "three.example");
    assert_eq!(fleet.push(1, "a", &offer("four.example", 30))?.0, 202);
    converge(&fleet, "three.example")?;
    assert_eq!(fleet.push(1, "a", &offer("five.example", 40))?.0, 200);
    converge(&fleet, "five.example")?;
    for node in [one, other] {
        assert!(!node.log().contains("live although"), "{}", node.log());
        wait_for_guard(node, "rolled-back", "null")?;
    }
    Ok(())
}

#[test]
fn a_rollback_outlasts_the_loss_of_nats_and_a_new_node_that_calls_the_peer() -> Result<()> {
    let fleet = Fleet::new(1, 2, "")?;
    let peer = Server::start(Some(&fleet.client.netns), (fleet.client.v4, 80))?;
    peer.serve("/fci", offer("one.example", 100));
    let keys = format!(
        "insecure = true\nfci = {{ url = '{}', interval = 0.1 }}",
        peer.url("/fci")
    );
    let mut fleet = start(fleet, &keys)?;
    converge(&fleet, "one.example")?;
    peer.serve("/fci", offer("bad.example", 1));
    converge(&fleet, "bad.example")?;
    wait_for_guard(&fleet.nodes[1].router, "exceeded", "to 256")?;
    fleet.nodes[0].router.run(&["rollback", "a"])?;
    converge(&fleet, "one.example")?;

    fleet.nodes[1].router.kill()?;
    std::fs::remove_dir_all(fleet.nodes[1].router.dir().join("state"))?;
    fleet.servers[0].kill()?;
    std::fs::remove_dir_all(fleet.servers[0].dir().join("store"))?;
    fleet.nodes[0].wait_until_connected(false)?;
    fleet.servers[0].start()?;
    fleet.nodes[0].wait_until_connected(true)?;
    peer.next_requests("/fci", 3)?;
    fleet.nodes[1].router.start()?;
    wait_for_guard(&fleet.nodes[1].router, "rolled-back", "\"")?;
    fleet.nodes[0].router.kill()?;
    fleet.nodes[1]
        .router
        .wait_for_log("this node follows it now")?;
    peer.next_requests("/fci", 3)?;
    assert_eq!(target(&fleet, 1)?, "one.example");

    peer.serve("/fci", offer("two.example", 100));
    fleet.nodes[0].router.start()?;
    converge(&fleet, "two.example")
}
