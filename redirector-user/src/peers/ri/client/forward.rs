//! Forwards a DNS query under a dCDN's distinguished domain: the proxy protocol's cases 1 and 2.

use std::{error::Error, net::SocketAddr, sync::Arc, time::Duration};

use domain::{
    base::{
        Message, MessageBuilder, Name as DomainName, ToName,
        iana::{Rcode, Rtype},
    },
    rdata::AllRecordData,
};
use redirector_cdni::base::{
    endpoint::Host,
    name::Name,
    prefix::{Prefix, from_bits},
};
use redirector_common::UDP_PAYLOAD_SIZE;
use redirector_routing::table::records;

use crate::{
    peers::ri::model::{Answer, Asker, Failure, Refusal, Reply, code},
    transport::dns::{Exchange, random_id},
};

const RETRANSMIT: Duration = Duration::from_millis(200);
/// The TTL is passed on unchanged, so the time in our cache adds to it.
const MAX_REUSE: u32 = 30;

pub async fn query(
    server: SocketAddr,
    (name, domain): (&Name, &Name),
    qtype: u16,
    asker: Asker,
) -> Result<Reply, Failure> {
    let Ok(qname) = format!("{name}.{domain}").parse::<Name>() else {
        let reason = "the name is too long to go under the dCDN's domain";
        return Ok(Refusal::new(code::BAD_REQUEST, reason).into());
    };
    // No more of the address than RFC 7871 §11.1 advises.
    let advised = Prefix::around(
        from_bits(asker.client()),
        if asker.is_ipv4() { 24 } else { 56 },
    );
    let subnet = Prefix::new(
        asker.client(),
        advised.length().min(asker.prefix().length()),
    );
    let unreachable = |cause: &dyn Error| Failure::Unreachable {
        cause: format!("cannot ask {server}: {cause}"),
        retry_after: None,
    };
    let query = write(&qname, qtype, subnet).map_err(|cause| unreachable(&*cause))?;
    let response =
        (exchange(server, query.as_slice()).await).map_err(|cause| unreachable(&*cause))?;
    read(&response, &qname, qtype, subnet).map_err(|cause| Failure::Invalid(cause.to_string()))
}

fn write(qname: &Name, qtype: u16, subnet: Prefix) -> Result<Message<Vec<u8>>, Box<dyn Error>> {
    let mut message = MessageBuilder::new_vec().question();
    message
        .header_mut()
        .set_id(u16::from_ne_bytes(random_id()?));
    message.push((
        DomainName::from_slice(qname.wire())?,
        Rtype::from_int(qtype),
    ))?;
    let mut message = message.additional();
    message.opt(|opt| {
        opt.set_udp_payload_size(UDP_PAYLOAD_SIZE);
        opt.client_subnet(subnet.family_length(), 0, from_bits(subnet.first()))
    })?;
    Ok(message.into_message())
}

async fn exchange(
    server: SocketAddr,
    request: &[u8],
) -> Result<Message<Vec<u8>>, Box<dyn Error + Send + Sync>> {
    let exchange = Exchange {
        server,
        request,
        may_loop: false,
    };
    let by_udp = Message::from_octets(exchange.by_udp(Some(RETRANSMIT)).await?)?;
    if !by_udp.header().tc() {
        return Ok(by_udp);
    }
    Ok(Message::from_octets(exchange.by_tcp().await?)?)
}

pub fn read(
    response: &Message<Vec<u8>>,
    qname: &Name,
    qtype: u16,
    subnet: Prefix,
) -> Result<Reply, Box<dyn Error>> {
    let (mut targets, mut ttl) = (Vec::new(), u32::MAX);
    for record in response.answer()?.limit_to_in::<AllRecordData<_, _>>() {
        let record = record?;
        // What it says of other names is not for us to repeat.
        if Name::from_wire(record.owner().to_vec().as_slice()) != *qname {
            continue;
        }
        targets.push(match record.data() {
            AllRecordData::A(a) => Host::Address(a.addr().into()),
            AllRecordData::Aaaa(aaaa) => Host::Address(aaaa.addr().to_canonical()),
            AllRecordData::Cname(cname) => cname.cname().to_string().parse().map(Host::Name)?,
            _ => continue,
        });
        ttl = ttl.min(record.ttl().as_secs());
    }
    if let Some(alias) = targets.iter().find(|it| matches!(it, Host::Name(_))) {
        targets = vec![alias.clone()];
    }
    match (response.header().rcode(), targets.is_empty()) {
        (Rcode::NOERROR, false) => {}
        // It has addresses of the other family only.
        (Rcode::NOERROR, true) if qtype == records::AAAA && response.header().aa() => {
            let soa = response.authority()?.next().transpose()?;
            ttl = soa.map_or(0, |soa| soa.ttl().as_secs());
        }
        (rcode @ (Rcode::NOERROR | Rcode::NXDOMAIN | Rcode::REFUSED), _) => {
            let reason = format!("{rcode} without an answer");
            return Ok(Refusal::new(code::NO_METADATA, reason).into());
        }
        (rcode, _) => return Err(format!("its rcode is {rcode}").into()),
    }
    // RFC 7871 §7.3: without the option, the answer is for everyone.
    let scope = match response.opt().and_then(|opt| opt.opt().client_subnet()) {
        Some(echo) if Prefix::around(echo.addr(), echo.source_prefix_len()) != subnet => {
            return Err("it is for another subnet".into());
        }
        Some(echo) => echo.scope_prefix_len().min(subnet.family_length()),
        None => 0,
    };
    Ok(Reply {
        outcome: Ok(Arc::new(Answer::Dns { targets, ttl })),
        scope: vec![Prefix::around(from_bits(subnet.first()), scope)],
        fresh_for: Duration::from_secs(ttl.min(MAX_REUSE).into()),
    })
}
