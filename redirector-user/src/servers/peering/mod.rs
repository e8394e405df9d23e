//! The listener that other CDNs call. Every request is authenticated before its body is read.

mod gate;
mod push;
mod routes;

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
use http::{HeaderValue, StatusCode, header};
use prometheus_client::metrics::{counter::Counter, family::Family};
use redirector_cdni::base::lock;
use redirector_routing::config::{Config, tls::ServerTls};
use rustls::ServerConfig;

use self::{
    gate::{Credentials, Gate},
    push::Pushes,
};
use crate::{
    inputs::sources::Sources,
    live::{Live, PerConfig},
    peers::{downstream::Downstream, ri},
    transport::{
        server::{Condition, Connection, Handler, Limits, Request, Response, Server, text},
        tls::Acceptor,
    },
};

/// Binds the listeners of `[peering]`, and serves them in the background.
pub fn start(
    live: &Arc<Live>,
    sources: &Arc<Sources>,
    downstream: &Arc<Downstream>,
    ri: &Arc<ri::Client>,
) -> anyhow::Result<()> {
    // Queries and reports go out even if nothing listens.
    let capabilities = ri::Capabilities::start(live);
    let snapshot = live.snapshot();
    let Some(config) = &snapshot.config.peering else {
        return Ok(());
    };
    tokio::spawn(keep_warning(Arc::clone(live)));
    let peering = Peering {
        live: Arc::clone(live),
        pushes: Pushes::new(sources),
        downstream: Arc::clone(downstream),
        ri: ri::Server::new(live, ri),
        capabilities,
        gate: Arc::new(PerConfig::new(Gate::new)),
        tls: Tls::new(&snapshot.config)?.map(Into::into),
        requests: Family::default(),
    };
    let help = "Requests from other CDNs, by status";
    live.register("peering_requests", help, peering.requests.clone());
    let server = Server::new(Limits {
        connections: config.max_connections.get() as usize,
        timeout: config.timeout.0,
    });
    let bound = server.listen(&config.listen, peering);
    bound.map(drop).context("peering.listen")
}

/// Reads the certificates and tokens, to see that they can be used.
pub fn check(config: &Config) -> anyhow::Result<()> {
    if config.peering.is_none() {
        return Ok(());
    }
    Tls::new(config)?;
    Gate::new(config).check()
}

/// What is amiss with the authorities that vouch for peers.
pub fn warning(config: &Config) -> Option<String> {
    config.peering.as_ref()?;
    let gate = Gate::new(config);
    match gate.check_authorities() {
        Ok(()) => gate.warning(),
        Err(cause) => Some(format!("{cause:#}; it vouches for no peer")),
    }
}

/// Keeps [`warning`] standing through reloads.
async fn keep_warning(live: Arc<Live>) {
    loop {
        let config = Arc::clone(&live.current().config);
        match warning(&config) {
            Some(warning) => live.reports.warn("client-ca", warning),
            None => live.reports.clear_warning("client-ca"),
        }
        live.reloaded(&config).await;
    }
}

/// The keys that differ, of those that a reload cannot change.
pub fn restart_keys(old: &Config, new: &Config) -> Vec<&'static str> {
    let (old, new) = match (&old.peering, &new.peering) {
        (Some(old), Some(new)) => (old, new),
        (None, None) => return Vec::new(),
        _ => return vec!["peering.listen"],
    };
    let keys = [
        ("peering.listen", old.listen != new.listen),
        ("peering.tls", old.tls.is_some() != new.tls.is_some()),
        (
            "peering.max-connections",
            old.max_connections != new.max_connections,
        ),
        ("peering.timeout", old.timeout != new.timeout),
    ];
    let changed = keys.into_iter().filter(|&(_, differs)| differs);
    changed.map(|(key, _)| key).collect()
}

struct Peering {
    live: Arc<Live>,
    pushes: Pushes,
    downstream: Arc<Downstream>,
    ri: ri::Server,
    capabilities: Arc<ri::Capabilities>,
    gate: Arc<PerConfig<Gate>>,
    tls: Option<std::sync::Mutex<Tls>>,
    requests: Family<[(&'static str, u16); 1], Counter>,
}

impl Handler for Peering {
    async fn handle(&self, request: Request, connection: &Connection) -> Response {
        let response = self.admit(request, connection).await;
        let status = [("status", response.status().as_u16())];
        self.requests.get_or_create(&status).inc();
        response
    }

    fn tls(&self) -> Option<Arc<ServerConfig>> {
        let mut tls = lock(self.tls.as_ref()?);
        Some(tls.current(&self.live.current().config))
    }
}

impl Peering {
    async fn admit(&self, request: Request, connection: &Connection) -> Response {
        let (live, gate) = (Arc::clone(&self.live), Arc::clone(&self.gate));
        let credentials = Credentials {
            authorization: request.headers().get(header::AUTHORIZATION).cloned(),
            chain: connection.chain.clone(),
        };
        let caller = gate.get(&live.current().config).identify(&credentials);
        if caller.is_stranger() {
            let why = "send a peer's bearer token or client certificate";
            let mut response = text(StatusCode::UNAUTHORIZED, why);
            let challenge = HeaderValue::from_static("Bearer");
            (response.headers_mut()).insert(header::WWW_AUTHENTICATE, challenge);
            return response;
        }
        // Neither a connection nor an update stream outlives its credentials. Both are asked, as a
        // proxy may carry the requests of several peers on one connection.
        let admitted = caller.clone();
        let holds: Condition =
            Arc::new(move || (gate.get(&live.current().config)).confirms(&credentials, &admitted));
        connection.favour(Arc::clone(&holds));
        let response = routes::route(self, &caller, request, connection).await;
        response.map(|body| body.only_while(move || holds()))
    }
}

/// The listener's side of TLS. It follows the files, and the configuration that names them.
struct Tls {
    keys: TlsKeys,
    acceptor: Acceptor,
    last_good: Arc<ServerConfig>,
}

/// The listener's table, and the peers' own authorities.
type TlsKeys = (ServerTls, Vec<PathBuf>);

impl Tls {
    fn keys(config: &Config) -> Option<TlsKeys> {
        let dcdns = config.dcdns.iter().map(|dcdn| &dcdn.tls);
        let peers = dcdns.chain(config.ucdns.iter().map(|ucdn| &ucdn.tls));
        let authorities = peers.filter_map(|tls| tls.client_ca.clone());
        Some((config.peering.as_ref()?.tls.clone()?, authorities.collect()))
    }

    fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(keys) = Self::keys(config) else {
            return Ok(None);
        };
        let acceptor = Acceptor::new(&keys.0, &keys.1, &["h2", "http/1.1"]);
        let acceptor = acceptor.context("peering.tls")?;
        Ok(Some(Self {
            keys,
            last_good: acceptor.current()?,
            acceptor,
        }))
    }

    fn current(&mut self, config: &Config) -> Arc<ServerConfig> {
        if Self::keys(config).as_ref() != Some(&self.keys)
            && let Ok(Some(new)) = Self::new(config)
        {
            *self = new;
        }
        if let Ok(current) = self.acceptor.current() {
            self.last_good = current;
        }
        Arc::clone(&self.last_good)
    }
}
