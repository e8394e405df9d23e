//! A contender that is set up, and perhaps running.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use redirector_lab::dns::Client;
use redirector_lab::peers::{self, Peer, Setup};
use redirector_lab::{Bpffs, Link, Process, Router, Signal};

use super::probe::Probe;
use super::recursive;
use crate::contender::Contender;
use crate::cores;
use crate::options::Options;
use crate::policy::Policy;
use crate::port::Port;
use crate::traffic::Reflector;
use crate::workload::{Workload, ZONE};
use crate::zone::APEX;

const LONGEST_START: Duration = Duration::from_secs(120);
/// The outcomes of the loads' queries.
const REPLIES: [&str; 3] = ["answered", "static", "nxdomain"];

pub struct Server {
    contender: Contender,
    port: Port,
    kind: Kind,
}

enum Kind {
    Reflector {
        object: PathBuf,
        attached: Option<Box<Reflector>>,
    },
    Ours {
        router: Box<Router>,
        _bpffs: Bpffs,
        _dcdn: Option<Box<Router>>,
    },
    Peer(Box<Peer>),
}

/// Times from the start of the process.
pub struct Startup {
    pub first_answer: Duration,
    pub first_xdp_answer: Option<Duration>,
    /// When redirector has filled its trie too, and reports that it is ready.
    pub complete: Option<Duration>,
}

pub struct Answered {
    by_xdp: u64,
    by_userspace: u64,
    all_counters: String,
}

impl Server {
    /// Writes the contender's files.
    pub fn new(
        contender: Contender,
        workload: &Workload,
        port: &Port,
        options: &Options,
    ) -> Result<Self> {
        let listen: [SocketAddr; 2] = [(Link::SERVER_V4, 53).into(), (Link::SERVER_V6, 53).into()];
        let (netns, hosts, table) = (port.netns.as_ref(), &workload.hosts, &workload.table);
        let setup = Setup {
            netns,
            listen: &listen,
            zone: ZONE,
            hosts,
            table,
        };
        let kind = match contender {
            Contender::Reflector => Kind::Reflector {
                object: options.programs.clone(),
                attached: None,
            },
            Contender::Gdnsd if workload.is_signed => bail!("gdnsd does not sign"),
            Contender::Knot | Contender::KnotXdp if workload.is_signed => {
                let interface = contender.uses_xdp().then_some(&*port.interface);
                Kind::Peer(peers::knot_with_dnssec(&setup, interface)?.into())
            }
            Contender::Gdnsd => Kind::Peer(peers::gdnsd(&setup)?.into()),
            Contender::Knot => Kind::Peer(peers::knot(&setup)?.into()),
            Contender::KnotXdp => Kind::Peer(peers::knot_with_xdp(&setup, &port.interface)?.into()),
            Contender::Nginx => bail!("nginx answers no DNS queries"),
            _ => {
                let mut router = netns.map_or_else(Router::on_loopback, Router::in_netns)?;
                router.dns = listen.to_vec();
                router.binary = match contender {
                    Contender::OtherBuild => {
                        Some(options.against.clone().context("give --against")?)
                    }
                    _ => options.binary.clone(),
                };
                let bpffs = Bpffs::new()?;
                let pin_dir = bpffs.path().join("redirector");
                let config = contender.config(workload, &port.interface, &pin_dir);
                let zone = format!("[[zone]]\nname = {APEX:?}\nfile = \"static.zone\"\n");
                router.configure(&(config + &zone + workload.zone_keys()))?;
                for zone in [ZONE, APEX].into_iter().filter(|_| workload.is_signed) {
                    router.run(&["dnssec", "keygen", zone])?;
                }
                router.write("static.zone", workload.zone.text())?;
                router.write("world.json", workload.advertisement())?;
                if let Some(advertisement) = workload.policy.advertisement() {
                    router.write(Policy::FILE, advertisement)?;
                }
                let dcdn = (contender == Contender::Recursive)
                    .then(|| recursive::start_dcdn(&router, port, workload));
                Kind::Ours {
                    router: router.into(),
                    _bpffs: bpffs,
                    _dcdn: dcdn.transpose()?.map(Box::new),
                }
            }
        };
        if let Kind::Peer(peer) = &kind {
            peer.add_zone(APEX, &workload.zone.text())?;
        }
        Ok(Self {
            contender,
            port: port.clone(),
            kind,
        })
    }

