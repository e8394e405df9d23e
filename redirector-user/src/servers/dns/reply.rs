//! Writes replies in the form that XDP gives them.

use domain::base::iana::{OptRcode, OptionCode, Rcode, Rtype};
use redirector_cdni::base::{endpoint::Host, name::Name};
use redirector_common::UDP_PAYLOAD_SIZE;
use redirector_routing::{
    table::{Service, records},
    zone::{alias_name, answer::Prepared},
};

use super::{
    outcome::{Outcome, Verdict},
    query::{DO, Edns, Query, flag, word},
};
use crate::live::Snapshot;

/// Where the header counts each section's records.
pub(super) const ANSWER: usize = 6;
const AUTHORITY: usize = 8;
pub(super) const ADDITIONAL: usize = 10;

/// A steered answer.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    /// One name, or addresses.
    pub targets: &'a [Host],
    pub ttl: u32,
    /// Below it, an address of the table has an alias for the types that it lacks.
    pub alias_parent: Option<&'a Name>,
    /// The ECS scope, as a length in the 128-bit space.
    pub scope: u8,
    pub dcdn_slot: u16,
}

/// Writes the reply to a query. Each method that gives an outcome replaces what `out` held.
#[derive(Clone, Copy)]
pub struct Reply<'a> {
    pub snapshot: &'a Snapshot,
    pub query: &'a Query,
}

impl Reply<'_> {
    /// Gives the targets that suit the query's type, or else their alias, or NODATA.
    pub fn steered(self, answer: &Answer, out: &mut Vec<u8>) -> Verdict {
        self.start(flag::AA, out);
        let qtype = self.query.qtype.to_int();
        for target in answer.targets {
            if records::answers(target, qtype) {
                records::write(out, target, answer.ttl);
                count_record(out, ANSWER);
            }
        }
        if word(out, ANSWER) == 0
            && let ([Host::Address(address)], Some(parent)) = (answer.targets, answer.alias_parent)
            && let Some(alias) = alias_name(*address, parent)
        {
            records::write(out, &Host::Name(alias), answer.ttl);
            count_record(out, ANSWER);
        }
        if word(out, ANSWER) == 0
            && let Some(zone) = self.snapshot.zones.holding(self.query.name())
            && !zone.negative_soa().is_empty()
        {
            out.extend_from_slice(zone.negative_soa());
            count_record(out, AUTHORITY);
        }
        let outcome = self.finish(Outcome::Answered, 0, answer.scope, out);
        self.verdict(outcome, answer)
    }

    /// What a steered reply is counted as.
    pub fn verdict(self, outcome: Outcome, answer: &Answer) -> Verdict {
        Verdict {
            outcome,
            dcdn_slot: answer.dcdn_slot,
            host_counter: self.host_counter(answer.dcdn_slot),
        }
    }

    fn host_counter(self, dcdn_slot: u16) -> Option<u16> {
        let (
            Snapshot {
                table,
                host_counters,
                ..
            },
            name,
        ) = (self.snapshot, self.query.name());
        // An alias belongs to no host, even below a wildcard.
        if host_counters.is_empty() || table.aliases.address_of(name).is_some() {
            return None;
        }
        let (host, _) = table.host(name, Service::Dns)?;
        host_counters.get(&host.config, dcdn_slot)
    }

    /// Sends prepared records. `outcome` is for a reply that is no error.
    pub fn prepared(
        self,
        prepared: &Prepared,
        outcome: Outcome,
        scope: u8,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let authoritative = if prepared.is_authoritative {
            flag::AA
        } else {
            0
        };
        self.start(authoritative | u16::from(prepared.rcode.to_int()), out);

        let name = self.query.name();
        let is_too_long = out.len() + prepared.whole.bytes.len() > self.room();
        let essential = prepared.essential.as_ref().filter(|_| is_too_long);
        let wire = essential.unwrap_or(&prepared.whole);
        wire.append(name.len() - prepared.anchor, out);
        let mut counts = wire.counts;
        if let Some(link) = prepared.denial.and_then(|denial| denial.link(name)) {
            out.extend_from_slice(&link.bytes);
            counts[1] += link.records;
        }
        for (section, count) in counts.into_iter().enumerate() {
            set_word(out, ANSWER + 2 * section, count);
        }
        let outcome = match prepared.rcode {
            Rcode::NXDOMAIN => Outcome::NxDomain,
            Rcode::REFUSED => Outcome::Refused,
            Rcode::SERVFAIL => Outcome::ServFail,
            _ => outcome,
        };
        self.finish(outcome, 0, scope, out)
    }

    /// A reply without records.
    pub fn empty(self, outcome: Outcome, out: &mut Vec<u8>) -> Outcome {
        let (flags, rcode) = match outcome {
            Outcome::Slipped => (flag::AA | flag::TC, OptRcode::NOERROR),
            Outcome::Refused => (0, OptRcode::REFUSED),
            Outcome::FormErr => (0, OptRcode::FORMERR),
            Outcome::NotImp => (0, OptRcode::NOTIMP),
            Outcome::BadVers => (0, OptRcode::BADVERS),
            Outcome::BadCookie => (0, OptRcode::BADCOOKIE),
            Outcome::ServFail => (0, OptRcode::SERVFAIL),
            _ => (0, OptRcode::NOERROR),
        };
        self.start(flags | rcode.to_int() & flag::RCODE, out);
        self.finish(outcome, (rcode.to_int() >> 4) as u8, 0, out)
    }

    /// Writes the header and the question.
    pub(super) fn start(self, flags: u16, out: &mut Vec<u8>) {
        let question = self.query.question();
        out.clear();
        out.extend(self.query.id.to_be_bytes());
        out.extend(self.flags(flags).to_be_bytes());
        out.extend([0, u8::from(!question.is_empty()), 0, 0, 0, 0, 0, 0]);
        out.extend_from_slice(question);
    }

    /// Adds to a reply's own flags those that it takes from the query.
    pub(super) fn flags(self, own: u16) -> u16 {
        flag::QR | own | self.query.flags & (flag::OPCODE | flag::RD | flag::CD)
    }

    /// Adds the OPT record, and truncates the reply if it is then over the client's limit.
    pub(super) fn finish(
        self,
        outcome: Outcome,
        extended_rcode: u8,
        scope: u8,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let fits = out.len() <= self.room();
        if !fits {
            self.start(word(out, 2) | flag::TC, out);
        }
        if let Some(edns) = &self.query.edns {
            let edns = Edns {
                payload_size: UDP_PAYLOAD_SIZE,
                ..*edns
            };
            write_opt(&edns, self.nsid(), extended_rcode, scope, out);
        }
        if fits { outcome } else { Outcome::Truncated }
    }

    /// How long the reply may be before its OPT record.
    pub(super) fn room(self) -> usize {
        let opt = self.query.edns.as_ref().map_or(0, |edns| {
            let nsid = self.nsid().map_or(0, |nsid| 4 + nsid.len());
            let cookie = edns.cookie.map_or(0, |cookie| 4 + size_of_val(&cookie));
            let subnet = edns
                .subnet
                .map_or(0, |subnet| 8 + subnet.source_length.div_ceil(8));
            11 + nsid + cookie + usize::from(subnet)
        });
        self.query.limit() - opt
    }

    fn nsid(&self) -> Option<&str> {
        let wanted = self.query.edns.is_some_and(|edns| edns.wants_nsid);
        self.snapshot.config.dns.nsid.as_deref().filter(|_| wanted)
    }
}

