//! Runs frames through the XDP program in the kernel, and holds it to what userspace would do.
//!
//! The program is loaded but attached to nothing, so every reply here is XDP's own.

#[cfg(test)]
mod cache;
pub mod frame;
#[cfg(test)]
mod policies;
#[cfg(test)]
mod query;
#[cfg(test)]
mod signed;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod zones;

use std::sync::Arc;

use redirector_common::{cookie::Secrets, outcome::Outcome};
use redirector_datapath::{
    FastPath,
    devices::{Device, Devices, Protocol, Vlan},
};
use redirector_routing::{compiler::testing::World, table::SHARES};

use self::frame::Datagram;
use crate::{
    live::{Draft, Snapshot},
    servers::dns::{self, Request, Transport},
};

const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const XDP_TX: u32 = 3;

pub const SECRETS: Secrets = Secrets {
    signing: [1, 2],
    also_accepted: [3, 4],
};
/// One for each way of looking up, with and without the features that change a reply.
pub const SETTINGS: [&str; 4] = [
    "",
    "xdp.lookup = 'trie'\ndns.nsid = 'odd'",
    "xdp.index-budget = 1500\ndns.cookies = {}\ndns.deny = ['198.128.0.0/12', '2001:db8:8000::/33']",
    "dns.cookies = {}\ndns.nsid = 'an even length'\ndns.rate-limit = { per-second = 100000000 }",
];

pub struct Bench {
    pub fast_path: FastPath,
    pub snapshot: Snapshot,
    /// The addresses around which answers change.
    #[cfg_attr(not(test), expect(dead_code, reason = "a fuzzer finds its own"))]
    pub edges: Vec<u128>,
}

impl Bench {
    pub fn random(seed: u64) -> Self {
        Self::new(Self::world(
            seed,
            0,
            SETTINGS[seed as usize % SETTINGS.len()],
        ))
    }

    pub fn world(seed: u64, version: u64, settings: &str) -> World {
        World::random(
            seed,
            version,
            true,
            &format!("xdp.interfaces = ['absent0']\nxdp.pin-dir = 'no-pins'\n{settings}"),
        )
    }

    pub fn new(world: World) -> Self {
        Self::on(world, |_| ())
    }

    /// On a NIC with VLANs, which `change` may alter.
    pub fn on(world: World, change: impl FnOnce(&mut Device)) -> Self {
        let (edges, snapshot, fast_path) = (world.edges(), compile(world), FastPath::default());
        fast_path
            .start_on(devices(change), snapshot.plan())
            .unwrap();
        assert!(
            fast_path.report().image_bytes > 0,
            "{:?}",
            fast_path.report().interfaces
        );
        Self {
            fast_path,
            snapshot,
            edges,
        }
    }

    #[cfg(test)]
    pub fn change(&mut self, world: World) -> anyhow::Result<()> {
        let (edges, snapshot) = (world.edges(), compile(world));
        self.fast_path.apply(snapshot.plan())?;
        (self.edges, self.snapshot) = (edges, snapshot);
        Ok(())
    }

    /// Gives the verdict, the frame afterwards, and the one outcome that was counted, if any.
    pub fn run(&self, frame: &[u8]) -> (u32, Vec<u8>, Option<Outcome>) {
        let before = self.fast_path.counts();
        let (verdict, output) = self.fast_path.test_run(frame);
        let after = self.fast_path.counts();
        let counted: Vec<_> = Outcome::ALL
            .iter()
            .filter(|&&it| after.outcome(it) != before.outcome(it))
            .collect();
        assert!(
            counted.len() <= 1
                && counted
                    .iter()
                    .all(|&&it| after.outcome(it) == before.outcome(it) + 1)
        );
        (verdict, output, counted.first().copied().copied())
    }

    /// Panics unless the frame is passed up unchanged, or treated as userspace treats its message.
    pub fn check(&self, frame: &[u8]) -> Option<Outcome> {
        // The kernel takes nothing shorter than an Ethernet header, or much longer than a page.
        if !(14..=3000).contains(&frame.len()) {
            return None;
        }
        let started = now();
        let (verdict, output, outcome) = self.run(frame);
        let case = || format!("{outcome:?} for {}", hex::encode(frame));
        if outcome.is_none_or(Outcome::is_passed_up) {
            assert!(verdict == XDP_PASS && output == frame, "{}", case());
            return outcome;
        }
        let query = Datagram::parse(frame).unwrap_or_else(|| panic!("{}", case()));
        let mut replies = self.userspace_replies(&query, started);
        if outcome.is_some_and(Outcome::is_reply) {
            let is_right = replies.any(|reply| query.reply(&reply).to_frame() == output);
            assert!(
                verdict == XDP_TX && is_right,
                "{} gave {}",
                case(),
                hex::encode(&output)
            );
        } else {
            assert!(
                verdict == XDP_DROP && replies.all(|reply| reply.is_empty()),
                "{}",
                case()
            );
        }
        outcome
    }

    /// What userspace can reply, for any draw and any time at which XDP may have read its clock.
    fn userspace_replies(&self, query: &Datagram, started: u32) -> impl Iterator<Item = Vec<u8>> {
        // No share in these tables is smaller than the step.
        let draws = (0..SHARES).step_by(SHARES as usize / 8);
        let chances = (started - 1..=now())
            .rev()
            .flat_map(move |now| draws.clone().map(move |random| (now, random)));
        chances.map(|(now, random)| {
            let (message, source) = (&query.message[..], query.source.ip());
            let mut reply = Vec::new();
            dns::respond(
                &self.snapshot,
                &Request {
                    message,
                    source,
                    transport: Transport::Udp,
                    now,
                    random,
                },
                &mut reply,
            );
            reply
        })
    }
}

/// The kernel says that each frame of a trial came in on interface 1.
fn devices(change: impl FnOnce(&mut Device)) -> Devices {
    let mut nic = Device {
        index: 1,
        name: "absent0".into(),
        is_up: true,
        mac: Some([2, 0, 0, 0, 0, 0x53]),
        mtu: 1500,
        has_native_xdp_program: true,
        ..Device::default()
    };
    let vlans = [
        (2, 1, Protocol::Customer, 7),
        (3, 1, Protocol::Service, 1),
        (4, 3, Protocol::Customer, 2),
    ];
    let vlans = vlans.map(|(index, lower, protocol, id)| Device {
        index,
        name: format!("vlan{index}"),
        kind: Some("vlan".into()),
        lower: Some(lower),
        vlan: Some(Vlan { protocol, id }),
        ..nic.clone()
    });
    change(&mut nic);
    vlans.into_iter().chain([nic]).collect()
}

fn compile(World { config, inputs, .. }: World) -> Snapshot {
    let cookie_secrets = config.dns.cookies.is_some().then_some(SECRETS);
    let zones = Arc::new(redirector_routing::zone::Zones::load(&config).unwrap());
    Snapshot::first(Draft {
        config: Arc::new(config),
        zones,
        inputs,
        cookie_secrets,
    })
    .unwrap()
}

pub fn now() -> u32 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32
}
