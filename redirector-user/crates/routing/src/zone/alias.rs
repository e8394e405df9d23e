//! Where a static alias leads, and the names of our own aliases for addresses.

use std::net::IpAddr;

use domain::base::iana::Rtype;
use redirector_cdni::base::name::Name;

use super::model::{Data, Found, Zones};

/// Such as `target-203-0-113-9.cdn.example`; `None` if that is too long.
pub fn alias_name(address: IpAddr, parent: &Name) -> Option<Name> {
    let label = match address {
        IpAddr::V4(address) => format!("target-{address}").replace('.', "-"),
        IpAddr::V6(address) => format!("target-{:032x}", address.to_bits()),
    };
    let wire = [&[label.len() as u8], label.as_bytes(), parent.wire()].concat();
    (wire.len() <= 255).then(|| Name::from_wire(&wire))
}

impl Zones {
    /// The name that a CNAME or a DNAME sends a client on to, from a name that is not steered.
    pub fn alias(&self, name: &Name) -> Option<Name> {
        let name = name.wire();
        let (kept, rrset) = match self.find(self.holding(name)?, name, Rtype::A) {
            Found::Node(node) => (0, node.rrset(Rtype::CNAME)?),
            Found::Redirection { owner, dname } => (name.len() - owner.wire().len(), dname),
            Found::Delegation { .. } | Found::Nothing => return None,
        };
        let target = match rrset.data.first()? {
            Data::Cname(alias) => alias.cname(),
            Data::Dname(alias) => alias.dname(),
            _ => return None,
        };
        let next = [&name[..kept], target.as_slice()].concat();
        (next.len() <= 255).then(|| Name::from_wire(&next))
    }
}