/// Appends an OPT record to a message. `scope` is a length in the 128-bit space.
pub(super) fn write_opt(
    edns: &Edns,
    nsid: Option<&str>,
    extended_rcode: u8,
    scope: u8,
    out: &mut Vec<u8>,
) {
    let ttl = u32::from(extended_rcode) << 24 | if edns.dnssec_ok { DO } else { 0 };
    out.push(0);
    out.extend(Rtype::OPT.to_int().to_be_bytes());
    out.extend(edns.payload_size.to_be_bytes());
    out.extend(ttl.to_be_bytes());
    out.extend([0, 0]);
    let start = out.len();
    let mut option = |code: OptionCode, head: &[u8], rest: &[u8]| {
        out.extend(code.to_int().to_be_bytes());
        out.extend(((head.len() + rest.len()) as u16).to_be_bytes());
        out.extend_from_slice(head);
        out.extend_from_slice(rest);
    };
    if let Some(nsid) = nsid {
        option(OptionCode::NSID, nsid.as_bytes(), &[]);
    }
    if let Some(cookie) = &edns.cookie {
        option(OptionCode::COOKIE, bytemuck::bytes_of(cookie), &[]);
    }
    if let Some(subnet) = edns.subnet {
        let (family, length) = (if subnet.is_ipv4 { 1 } else { 2 }, subnet.source_length);
        let address = (subnet.address << subnet.offset()).to_be_bytes();
        let head = [0, family, length, scope.saturating_sub(subnet.offset())];
        option(
            OptionCode::CLIENT_SUBNET,
            &head,
            &address[..length.div_ceil(8).into()],
        );
    }
    let length = (out.len() - start) as u16;
    set_word(out, start - 2, length);
    count_record(out, ADDITIONAL);
}

fn count_record(message: &mut [u8], section: usize) {
    set_word(message, section, word(message, section).saturating_add(1));
}

pub(super) fn set_word(message: &mut [u8], at: usize, value: u16) {
    message[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
