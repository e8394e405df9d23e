//! Building queries. Nothing is checked, so that tests can break the rules.

use ipnet::IpNet;

use super::reply::Edns;
use super::{option, rtype};

/// A query of type A and class IN, without EDNS until something needs it.
#[derive(Clone, Debug)]
pub struct Query {
    id: u16,
    flags: u16,
    name: Vec<u8>,
    qtype: u16,
    class: u16,
    edns: Option<Edns>,
}

impl Query {
    /// The name keeps its letter case.
    pub fn new(name: &str) -> Self {
        let (id, name) = (fastrand::u16(..), wire_name(name));
        Self {
            id,
            flags: 0,
            name,
            qtype: rtype::A,
            class: 1,
            edns: None,
        }
    }

    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    /// The header's whole second word: [`flag`](super::flag) bits, and the opcode at bit 11.
    pub fn flags(self, flags: u16) -> Self {
        Self { flags, ..self }
    }

    pub fn qtype(self, qtype: u16) -> Self {
        Self { qtype, ..self }
    }

    pub fn class(self, class: u16) -> Self {
        Self { class, ..self }
    }

    /// EDNS with this UDP size. Other methods turn it on with 1232.
    pub fn edns(self, size: u16) -> Self {
        self.with_edns(|edns| edns.size = size)
    }

    pub fn edns_version(self, version: u8) -> Self {
        self.with_edns(|edns| edns.version = version)
    }

    pub fn edns_flags(self, flags: u16) -> Self {
        self.with_edns(|edns| edns.flags = flags)
    }

    pub fn dnssec_ok(self) -> Self {
        self.with_edns(|edns| edns.flags |= 0x8000)
    }

    /// Appends an option. They are sent in the order of the calls.
    pub fn option(self, code: u16, data: impl AsRef<[u8]>) -> Self {
        self.with_edns(|edns| edns.options.push((code, data.as_ref().to_vec())))
    }

    /// Appends a client cookie, with or without a server cookie after it.
    pub fn cookie(self, cookie: impl AsRef<[u8]>) -> Self {
        self.option(option::COOKIE, cookie)
    }

    /// Appends a client subnet given as text, such as `198.18.1.0/24`.
    #[track_caller]
    pub fn subnet(self, subnet: &str) -> Self {
        self.ecs(subnet.parse().expect("a subnet is an address and a length"))
    }

    /// Appends a well-formed client subnet. A malformed one goes through [`Query::option`].
    pub fn ecs(self, subnet: IpNet) -> Self {
        let (family, address) = match subnet.trunc() {
            IpNet::V4(subnet) => (1, subnet.addr().octets().to_vec()),
            IpNet::V6(subnet) => (2, subnet.addr().octets().to_vec()),
        };
        let length = subnet.prefix_len();
        let address = &address[..length.div_ceil(8).into()];
        self.option(option::SUBNET, [&[0, family, length, 0], address].concat())
    }

    pub fn to_wire(&self) -> Vec<u8> {
        let header = [self.id, self.flags, 1, 0, 0, self.edns.is_some().into()];
        let mut wire = words(&header);
        wire.extend(&self.name);
        wire.extend(words(&[self.qtype, self.class]));
        if let Some(edns) = &self.edns {
            let mut data = Vec::new();
            for (code, value) in &edns.options {
                data.extend(words(&[*code, value.len() as u16]));
                data.extend(value);
            }
            let length = data.len() as u16;
            wire.push(0);
            wire.extend(words(&[
                rtype::OPT,
                edns.size,
                edns.version.into(),
                edns.flags,
                length,
            ]));
            wire.extend(data);
        }
        wire
    }

    fn with_edns(mut self, change: impl FnOnce(&mut Edns)) -> Self {
        change(self.edns.get_or_insert(Edns {
            size: 1232,
            ..Edns::default()
        }));
        self
    }
}

/// A dotted name in wire form, without escapes.
pub fn wire_name(name: &str) -> Vec<u8> {
    let mut wire = Vec::new();
    for label in name.split('.').filter(|label| !label.is_empty()) {
        wire.push(label.len() as u8);
        wire.extend(label.as_bytes());
    }
    wire.push(0);
    wire
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}
