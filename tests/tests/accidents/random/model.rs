//! What the router should answer, by the rules of the manual and without its code.

use redirector_lab::fci;
use serde_json::json;

use crate::site::DEFAULT;

/// By priority. Each is named after its source.
pub const DCDNS: [&str; 3] = ["file", "pulled", "pushed"];
pub const FILE: usize = 0;
pub const PULLED: usize = 1;
pub const PUSHED: usize = 2;
/// The clients are the first of the /24s of 198.18.0.0/16.
pub const BLOCKS: usize = 16;

pub struct Model {
    pub dcdns: [Dcdn; 3],
    pub geo: Geofeed,
    /// [`FILE`] has a hard limit, and telemetry.
    pub overloaded: bool,
}

#[derive(Default)]
pub struct Dcdn {
    /// The last good one.
    pub advertisement: Advertisement,
    pub drained: bool,
    /// Of its two targets.
    pub dead: [bool; 2],
}

#[derive(Clone, Default)]
pub struct Advertisement {
    /// The target that each block is listed for.
    blocks: [Option<usize>; BLOCKS],
    /// The target for the rest of the United States.
    country: Option<usize>,
    /// Its first target takes all other clients, of both families, which the guard holds.
    pub is_global: bool,
    /// Written as white space, so that each text is a new version.
    nonce: u32,
}

pub struct Geofeed {
    is_us: [bool; BLOCKS],
    nonce: u32,
}

pub fn block(number: usize) -> String {
    format!("198.18.{number}.0/24")
}

pub fn target(dcdn: usize, number: usize) -> String {
    format!("192.0.2.1{dcdn}{number}")
}

impl Model {
    /// For each block.
    pub fn answers(&self) -> Vec<String> {
        let offer = |block: usize, (index, dcdn): (usize, &Dcdn)| {
            let Advertisement {
                blocks,
                country,
                is_global,
                ..
            } = dcdn.advertisement;
            let number = blocks[block].or(country.filter(|_| self.geo.is_us[block]));
            let number = number.or(is_global.then_some(0))?;
            let is_out = dcdn.drained || dcdn.dead[number] || index == FILE && self.overloaded;
            (!is_out).then(|| target(index, number))
        };
        let answer = |block| {
            let first = self
                .dcdns
                .iter()
                .enumerate()
                .find_map(|it| offer(block, it));
            first.unwrap_or_else(|| DEFAULT.into())
        };
        (0..BLOCKS).map(answer).collect()
    }
}

impl Advertisement {
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self {
            blocks: [(); BLOCKS].map(|()| Some(rng.usize(..5)).filter(|&target| target < 2)),
            country: Some(rng.usize(..3)).filter(|&target| target < 2),
            is_global: false,
            nonce: rng.u32(..),
        }
    }

    /// Both targets are always in it, with an address that no client has, so both are checked.
    pub fn text(&self, dcdn: usize) -> String {
        let listed = |number| {
            let blocks = (0..BLOCKS).filter(|&block| self.blocks[block] == Some(number));
            let spare = format!("203.0.113.{number}/32");
            fci::redirect(&target(dcdn, number)).cidrs(blocks.map(block).chain([spare]))
        };
        let country =
            |number| fci::redirect(&target(dcdn, number)).footprint("countrycode", ["us"]);
        let limit = json!({"limit-type": "sessions", "maximum-hard": 1000});
        let limits = fci::capability("FCI.CapacityLimits", json!({ "limits": [limit] }));
        let limits = (dcdn == FILE).then_some(limits);
        let all = [listed(0), listed(1)].into_iter().chain(limits);
        let global = self.is_global.then(|| fci::redirect(&target(dcdn, 0)));
        let document = fci::advertisement(all.chain(self.country.map(country)).chain(global));
        let bits = (0..32).map(|bit| [' ', '\t'][(self.nonce >> bit & 1) as usize]);
        document + &bits.collect::<String>()
    }
}

impl Geofeed {
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self {
            is_us: [(); BLOCKS].map(|()| rng.bool()),
            nonce: rng.u32(..),
        }
    }

    pub fn text(&self) -> String {
        let line = |(number, &is_us): (usize, &bool)| {
            format!("{},{}\n", block(number), if is_us { "US" } else { "FR" })
        };
        let lines: String = self.is_us.iter().enumerate().map(line).collect();
        format!("# {}\n{lines}", self.nonce)
    }
}
