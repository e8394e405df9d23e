//! The listener that other CDNs call. Every request is authenticated before its body is read.

mod gate;
mod push;
mod routes;

use std::sync::Arc;

use anyhow::Context;
use http::{HeaderValue, StatusCode, header};
use prometheus_client::metrics::{counter::Counter, family::Family};
use redirector_cdni::base::lock;
use redirector_routing::config::{Config, tls::ServerTls};
use rustls::ServerConfig;

use self::{gate::Gate, push::Pushes};
use crate::{
    inputs::sources::Sources,
    live::{Live, PerConfig},
    peers::{downstream::Downstream, ri},
    transport::{
        server::{Connection, Handler, Limits, Request, Response, Server, text},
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
    let peering = Peering {
        live: Arc::clone(live),
        pushes: Pushes::new(sources),
        downstream: Arc::clone(downstream),
        ri: ri::Server::new(live, ri),
        capabilities,
        gate: Arc::new(PerConfig::new(Gate::new)),
        tls: config
            .tls
            .as_ref()
            .map(Tls::new)
            .transpose()?
            .map(Into::into),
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
    let Some(peering) = &config.peering else {
        return Ok(());
    };
    peering.tls.as_ref().map(Tls::new).transpose()?;
    Gate::new(config).check()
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
        let authorization = request.headers().get(header::AUTHORIZATION).cloned();
        let certificate = connection.certificate.clone();
        let identify = move || {
            let gate = gate.get(&live.current().config);
            gate.identify(authorization.as_ref(), certificate.as_ref())
        };
        let caller = identify();
        if caller.is_stranger() {
            let why = "send a peer's bearer token or client certificate";
            let mut response = text(StatusCode::UNAUTHORIZED, why);
            let challenge = HeaderValue::from_static("Bearer");
            (response.headers_mut()).insert(header::WWW_AUTHENTICATE, challenge);
            return response;
        }
        connection.favour();
        let response = routes::route(self, &caller, request, connection).await;
        // An update stream does not outlive the credentials that opened it.
        response.map(|body| body.only_while(move || identify() == caller))
    }
}

/// The listener's side of TLS. It follows the files, and the configuration that names them.
struct Tls {
    table: ServerTls,
    acceptor: Acceptor,
    last_good: Arc<ServerConfig>,
}

impl Tls {
    fn new(table: &ServerTls) -> anyhow::Result<Self> {
        let acceptor = Acceptor::new(table, &["h2", "http/1.1"]).context("peering.tls")?;
        Ok(Self {
            table: table.clone(),
            last_good: acceptor.current()?,
            acceptor,
        })
    }

    fn current(&mut self, config: &Config) -> Arc<ServerConfig> {
        let table = config
            .peering
            .as_ref()
            .and_then(|peering| peering.tls.as_ref());
        if let Some(Ok(new)) = table.filter(|&table| *table != self.table).map(Self::new) {
            *self = new;
        }
        if let Ok(current) = self.acceptor.current() {
            self.last_good = current;
        }
        Arc::clone(&self.last_good)
    }
}
