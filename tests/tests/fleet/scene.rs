//! A fleet with two dCDNs: `pushed`, and `pulled` from a server that counts its callers.

use std::{
    net::IpAddr,
    ops::{Deref, DerefMut},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use redirector_lab::{
    PATIENCE,
    dns::{Client, Query},
    fci,
    fleet::{Fleet, HOST},
    peers::http::{Reply, Server},
    wait_for, wait_within,
};
use serde_json::Value;

/// A client of each dCDN.
pub const PUSHED: &str = "198.18.1.0/24";
pub const PULLED: &str = "203.0.113.0/24";
/// NATS may hold several elections after a fault, of some ten seconds each.
const RECOVERY: Duration = Duration::from_secs(PATIENCE.as_secs() * 2);

pub struct Scene {
    fleet: Fleet,
    pub origin: Arc<Mutex<Origin>>,
    _server: Server,
}

#[derive(Default)]
pub struct Origin {
    pub target: String,
    pub callers: Vec<IpAddr>,
}

pub fn offer(target: &str, prefix: &str) -> String {
    fci::advertisement([fci::redirect(target).cidrs([prefix])])
}

impl Scene {
    pub fn start(servers: usize, nodes: usize) -> Result<Self> {
        let mut scene = Self::new(Fleet::new(servers, nodes, "")?, "")?;
        scene.fleet.start()?;
        scene.converge(PULLED, "pulled.example")?;
        Ok(scene)
    }

    /// Configures the nodes, with more keys for `[fleet]`.
    pub fn new(fleet: Fleet, keys: &str) -> Result<Self> {
        let origin = Arc::new(Mutex::new(Origin::default()));
        let server = Server::start(Some(&fleet.client.netns), (fleet.client.v4, 80))?;
        let served = Arc::clone(&origin);
        server.script(move |request| {
            let mut origin = served.lock().unwrap();
            origin.callers.push(request.client.ip());
            Reply::new(offer(&origin.target, PULLED)).header("Connection: close")
        });
        fleet.configure(&format!(
            "lease = 3
             {keys}
             [[dcdn]]
             name = 'pushed'
             fci.push = true
             token-file = 'token'
             [[dcdn]]
             name = 'pulled'
             priority = 1
             fci = {{ url = 'http://{}/', interval = 0.2 }}
             insecure = true",
            fleet.client.v4
        ))?;
        let scene = Self {
            fleet,
            origin,
            _server: server,
        };
        scene.publish("pulled.example");
        Ok(scene)
    }

    /// Changes what `pulled` serves.
    pub fn publish(&self, target: &str) {
        self.origin.lock().unwrap().target = target.to_owned();
    }

    /// Pushes until a node acknowledges, as a dCDN would.
    pub fn push_target(&self, node: usize, target: &str) -> Result<()> {
        self.push_until_acknowledged(node, &offer(target, PUSHED))
    }

    pub fn push_until_acknowledged(&self, node: usize, body: &str) -> Result<()> {
        wait_within(RECOVERY, "a push to be acknowledged", || {
            let (status, text) = self.push(node, "pushed", body)?;
            ensure!(status == 200, "{text}");
            Ok(())
        })
    }

    pub fn run_until_done(&self, node: usize, arguments: &[&str]) -> Result<()> {
        let run = || self.nodes[node].router.run(arguments).map(drop);
        wait_within(RECOVERY, "a command to succeed", run)
    }

    pub fn target(&self, node: usize, subnet: &str) -> Result<String> {
        let reply = self.resolver(node).udp(&Query::new(HOST).subnet(subnet))?;
        Ok(reply.target().context("no answer")?.to_owned())
    }

    pub fn converge(&self, subnet: &str, wanted: &str) -> Result<()> {
        self.converge_on(0..self.nodes.len(), subnet, wanted)
    }

    pub fn converge_on(
        &self,
        nodes: impl IntoIterator<Item = usize>,
        subnet: &str,
        wanted: &str,
    ) -> Result<()> {
        nodes.into_iter().try_for_each(|node| {
            wait_within(RECOVERY, &format!("node{node} to give {wanted}"), || {
                let target = self.target(node, subnet)?;
                ensure!(target == wanted, "it gives {target}");
                Ok(())
            })
        })
    }

    /// Waits until a node's `status --fleet` passes a check, and returns what that gave.
    pub fn fleet_status<T>(&self, node: usize, check: impl Fn(&Value) -> Option<T>) -> Result<T> {
        wait_within(RECOVERY, "the fleet's status", || {
            let status = self.nodes[node].router.json(&["status", "--fleet"])?;
            check(&status).with_context(|| status.to_string())
        })
    }

    /// The node that follows `pulled`.
    pub fn holder(&self) -> Result<usize> {
        self.fleet_status(0, |status| {
            let holder = &status["followers"]["pulled"];
            self.nodes.iter().position(|node| *holder == node.name)
        })
    }

    /// Waits until a node has an advertisement on disk.
    pub fn wait_until_stored(&self, node: usize, dcdn: &str, target: &str) -> Result<()> {
        let dir = self.nodes[node].router.dir();
        wait_for("the record", || {
            let record =
                std::fs::read_to_string(dir.join(format!("state/advertisements/{dcdn}.record")))?;
            ensure!(record.contains(target), "{record}");
            Ok(())
        })
    }

    /// Drops a node's traffic with NATS, or lets it through again. Queries and pushes still reach it.
    pub fn cut_off(&self, node: usize, cut: bool) -> Result<()> {
        let script = match cut {
            true => {
                "nft 'table inet cut {
                    chain in { type filter hook input priority 0; tcp sport 4222 drop; }
                    chain out { type filter hook output priority 0; tcp dport 4222 drop; }
                 }'"
            }
            false => "nft delete table inet cut",
        };
        self.nodes[node].host.netns.sh(script).map(drop)
    }

    pub fn load(&self, node: usize) -> Result<Load> {
        let socket = self.resolver(node).udp_socket()?;
        let done = Arc::new(AtomicBool::new(false));
        let stop = Arc::clone(&done);
        let thread = thread::spawn(move || {
            let mut answered = 0_u64;
            while !stop.load(Relaxed) {
                let query = Query::new(HOST).id(answered as u16).subnet(PULLED);
                let reply = Client::udp_on(&socket, &query)?;
                let is_pulled = reply.target().is_some_and(|it| it.starts_with("pulled"));
                ensure!(is_pulled, "node{node} lost its advertisement: {reply:?}");
                answered += 1;
                thread::sleep(Duration::from_millis(2));
            }
            Ok(answered)
        });
        Ok(Load {
            done,
            thread: Some(thread),
        })
    }

    pub fn load_all(&self) -> Result<Vec<Load>> {
        (0..self.nodes.len()).map(|node| self.load(node)).collect()
    }
}

/// A stream of queries to one node, each sent once.
pub struct Load {
    done: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<u64>>>,
}

impl Load {
    /// Fails if any query went unanswered, or got the default.
    pub fn finish(mut self) -> Result<()> {
        self.done.store(true, Relaxed);
        let answered = self.thread.take().unwrap().join().unwrap()?;
        eprintln!("{answered} queries, none lost");
        ensure!(answered > 0, "no query was sent");
        Ok(())
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.done.store(true, Relaxed);
    }
}

impl Deref for Scene {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.fleet
    }
}

impl DerefMut for Scene {
    fn deref_mut(&mut self) -> &mut Fleet {
        &mut self.fleet
    }
}
