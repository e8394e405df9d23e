//! The userspace name server: it answers what XDP passes up, or everything where there is no XDP.
//!
//! [`respond`] decides, without I/O. The `udp` and `tcp` servers call it, and hand what needs another
//! server to `backend` or `recursive`.

mod authority;
pub mod backend;
mod drops;
mod handler;
pub mod log;
mod message;
mod notify;
mod outcome;
mod query;
mod recursive;
pub mod reply;
mod respond;
mod secrets;
mod signed;
mod sockets;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;

use std::{
    net::{Shutdown, UdpSocket},
    sync::Arc,
    thread,
};

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redirector_routing::config::Config;
use socket2::SockRef;
use tokio::{runtime::Handle, sync::mpsc};
use tokio_util::sync::CancellationToken;

use self::{drops::Drops, handler::Handler, log::Collector};
pub use self::{
    log::TailEntry,
    secrets::{check_secrets, load_secrets},
};
#[cfg(any(test, fuzzing))]
pub use self::{
    outcome::Outcome,
    query::{Request, Transport},
    respond::{Response, respond, respond_limited},
};
use crate::{inputs::transfers::Transfers, live::Live, peers::ri};

/// Serves until it is stopped or dropped.
pub struct Server {
    stop: CancellationToken,
    sockets: Vec<Arc<UdpSocket>>,
    collector: Collector,
}

/// Binds the listeners and starts serving. Call it inside the runtime.
pub fn start(
    live: &Arc<Live>,
    ri: &Arc<ri::Client>,
    transfers: &Arc<Transfers>,
) -> anyhow::Result<Server> {
    let config = live.current().config.clone();
    let workers = match config.dns.threads {
        Some(threads) => threads.get().into(),
        None => thread::available_parallelism().map_or(1, usize::from),
    };
    // Connections and forwarded queries each take a descriptor, and 1,024 is a common soft limit.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let mut server = Server {
        stop: CancellationToken::new(),
        sockets: Vec::new(),
        collector: Collector::start(live)?,
    };
    let handler = Arc::new(Handler::new(live, ri, transfers, server.collector.log()));
    let connections = tcp::Connections::new(&handler, &server.stop);
    for &listener in &config.dns.listen {
        let (tcp, udp) = sockets::bind(&config.dns, listener, workers)?;
        tokio::spawn(Arc::clone(&connections).accept(tokio::net::TcpListener::from_std(tcp)?));
        for socket in udp.into_iter().map(Arc::new) {
            server.sockets.push(Arc::clone(&socket));
            let worker = udp::Worker {
                handler: Arc::clone(&handler),
                socket,
                listener,
                runtime: Handle::current(),
                stop: server.stop.clone(),
            };
            thread::Builder::new()
                .name("dns-udp".into())
                .spawn(move || worker.run())
                .context("cannot start a DNS worker; lower dns.threads")?;
        }
    }
    let help = "Datagrams that the kernel dropped at the DNS sockets";
    live.register("dns_udp_drops", help, Drops::new(&server.sockets));
    Ok(server)
}

impl Server {
    /// Streams one query in `sample`, from XDP and from userspace, until the receiver is dropped.
    pub fn tail(&self, sample: u32) -> mpsc::Receiver<TailEntry> {
        self.collector.tail(sample.max(1))
    }

    /// Stops serving, and waits briefly for the dnstap stream to be completed.
    pub fn stop(&self) {
        self.stop.cancel();
        for socket in &self.sockets {
            // This wakes the worker, although it reports that the socket is not connected.
            let _ = SockRef::from(socket).shutdown(Shutdown::Read);
        }
        self.collector.stop();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The changed keys of `[dns]` that a reload cannot apply.
pub fn restart_keys(old: &Config, new: &Config) -> Vec<&'static str> {
    let (old, new) = (&old.dns, &new.dns);
    let same_listeners = old.listen.len() == new.listen.len()
        && old
            .listen
            .iter()
            .all(|address| new.listen.contains(address));
    [
        ("dns.listen", !same_listeners),
        ("dns.threads", old.threads != new.threads),
    ]
    .into_iter()
    .filter_map(|(key, changed)| changed.then_some(key))
    .collect()
}