    /// Starts it on all cores, and times it up to its first right answer. The reflector has none.
    pub fn start(&mut self, client: &Client, workload: &Workload) -> Result<Option<Startup>> {
        let (address, target) = workload.first_client();
        let mut probe = Probe::new(client, address, &target)?;
        let mut untimed = Probe::of_zone(client, workload.zone)?;
        if workload.is_signed {
            probe.signed();
            untimed.signed();
        }
        if workload.is_timed_by_zone {
            std::mem::swap(&mut probe, &mut untimed);
        }
        let uses_xdp = self.contender.uses_xdp();

        let start = Instant::now();
        self.spawn()?;
        let Some(process) = self.process()? else {
            return Ok(None);
        };
        let first_answer = probe.first_answer(|| process.ensure_running())? - start;
        let first_xdp_answer = match uses_xdp {
            true => {
                Some(probe.first_xdp_answer(process.id(), || process.ensure_running())? - start)
            }
            false => None,
        };
        let mut complete = None;
        if let Kind::Ours { router, .. } = &mut self.kind {
            // The socket appears last. `wait_ready` backs off, and would overstate the time.
            let socket = router.dir().join("state/control.sock");
            while !socket.exists() {
                ensure!(
                    start.elapsed() < LONGEST_START,
                    "the router does not finish starting"
                );
                router.process_mut()?.ensure_running()?;
                std::thread::sleep(Duration::from_millis(2));
            }
            complete = Some(start.elapsed());
            router.wait_ready()?;
        }
        if self.contender == Contender::Recursive {
            recursive::fill_cache(client, workload)?;
        }
        // Knot loads its zones one by one, while it answers.
        untimed.first_answer(|| Ok(()))?;
        Ok(Some(Startup {
            first_answer,
            first_xdp_answer,
            complete,
        }))
    }

    /// Starts it, and returns at once.
    pub fn spawn(&mut self) -> Result<()> {
        match &mut self.kind {
            Kind::Reflector { object, attached } => {
                *attached = Some(Reflector::attach(object, &self.port)?.into());
                Ok(())
            }
            Kind::Ours { router, .. } => router.spawn(),
            Kind::Peer(peer) => peer.spawn(),
        }
    }

    pub fn pin(&mut self, core: usize) -> Result<()> {
        self.port.pin(core)?;
        cores::pin(
            self.process()?
                .map(|process| process.threads())
                .unwrap_or_default(),
            core,
        )
    }

    /// Its counters, if it is ours and should answer from XDP.
    pub fn answered(&self) -> Result<Option<Answered>> {
        let Some(router) = self.router().filter(|_| self.contender.uses_xdp()) else {
            return Ok(None);
        };
        let counters = &router.status()?["counters"];
        // An older build has no XDP counters for a zone's replies.
        let count = |path: &str| {
            let counts = REPLIES.iter().filter_map(|&it| counters[path][it].as_u64());
            counts.reduce(u64::saturating_add).context("no counters")
        };
        Ok(Some(Answered {
            by_xdp: count("xdp")?,
            by_userspace: count("userspace")?,
            all_counters: counters.to_string(),
        }))
    }

    /// Fails unless XDP gave all the replies since `before`.
    pub fn prove_xdp(&self, before: Option<Answered>, replies: u64) -> Result<()> {
        let Some((before, after)) = before.zip(self.answered()?) else {
            return Ok(());
        };
        let by_xdp = after.by_xdp - before.by_xdp;
        let by_userspace = after.by_userspace - before.by_userspace;
        ensure!(
            by_xdp >= replies && by_userspace == 0,
            "XDP gave {by_xdp} of {replies} replies, and userspace {by_userspace}: {}",
            after.all_counters
        );
        Ok(())
    }

    /// The size of its BPF maps: by the kernel's account or its own, whichever is more.
    pub fn map_bytes(&self) -> Result<u64> {
        let Some(router) = self.router() else {
            bail!("only ours has maps")
        };
        let mut maps = BTreeMap::new();
        for file in fs::read_dir(format!("/proc/{}/fdinfo", router.process()?.id()))? {
            let info = fs::read_to_string(file?.path()).unwrap_or_default();
            let field = |name| {
                info.lines()
                    .find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
            };
            maps.extend(field("map_id:").zip(field("memlock:")));
        }
        let reported = router.status()?["xdp"]["map-bytes"].as_u64().unwrap_or(0);
        Ok(maps.values().sum::<u64>().max(reported))
    }

    pub fn router(&self) -> Option<&Router> {
        match &self.kind {
            Kind::Ours { router, .. } => Some(router),
            _ => None,
        }
    }

    pub fn process(&mut self) -> Result<Option<&mut Process>> {
        match &mut self.kind {
            Kind::Reflector { .. } => Ok(None),
            Kind::Ours { router, .. } => router.process_mut().map(Some),
            Kind::Peer(peer) => peer.process_mut().map(Some),
        }
    }
}

impl Drop for Server {
    /// Gives it the chance to take its XDP program off the link.
    fn drop(&mut self) {
        if self.contender.uses_xdp()
            && let Ok(Some(process)) = self.process()
        {
            let _ = process.end_with(Signal::SIGTERM);
        }
    }
}
