//! The HTTP redirector (RFC 8804), for our own hosts and for those that uCDNs delegate to us.

pub mod authority;
mod certificates;
pub mod client;
mod cors;
pub mod entrance;
mod metrics;
mod recursive;
mod redirect;

use std::{net::SocketAddr, sync::Arc, time::Instant};

use anyhow::Context;
use redirector_routing::config::{
    Config,
    http::{Http, ProxyProtocol},
};
use rustls::ServerConfig;

use self::{certificates::Certificates, metrics::Metrics};
use crate::{
    live::Live,
    peers::ri,
    transport::server::{Connection, Handler, Limits, Request, Response, Server},
};

/// Binds the listeners of `[http]`, and serves them in the background.
pub fn start(live: &Arc<Live>, ri: &Arc<ri::Client>) -> anyhow::Result<()> {
    let snapshot = live.snapshot();
    let Some(http) = &snapshot.config.http else {
        return Ok(());
    };
    let server = Server::new(Limits {
        connections: http.max_connections.get() as usize,
        timeout: http.timeout.0,
    });
    let metrics = Metrics::start(live, &server);
    let redirector = |certificates| Redirector {
        live: Arc::clone(live),
        ri: Arc::clone(ri),
        metrics: Arc::clone(&metrics),
        certificates,
    };
    (server.listen(&http.listen, redirector(None))).context("http.listen")?;
    if !http.listen_tls.is_empty() {
        let secure = redirector(Some(Certificates::new(&snapshot.config)?));
        (server.listen(&http.listen_tls, secure)).context("http.listen-tls")?;
    }
    Ok(())
}

/// Reads the certificates, to see that they can be used.
pub fn check(config: &Config) -> anyhow::Result<()> {
    let pairs = config.http.iter().flat_map(|http| &http.certificates);
    certificates::server_config(pairs).map(drop)
}

/// The keys that differ, of those that a reload cannot change.
pub fn restart_keys(old: &Config, new: &Config) -> Vec<&'static str> {
    let absent = Http::default();
    let [old, new] = [old, new].map(|config| config.http.as_ref().unwrap_or(&absent));
    let keys = [
        ("http.listen", old.listen != new.listen),
        ("http.listen-tls", old.listen_tls != new.listen_tls),
        (
            "http.max-connections",
            old.max_connections != new.max_connections,
        ),
        ("http.timeout", old.timeout != new.timeout),
    ];
    let changed = keys.into_iter().filter(|&(_, differs)| differs);
    changed.map(|(key, _)| key).collect()
}

struct Redirector {
    live: Arc<Live>,
    ri: Arc<ri::Client>,
    metrics: Arc<Metrics>,
    /// Present on the TLS addresses.
    certificates: Option<Certificates>,
}

impl Handler for Redirector {
    async fn handle(&self, request: Request, connection: &Connection) -> Response {
        let started = Instant::now();
        let snapshot = self.live.current();
        let sample = (self.live.tap.draw()).map(|every| {
            (
                every,
                Box::new(redirect::sample(&snapshot, &request, connection)),
            )
        });
        let (response, outcome) = redirect::answer(
            &snapshot,
            &self.live.host_redirects,
            &self.ri,
            request,
            connection,
        )
        .await;
        if let Some((every, mut sample)) = sample {
            (sample.outcome, sample.dcdn_slot) = (outcome.label(), outcome.slot());
            sample.location = response.headers().get(http::header::LOCATION).cloned();
            self.live.tap.put(every, *sample);
        }
        self.metrics.count(outcome, started.elapsed());
        response
    }

    fn tls(&self) -> Option<Arc<ServerConfig>> {
        let certificates = self.certificates.as_ref()?;
        Some(certificates.current(&self.live.current().config))
    }

    fn sends_proxy_header(&self, peer: SocketAddr) -> bool {
        let snapshot = self.live.current();
        let proxies = snapshot
            .config
            .http
            .as_ref()
            .and_then(|http| http.proxies.as_ref());
        proxies.is_some_and(|proxies| {
            proxies.protocol == ProxyProtocol::Proxy && proxies.contains(peer.ip())
        })
    }
}
