//! Answers a primary's NOTIFY (RFC 1996).

use domain::{
    base::{
        Message, MessageBuilder, ToName,
        iana::{Class, Opcode, Rcode, Rtype},
    },
    rdata::tsig::Time48,
    tsig::ServerTransaction,
};
use redirector_cdni::base::name::Name;
use redirector_common::UDP_PAYLOAD_SIZE;

use super::{outcome::Outcome, query::Request};
use crate::inputs::transfers::Transfers;

/// Writes the reply, if this is a NOTIFY for a zone that has a primary.
///
/// It is only a hint to ask, so one that is not signed counts too, as BIND sends it by default.
pub fn answer(transfers: &Transfers, request: &Request, out: &mut Vec<u8>) -> Option<Outcome> {
    let message = Message::from_octets(request.message).ok();
    let message = message.filter(|it| it.header().opcode() == Opcode::NOTIFY)?;
    let question = message.sole_question().ok();
    let question = question.filter(|it| (it.qtype(), it.qclass()) == (Rtype::SOA, Class::IN))?;
    let follower =
        transfers.follower(Name::from_wire(question.qname().to_vec().as_slice()).wire())?;

    let is_primary = follower.has_primary_at(request.source.to_canonical());
    let mut message = Message::from_octets(request.message.to_vec()).ok()?;
    let signed = match follower.key().filter(|_| is_primary) {
        Some(key) => ServerTransaction::request(&key, &mut message, Time48::now()),
        None => Ok(None),
    };
    let signed = match signed {
        Ok(signed) => signed,
        Err(fault) => {
            *out = fault
                .build_message(&message, MessageBuilder::new_vec())
                .ok()?
                .finish();
            return Some(Outcome::Refused);
        }
    };
    let (rcode, outcome) = if is_primary {
        follower.wake();
        (Rcode::NOERROR, Outcome::Notify)
    } else {
        (Rcode::REFUSED, Outcome::Refused)
    };
    let reply = MessageBuilder::new_vec().start_answer(&message, rcode);
    let mut reply = reply.ok()?.additional();
    reply.header_mut().set_aa(is_primary);
    if message.opt().is_some() {
        let opt = reply.opt(|opt| {
            opt.set_udp_payload_size(UDP_PAYLOAD_SIZE);
            Ok(())
        });
        opt.ok()?;
    }
    if let Some(signed) = signed {
        signed.answer(&mut reply, Time48::now()).ok()?;
    }
    *out = reply.finish();
    Some(outcome)
}
