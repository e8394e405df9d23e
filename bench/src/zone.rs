//! The zone of static records. It is not the hosts' zone, where Knot has a wildcard for them all.

use std::fmt::Write;
use std::net::Ipv4Addr;

use fastrand::Rng;
use redirector_lab::peers::zone_head;

pub const APEX: &str = "static.example";
/// The first label of a name, whether it exists or not.
pub type Label = [u8; 8];

/// Its SOA and NS records, and names with one address each.
#[derive(Clone, Copy)]
pub struct Zone {
    pub records: u32,
}

impl Zone {
    pub fn text(self) -> String {
        let mut text = zone_head(APEX);
        for number in 0..self.names() {
            let _ = writeln!(text, "{} A {}", label(number), address(number));
        }
        text
    }

    /// The last name of the file, and its address.
    pub fn last(self) -> (String, Ipv4Addr) {
        let number = self.names() - 1;
        (format!("{}.{APEX}", label(number)), address(number))
    }

    pub fn present_label(self, rng: &mut Rng) -> Label {
        let label = label(rng.u32(..self.names()));
        std::array::from_fn(|index| label.as_bytes()[index])
    }

    /// One that does not exist, and sorts among those that do, so that its proof varies.
    pub fn label_between(self, rng: &mut Rng) -> Label {
        let mut label = self.present_label(rng);
        label[label.len() - 1] = rng.lowercase() as u8;
        label
    }

    fn names(self) -> u32 {
        self.records - 2
    }
}

/// As long as those that exist, so that no server can tell by the length. They end in a digit.
pub fn missing_label(rng: &mut Rng) -> Label {
    std::array::from_fn(|_| rng.lowercase() as u8)
}

/// The address of a name, if it is of the kind that exists.
pub fn address_of(name: &str) -> Option<Ipv4Addr> {
    let number = name
        .strip_suffix(APEX)?
        .strip_suffix('.')?
        .strip_prefix('h')?;
    number.parse().ok().map(address)
}

fn label(number: u32) -> String {
    format!("h{number:07}")
}

fn address(number: u32) -> Ipv4Addr {
    (10 << 24 | number).into()
}
