//! A prepared reply's block, and the NSEC records that may have to end it.

use bytemuck::{Zeroable, bytes_of, cast_slice};
use domain::base::iana::Rcode;
use redirector_common::{
    UDP_PAYLOAD_SIZE,
    image::Answer,
    outcome::Outcome,
    zone::{self, Gap, Gaps, Label, MAX_POINTERS},
};
use redirector_routing::zone::{
    Link,
    answer::{Denial, Prepared, Wire},
};

use super::{encode::describe, heap::Heap};

const QR: u16 = 0x8000;
const AA: u16 = 0x0400;

/// What a reply's block holds besides its records.
#[derive(Clone, Copy)]
pub struct Head {
    header: zone::Prepared,
    /// The block for a query with DO.
    pub signed: u32,
}

impl Head {
    pub fn of(prepared: &Prepared) -> Self {
        let aa = if prepared.is_authoritative { AA } else { 0 };
        let header = zone::Prepared {
            flags: (QR | aa | u16::from(prepared.rcode.to_int())).to_be(),
            outcome: match prepared.rcode {
                Rcode::NXDOMAIN => Outcome::NxDomain,
                Rcode::REFUSED => Outcome::Refused,
                Rcode::SERVFAIL => Outcome::ServFail,
                _ => Outcome::Static,
            } as u16,
            anchor: prepared.anchor as u16,
            ..Zeroable::zeroed()
        };
        Self { header, signed: 0 }
    }

    pub fn steered(mut self) -> Self {
        if self.header.outcome == Outcome::Static as u16 {
            self.header.outcome = Outcome::Answered as u16;
        }
        self
    }

    /// For a reply with signatures, from the zone at this position, to a name like `qname`.
    pub fn of_signed(heap: &mut Heap, prepared: &Prepared, zone: usize, qname: &[u8]) -> Self {
        let mut head = Self::of(prepared);
        head.header.zone = zone as u32;
        if let Some(denial) = prepared.denial {
            (head.header.gaps, head.header.included) = store_gaps(heap, denial, qname);
        }
        head
    }

    /// Gives 0 if XDP cannot send it.
    pub fn store(self, heap: &mut Heap, prepared: &Prepared) -> u32 {
        let essential = (prepared.essential.as_ref()).map_or(0, |it| self.store_wire(heap, it, 0));
        self.store_wire(heap, &prepared.whole, essential)
    }

    fn store_wire(self, heap: &mut Heap, wire: &Wire, otherwise: u32) -> u32 {
        // Of records that no client takes, the length alone is enough to truncate the reply.
        let fits = wire.bytes.len() <= UDP_PAYLOAD_SIZE.into();
        let (records, pointers) = match fits {
            true => (&wire.bytes[..], &wire.pointers[..]),
            false => (&[][..], &[][..]),
        };
        if pointers.len() > MAX_POINTERS as usize {
            return 0;
        }
        let [answers, authority, additional] = wire.counts;
        let header = zone::Prepared {
            additional,
            pointers: pointers.len() as u16,
            pointer_weight: pointers.iter().map(|at| 1 << (at % 2 * 8)).sum(),
            ..self.header
        };
        let answer = Answer {
            length: if fits {
                records.len() as u16
            } else {
                UDP_PAYLOAD_SIZE
            },
            otherwise,
            signed: self.signed,
            ..describe(records, [answers, authority])
        };
        let mut bytes = [bytes_of(&header), bytes_of(&answer), records].concat();
        bytes.resize(bytes.len().next_multiple_of(2), 0);
        bytes.extend(pointers.iter().flat_map(|&at| (at as u16).to_le_bytes()));
        heap.store(&bytes)
    }
}

/// Gives their block, and that of the link which is included.
fn store_gaps(heap: &mut Heap, denial: Denial, qname: &[u8]) -> (u32, u32) {
    let gaps = (denial.chain).gaps(&qname[qname.len() - denial.encloser..]);
    if gaps.len() == 1 && denial.link(qname).is_none() {
        return (0, 0);
    }
    let header = Gaps {
        count: gaps.len() as u32,
        encloser: denial.encloser as u32,
    };
    let gap = |(text, link)| {
        let label = label(text);
        Gap {
            start: label[0],
            label: heap.store(bytes_of(&label)),
            link: store_link(heap, link),
        }
    };
    let gaps: Vec<_> = gaps.into_iter().map(gap).collect();
    (
        heap.store(&[bytes_of(&header), cast_slice(&gaps)].concat()),
        denial.included.map_or(0, |link| store_link(heap, link)),
    )
}

fn store_link(heap: &mut Heap, link: &Link) -> u32 {
    let answer = describe(&link.bytes, [0, link.records]);
    heap.store(&[bytes_of(&answer), &link.bytes].concat())
}

fn label(text: &[u8]) -> Label {
    let mut bytes = [0; size_of::<Label>()];
    bytes[..text.len()].copy_from_slice(text);
    // XDP takes no name with a zero byte, so the label only has to sort after its own start.
    bytes[size_of::<Label>() - 1] = u8::from(text.ends_with(&[0]));
    bytemuck::cast::<_, Label>(bytes).map(u64::from_be)
}
