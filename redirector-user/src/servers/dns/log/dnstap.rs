//! Writes sampled queries as dnstap, on a thread that may stall without harm.

use std::{
    io,
    net::IpAddr,
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel},
    },
    thread,
    time::{Duration, Instant, UNIX_EPOCH},
};

use prometheus_client::metrics::counter::Counter;
use prost::Message as _;

use super::{
    exchange::{Exchange, QUEUE},
    frames::{self, Sink, Stream},
};
use crate::{live::Live, servers::dns::query::Transport};

const RETRY: Duration = Duration::from_secs(1);
/// How long the last samples and the stream's end may take when the log is closed.
const LINGER: Duration = Duration::from_secs(1);
const WRITE_AT: usize = 64 << 10;
const WARNING: &str = "query-log";

pub struct Writer {
    sink: Sink,
    queue: Option<SyncSender<Exchange>>,
    /// Disconnects when the thread ends.
    ended: Receiver<()>,
    dropped: Counter,
}

impl Writer {
    pub fn start(sink: Sink, live: &Arc<Live>, dropped: Counter) -> Option<Self> {
        let (queue, samples) = sync_channel(QUEUE);
        let (running, ended) = sync_channel(0);
        let run = {
            let (sink, live, dropped) = (sink.clone(), Arc::clone(live), dropped.clone());
            move || {
                run(&sink, &samples, &live, &dropped);
                drop(running);
            }
        };
        let spawned = thread::Builder::new().name("dnstap".into()).spawn(run);
        spawned
            .inspect_err(|cause| {
                live.reports
                    .warn(WARNING, format!("cannot start the dnstap writer: {cause}"))
            })
            .ok()?;
        Some(Self {
            sink,
            queue: Some(queue),
            ended,
            dropped,
        })
    }

    pub fn sink(&self) -> &Sink {
        &self.sink
    }

    pub fn write(&self, exchange: Exchange) {
        if self
            .queue
            .as_ref()
            .is_some_and(|queue| queue.try_send(exchange).is_err())
        {
            self.dropped.inc();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.queue = None;
        let _ = self.ended.recv_timeout(LINGER);
    }
}

fn run(sink: &Sink, samples: &Receiver<Exchange>, live: &Live, dropped: &Counter) {
    let host = nix::unistd::gethostname()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    let warn = |cause: &io::Error| {
        let warning = format!(
            "cannot write the query log to {}: {cause}; samples are dropped until that is mended",
            sink.path().display()
        );
        live.reports.warn(WARNING, warning);
    };
    let (mut stream, mut next_try) = (None::<Stream>, Instant::now());
    let mut buffer = Vec::new();
    loop {
        if stream.is_none() && Instant::now() >= next_try {
            stream = sink.open().inspect_err(warn).ok();
            next_try = Instant::now() + RETRY;
        }
        let first = match samples.recv_timeout(RETRY) {
            Ok(first) => first,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        let identity = live
            .current()
            .config
            .dns
            .nsid
            .clone()
            .unwrap_or_else(|| host.clone());
        let mut count = 0;
        buffer.clear();
        for exchange in [first].into_iter().chain(samples.try_iter()) {
            frames::data(&encode(exchange, &identity), &mut buffer);
            count += 1;
            if buffer.len() >= WRITE_AT {
                break;
            }
        }
        match stream
            .as_mut()
            .map(|stream| stream.write(sink, &buffer).inspect_err(warn))
        {
            Some(Ok(())) => live.reports.clear_warning(WARNING),
            _ => {
                dropped.inc_by(count);
                stream.take_if(|stream| !stream.survives_errors());
            }
        }
    }
    if let Some(stream) = stream {
        // Readers accept a stream that merely ends.
        let _ = stream.finish();
    }
    live.reports.clear_warning(WARNING);
}

fn encode(exchange: Exchange, identity: &str) -> Vec<u8> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (ends, time) = (
        exchange.ends,
        exchange.time.duration_since(UNIX_EPOCH).unwrap_or_default(),
    );
    let mut message = Message {
        kind: AUTH_QUERY,
        socket_family: if ends.client.is_ipv4() { INET } else { INET6 },
        socket_protocol: if ends.transport == Transport::Udp {
            UDP
        } else {
            TCP
        },
        query_address: octets(ends.client.ip()),
        response_address: octets(ends.server.ip()),
        query_port: Some(ends.client.port().into()),
        response_port: Some(ends.server.port().into()),
        ..Message::default()
    };
    let when = (Some(time.as_secs()), Some(time.subsec_nanos()));
    if exchange.is_reply() {
        message.kind = AUTH_RESPONSE;
        (message.response_time_sec, message.response_time_nsec) = when;
        message.response_message = exchange.message;
    } else {
        (message.query_time_sec, message.query_time_nsec) = when;
        message.query_message = exchange.message;
    }
    let path = if exchange.by_xdp { "xdp" } else { "userspace" };
    Dnstap {
        identity: identity.into(),
        version: concat!("redirector ", env!("CARGO_PKG_VERSION")).into(),
        extra: format!("{path} {}", exchange.outcome).into(),
        message: Some(message),
        kind: MESSAGE,
    }
    .encode_to_vec()
}

// The fields and values of dnstap.proto that an authoritative server uses.
const MESSAGE: i32 = 1;
const AUTH_QUERY: i32 = 1;
const AUTH_RESPONSE: i32 = 2;
const INET: i32 = 1;
const INET6: i32 = 2;
const UDP: i32 = 1;
const TCP: i32 = 2;

#[derive(prost::Message)]
struct Dnstap {
    #[prost(bytes, tag = 1)]
    identity: Vec<u8>,
    #[prost(bytes, tag = 2)]
    version: Vec<u8>,
    #[prost(bytes, tag = 3)]
    extra: Vec<u8>,
    #[prost(message, optional, tag = 14)]
    message: Option<Message>,
    #[prost(int32, tag = 15)]
    kind: i32,
}

#[derive(prost::Message)]
struct Message {
    #[prost(int32, tag = 1)]
    kind: i32,
    #[prost(int32, tag = 2)]
    socket_family: i32,
    #[prost(int32, tag = 3)]
    socket_protocol: i32,
    #[prost(bytes, tag = 4)]
    query_address: Vec<u8>,
    #[prost(bytes, tag = 5)]
    response_address: Vec<u8>,
    #[prost(uint32, optional, tag = 6)]
    query_port: Option<u32>,
    #[prost(uint32, optional, tag = 7)]
    response_port: Option<u32>,
    #[prost(uint64, optional, tag = 8)]
    query_time_sec: Option<u64>,
    #[prost(fixed32, optional, tag = 9)]
    query_time_nsec: Option<u32>,
    #[prost(bytes, tag = 10)]
    query_message: Vec<u8>,
    #[prost(uint64, optional, tag = 12)]
    response_time_sec: Option<u64>,
    #[prost(fixed32, optional, tag = 13)]
    response_time_nsec: Option<u32>,
    #[prost(bytes, tag = 14)]
    response_message: Vec<u8>,
}
