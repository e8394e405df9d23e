//! Target and scope, straight from their definitions.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use super::{bits, from_bits};

/// The longest matching prefix gives the target. The scope is the length of the widest prefix
/// around the address in which the target is the same. It knows nothing of private blocks.
pub struct Model {
    routes: HashMap<IpNet, String>,
    /// Where a prefix starts or has just ended. The target can change nowhere else.
    edges: BTreeSet<IpAddr>,
    default: String,
}

impl Model {
    /// Of two routes with the same prefix, the later counts.
    pub fn new(routes: impl IntoIterator<Item = (IpNet, String)>, default: &str) -> Self {
        let routes = routes
            .into_iter()
            .map(|(prefix, target)| (prefix.trunc(), target));
        let routes: HashMap<_, _> = routes.collect();
        let after =
            |prefix: &IpNet| from_bits(prefix.addr(), bits(prefix.broadcast()).wrapping_add(1));
        let edges = routes
            .keys()
            .flat_map(|prefix| [prefix.network(), after(prefix)])
            .collect();
        Self {
            routes,
            edges,
            default: default.to_owned(),
        }
    }

    pub fn target(&self, address: IpAddr) -> &str {
        around(address)
            .find_map(|prefix| self.routes.get(&prefix))
            .unwrap_or(&self.default)
    }

    /// The target and the scope.
    pub fn answer(&self, address: IpAddr) -> (&str, u8) {
        let target = self.target(address);
        let is_uniform = |prefix: &IpNet| {
            let inside = self
                .edges
                .range(prefix.network()..=prefix.broadcast())
                .copied();
            inside
                .chain([prefix.network()])
                .all(|edge| self.target(edge) == target)
        };
        let widest = around(address).take_while(is_uniform).last();
        (
            target,
            widest.expect("one address has one target").prefix_len(),
        )
    }
}

/// The prefixes that hold an address, longest first.
fn around(address: IpAddr) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(IpNet::from(address)), IpNet::supernet)
}
