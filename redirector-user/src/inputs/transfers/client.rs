//! Asks a primary for its serial and its zone, over TCP and with TSIG (RFC 5936, RFC 8945).

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use domain::{
    base::{
        Message, MessageBuilder, ParsedName, Serial,
        iana::{Rcode, Rtype},
    },
    rdata::{Soa, tsig::Time48},
    tsig::{ClientSequence, Key},
};
use redirector_cdni::base::name::Name;
use redirector_routing::zone::{Receiver, Transfer, wire_name};
use tokio::{net::TcpStream, time::timeout};

use crate::transport::dns::{Exchange, random_id, read_message};

/// For the connection with the first message, and for each later one.
const SILENCE: Duration = Duration::from_secs(30);
const WHOLE_TRANSFER: Duration = Duration::from_secs(30 * 60);

#[derive(Clone)]
pub struct Client {
    pub primary: SocketAddr,
    pub apex: Name,
    pub key: Option<Arc<Key>>,
    /// See [`Exchange`].
    pub may_loop: bool,
}

/// The messages that answer one query.
struct Replies {
    stream: TcpStream,
    id: u16,
    signatures: Option<ClientSequence<Arc<Key>>>,
}

impl Client {
    pub async fn serial(&self) -> Result<Serial> {
        let (_, message) = self.ask(Rtype::SOA).await?;
        let mut records = message.answer()?.limit_to::<Soa<ParsedName<_>>>();
        let soa = records.next().transpose()?;
        let soa = soa.filter(|soa| message.header().aa() && *soa.owner() == wire_name(&self.apex));
        let soa = soa.context("it is not authoritative for the zone")?;
        Ok(soa.data().serial())
    }

    pub async fn transfer(&self, room: usize) -> Result<Transfer> {
        let receive = async {
            let mut receiver = Receiver::new(&self.apex, room);
            let (mut replies, first) = self.ask(Rtype::AXFR).await?;
            receiver.take(first.as_slice())?;
            while !receiver.is_whole() {
                let next = within(SILENCE, read_message(&mut replies.stream)).await?;
                let next = replies.verify(next.context("it was cut off")?)?;
                receiver.take(next.as_slice())?;
            }
            let is_signed = replies.signatures.is_none_or(|it| it.done().is_ok());
            ensure!(is_signed, "its last message is not signed");
            anyhow::Ok(receiver)
        };
        let receiver = within(WHOLE_TRANSFER, receive).await??;
        tokio::task::spawn_blocking(|| receiver.finish()).await?
    }

    async fn ask(&self, qtype: Rtype) -> Result<(Replies, Message<Vec<u8>>)> {
        let (mut request, id) = (
            MessageBuilder::new_vec().question(),
            u16::from_be_bytes(random_id()?),
        );
        request.header_mut().set_id(id);
        request.push((wire_name(&self.apex), qtype))?;
        let mut request = request.additional();
        let sign = |key| ClientSequence::request(key, &mut request, Time48::now());
        let signatures = self.key.clone().map(sign).transpose()?;
        let exchange = Exchange {
            server: self.primary,
            request: request.as_slice(),
            may_loop: self.may_loop,
        };
        let (stream, first) = within(SILENCE, exchange.start_by_tcp()).await??;
        let mut replies = Replies {
            stream,
            id,
            signatures,
        };
        let first = replies.verify(first)?;
        Ok((replies, first))
    }
}

impl Replies {
    fn verify(&mut self, message: Vec<u8>) -> Result<Message<Vec<u8>>> {
        let mut message = Message::from_octets(message)
            .ok()
            .context("a message is damaged")?;
        let header = message.header();
        ensure!(
            header.qr() && header.id() == self.id,
            "its reply is to another query"
        );
        let verified = (self.signatures.as_mut()).map(|it| it.answer(&mut message, Time48::now()));
        match (header.rcode(), verified) {
            (Rcode::NOERROR, None | Some(Ok(()))) => Ok(message),
            (Rcode::NOERROR | Rcode::NOTAUTH, Some(Err(cause))) => bail!(
                "TSIG failed ({cause}); both sides need the same key name, algorithm and secret, and clocks within 5 minutes"
            ),
            (rcode, _) => bail!(
                "it answers {rcode}; it must serve the zone, and allow transfers to this host or to the key of tsig-file"
            ),
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Result<T> {
    let late = |_| anyhow!("it did not answer in {} seconds", limit.as_secs());
    timeout(limit, work).await.map_err(late)
}
