//! A sampled query or request as `redirector tail` shows it.

use std::{fmt, net::SocketAddr, time::SystemTime};

use domain::{
    base::{Message, name::ParsedName},
    rdata::AllRecordData,
};
use redirector_cdni::base::{printable::masked, text::excerpt};
use redirector_routing::compiler::Slots;
use serde::{Deserialize, Serialize};

use super::exchange::{Exchange, masked_client, masked_subnet};
use crate::live::tap::Redirection;
use crate::servers::dns::{message::Opt, outcome::Outcome, query::Transport};

/// Records of an answer that are shown.
const MAX_ANSWERS: usize = 8;
const MAX_LOCATION: usize = 2048;

/// Names and data are escaped as in a zone file, so they hold no control characters.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct TailEntry {
    /// RFC 3339, in UTC.
    pub time: String,
    /// `xdp` or `userspace`.
    pub path: String,
    pub transport: Transport,
    pub client: SocketAddr,
    /// For DNS.
    pub server: Option<SocketAddr>,
    pub name: Option<String>,
    #[serde(rename = "type")]
    pub qtype: Option<String>,
    pub subnet: Option<String>,
    pub scope: Option<u8>,
    pub outcome: String,
    pub rcode: Option<String>,
    /// The data of the answer's records.
    pub answers: Vec<String>,
    pub dcdn: Option<String>,
    /// `dns`, `http`, `https` or `ri`.
    #[serde(default = "dns")]
    pub protocol: String,
    pub location: Option<String>,
    pub ucdn: Option<String>,
}

fn dns() -> String {
    "dns".into()
}

impl TailEntry {
    pub fn new(exchange: &Exchange, slots: &Slots) -> Self {
        let bytes = &exchange.message[..];
        let message = Message::from_octets(bytes).ok();
        let question = message
            .as_ref()
            .and_then(|message| message.first_question());
        let reply = message.as_ref().filter(|_| exchange.is_reply());
        let subnet = Opt::find(bytes)
            .ok()
            .flatten()
            .and_then(|opt| opt.subnet(bytes));
        let records = reply.and_then(|reply| reply.answer().ok()).into_iter();
        let records = records
            .flat_map(|section| section.into_records::<AllRecordData<&[u8], ParsedName<&[u8]>>>());
        let dcdn = slots.iter().find(|&(_, &slot)| {
            slot == exchange.dcdn_slot && exchange.outcome == Outcome::Answered.label()
        });
        Self {
            time: humantime::format_rfc3339_millis(exchange.time).to_string(),
            path: if exchange.by_xdp { "xdp" } else { "userspace" }.into(),
            transport: exchange.ends.transport,
            client: exchange.ends.client,
            server: Some(exchange.ends.server),
            name: question.map(|question| question.qname().to_string()),
            qtype: question.map(|question| question.qtype().to_string()),
            subnet: subnet.map(|(subnet, _)| subnet.prefix().to_string()),
            scope: reply.and(subnet).map(|(_, scope)| scope),
            outcome: exchange.outcome.into(),
            rcode: reply.map(|reply| reply.opt_rcode().to_string()),
            answers: records
                .map_while(Result::ok)
                .take(MAX_ANSWERS)
                .map(|record| excerpt_of(record.data()))
                .collect(),
            dcdn: dcdn.map(|(name, _)| name.clone()),
            protocol: dns(),
            location: None,
            ucdn: None,
        }
    }

    pub fn of_request(time: SystemTime, mut it: Redirection, slots: &Slots, mask: bool) -> Self {
        let mut location = it.location.as_ref().map(|location| location.as_bytes());
        if mask {
            (it.client, it.subnet) = (masked_client(it.client), it.subnet.map(masked_subnet));
            // A query string tells clients apart as a cookie does.
            location = location.and_then(|url| url.split(|&byte| byte == b'?').next());
        }
        let shown = |url: &[u8]| {
            let start = &url[..url.len().min(MAX_LOCATION)];
            masked(&String::from_utf8_lossy(start), "?")
        };
        let dcdn = slots.iter().find(|&(_, &slot)| Some(slot) == it.dcdn_slot);
        Self {
            time: humantime::format_rfc3339_millis(time).to_string(),
            path: "userspace".into(),
            transport: Transport::Tcp,
            client: it.client,
            server: None,
            name: it.host.as_ref().map(ToString::to_string),
            qtype: Some(masked(&excerpt(&it.kind), "?").replace(' ', "?")),
            subnet: it.subnet.map(|subnet| subnet.to_string()),
            scope: None,
            outcome: it.outcome.into(),
            rcode: None,
            dcdn: dcdn.map(|(name, _)| name.clone()),
            protocol: it.protocol.into(),
            location: location.map(shown),
            answers: it.answers.into_iter().take(MAX_ANSWERS).collect(),
            ucdn: it.ucdn,
        }
    }
}

fn excerpt_of(data: &AllRecordData<&[u8], ParsedName<&[u8]>>) -> String {
    match data {
        AllRecordData::Cname(alias) => alias.cname().to_string(),
        other => masked(&excerpt(&other.to_string()), "?"),
    }
}

impl fmt::Display for TailEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = match (&*self.path, self.transport) {
            _ if self.protocol != "dns" => &*self.protocol,
            ("xdp", _) => "xdp",
            (_, Transport::Udp) => "udp",
            (_, Transport::Tcp) => "tcp",
        };
        let [name, qtype] = [&self.name, &self.qtype].map(|part| part.as_deref().unwrap_or("-"));
        write!(
            f,
            "{} {path} {} {name} {qtype} {}",
            self.time, self.client, self.outcome
        )?;
        if !self.answers.is_empty() {
            write!(f, " {}", self.answers.join(", "))?;
        }
        if let Some(location) = &self.location {
            write!(f, " {location}")?;
        }
        if let Some(ucdn) = &self.ucdn {
            write!(f, " ucdn={ucdn}")?;
        }
        if let Some(subnet) = &self.subnet {
            write!(f, " subnet={subnet}")?;
        }
        if let Some(scope) = self.scope {
            write!(f, " scope={scope}")?;
        }
        self.dcdn
            .iter()
            .try_for_each(|dcdn| write!(f, " dcdn={dcdn}"))
    }
}
