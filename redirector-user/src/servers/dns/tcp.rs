//! DNS over TCP (RFC 7766).

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Buf, BytesMut};
use foldhash::HashMap;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use redirector_cdni::base::{lock, prefix::to_bits};
use redirector_common::image::access;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    handler::{Handler, Progress, canonical, unix_time},
    log::Ends,
    outcome::Outcome,
    query::{MAX_QUERY, Request, Transport, word},
    respond::respond,
};

const DEFAULT_CONNECTIONS: usize = 1024;
/// How long a client may take to send a whole query, or to take a reply.
const PATIENCE: Duration = Duration::from_secs(10);
/// Queries of one connection that may wait for another server.
const MAX_PIPELINED: usize = 16;
/// Replies to pipelined queries are written together, up to about this size.
const WRITE_AT: usize = 8 << 10;
const READ_SIZE: usize = 2 << 10;

/// The connections of all listeners.
pub struct Connections {
    handler: Arc<Handler>,
    stop: CancellationToken,
    open: Mutex<HashMap<u64, Arc<Seat>>>,
    /// Counts accepts and queries, to order connections by their last sign of life.
    clock: AtomicU64,
    gauge: Gauge,
    closed: Family<[(&'static str, &'static str); 1], Counter>,
}

struct Seat {
    last_active: AtomicU64,
    evicted: CancellationToken,
}

impl Connections {
    pub fn new(handler: &Arc<Handler>, stop: &CancellationToken) -> Arc<Self> {
        let (gauge, closed) = (Gauge::default(), Family::default());
        handler
            .live
            .register("dns_tcp_connections", "Open DNS connections", gauge.clone());
        handler.live.register(
            "dns_tcp_closed",
            "DNS connections that the router closed",
            closed.clone(),
        );
        Arc::new(Self {
            handler: Arc::clone(handler),
            stop: stop.clone(),
            open: Mutex::default(),
            clock: AtomicU64::new(0),
            gauge,
            closed,
        })
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        while let Some(accepted) = self.stop.run_until_cancelled(listener.accept()).await {
            let (stream, client) = match accepted {
                Ok(accepted) => accepted,
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(cause) => {
                    // Out of descriptors or memory.
                    tracing::debug!("cannot accept a DNS connection: {cause}");
                    self.evict(&mut lock(&self.open));
                    sleep(Duration::from_millis(10)).await;
                    continue;
                }
            };
            let Ok(server) = stream.local_addr() else {
                continue;
            };
            let ends = Ends {
                client: canonical(client),
                server: canonical(server),
                transport: Transport::Tcp,
            };
            if self
                .handler
                .live
                .current()
                .table
                .access(to_bits(client.ip()))
                == access::DENIED
            {
                self.handler
                    .record(&self.handler.tally, ends, Outcome::Denied.into(), &[]);
                continue;
            }
            let (id, seat) = self.seat();
            let this = Arc::clone(&self);
            tokio::spawn(async move {
                let served = seat
                    .evicted
                    .run_until_cancelled(this.serve(stream, ends, &seat))
                    .await;
                if matches!(served, Some(Err(cause)) if cause.kind() == io::ErrorKind::TimedOut) {
                    this.closed.get_or_create(&[("reason", "timeout")]).inc();
                }
                let mut open = lock(&this.open);
                open.remove(&id);
                this.gauge.set(open.len() as i64);
            });
        }
    }

    /// A newcomer always gets a seat, so that idle clients cannot lock others out.
    fn seat(&self) -> (u64, Arc<Seat>) {
        let limit = self.handler.live.current().config.dns.tcp_connections;
        let id = self.clock.fetch_add(1, Relaxed);
        let seat = Arc::new(Seat {
            last_active: id.into(),
            evicted: self.stop.child_token(),
        });
        let mut open = lock(&self.open);
        while open.len() >= limit.map_or(DEFAULT_CONNECTIONS, |limit| limit.get().into()) {
            self.evict(&mut open);
        }
        open.insert(id, Arc::clone(&seat));
        self.gauge.set(open.len() as i64);
        (id, seat)
    }

    /// Closes the connection that has gone longest without a query.
    fn evict(&self, open: &mut HashMap<u64, Arc<Seat>>) {
        let idlest = open
            .iter()
            .min_by_key(|(_, seat)| seat.last_active.load(Relaxed));
        if let Some(seat) = idlest.map(|(&id, _)| id).and_then(|id| open.remove(&id)) {
            seat.evicted.cancel();
            self.closed.get_or_create(&[("reason", "evicted")]).inc();
        }
    }

    async fn serve(&self, mut stream: TcpStream, ends: Ends, seat: &Seat) -> io::Result<()> {
        let handler = &self.handler;
        let (mut input, mut output, mut reply) = (BytesMut::new(), Vec::new(), Vec::new());
        let mut waiting = JoinSet::new();
        let (mut deadline, mut reading) = (Instant::now() + PATIENCE, true);
        loop {
            while waiting.len() < MAX_PIPELINED && output.len() < WRITE_AT && input.len() >= 2 {
                let length = usize::from(word(&input, 0));
                let verdict = if length > MAX_QUERY {
                    Outcome::Malformed.into()
                } else if let Some(message) = input.get(2..2 + length) {
                    seat.last_active
                        .store(self.clock.fetch_add(1, Relaxed), Relaxed);
                    deadline = Instant::now() + PATIENCE;
                    let request = Request {
                        message,
                        source: ends.client.ip(),
                        transport: Transport::Tcp,
                        now: unix_time(),
                        random: fastrand::u32(..),
                    };
                    let response = respond(&handler.live.current(), &request, &mut reply);
                    let progress = handler.pursue(&request, response, &mut reply);
                    input.advance(2 + length);
                    match progress {
                        Progress::Done(verdict) => verdict,
                        Progress::Waiting(later) => {
                            // A task of its own, so that the query is counted even if the client leaves.
                            let handler = Arc::clone(handler);
                            waiting.spawn(tokio::spawn(async move {
                                let (verdict, reply) = later.await;
                                handler.record(&handler.tally, ends, verdict, &reply);
                                reply
                            }));
                            continue;
                        }
                    }
                } else {
                    break;
                };
                if verdict.outcome.is_reply() {
                    handler.record(&handler.tally, ends, verdict, &reply);
                    frame(&reply, &mut output);
                } else {
                    handler.record(&handler.tally, ends, verdict, &[]);
                    input.clear();
                    reading = false;
                }
            }
            if !output.is_empty() {
                timeout(PATIENCE, stream.write_all(&output)).await??;
                output.clear();
                continue;
            }
            if !reading && waiting.is_empty() {
                return Ok(());
            }
            input.reserve(READ_SIZE);
            tokio::select! {
                read = stream.read_buf(&mut input), if reading && waiting.len() < MAX_PIPELINED => reading = read? > 0,
                Some(finished) = waiting.join_next() => frame(&finished??, &mut output),
                () = sleep_until(deadline), if waiting.is_empty() => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
    }
}

fn frame(message: &[u8], output: &mut Vec<u8>) {
    output.extend((message.len() as u16).to_be_bytes());
    output.extend_from_slice(message);
}
