//! One check of one target.
//!
//! This does not use the peer client: a probe must connect to the very address that was vetted, on
//! a new connection, and without credentials.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use futures_util::future::select_ok;
use http::header;
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use redirector_cdni::base::{
    endpoint::{Endpoint, Host, Scheme},
    printable::printable,
    text::excerpt,
};
use redirector_routing::config::monitor::{Health, Protocol};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::{Semaphore, mpsc},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{reach::may_probe, verdict::Outcome};
use crate::transport::{Reloading, client::jitter, tls};

/// One dCDN's probes in flight, so that its dead targets do not hold up the checks of others.
const MAX_OWN_PROBES: usize = 16;
/// The addresses of one name that are tried, each a little after the one before (RFC 8305).
const MAX_ADDRESSES: usize = 4;
const STAGGER: Duration = Duration::from_millis(250);
const USER_AGENT: &str = concat!("redirector/", env!("CARGO_PKG_VERSION"), " (health check)");

pub struct Prober {
    pub health: Health,
    /// The operator wrote the targets.
    trusted: bool,
    tls: Reloading<ClientConfig>,
    own_slots: Arc<Semaphore>,
    all_slots: Arc<Semaphore>,
}

impl Prober {
    pub fn new(health: &Health, trusted: bool, all_slots: &Arc<Semaphore>) -> Self {
        let keys = health.tls();
        let tls = Reloading::new(tls::client_files(&keys), move || {
            let mut config = tls::client_config(&keys)?;
            // A resumed session would hide a certificate that has expired since.
            config.resumption = rustls::client::Resumption::disabled();
            Ok(config)
        });
        Self {
            health: health.clone(),
            trusted,
            tls,
            own_slots: Arc::new(Semaphore::new(MAX_OWN_PROBES)),
            all_slots: Arc::clone(all_slots),
        }
    }

    /// Checks a target at once and then at each interval, until nobody listens.
    pub async fn repeat(
        self: Arc<Self>,
        target: Endpoint,
        scheme: Option<Scheme>,
        outcomes: mpsc::Sender<(Endpoint, Outcome)>,
    ) {
        let limit = self.health.timeout.0;
        loop {
            let next = Instant::now() + jitter(self.health.interval.0);
            let own = Arc::clone(&self.own_slots).acquire_owned().await;
            let slots = (own, Arc::clone(&self.all_slots).acquire_owned().await);
            let late = |_| {
                Outcome::Failed(format!(
                    "timed out after {}",
                    humantime::format_duration(limit)
                ))
            };
            let outcome = timeout(limit, self.check(&target, scheme, Arc::new(slots))).await;
            if outcomes
                .send((target.clone(), outcome.unwrap_or_else(late)))
                .await
                .is_err()
            {
                return;
            }
            sleep_until(next).await;
        }
    }

    async fn check(
        &self,
        target: &Endpoint,
        scheme: Option<Scheme>,
        slots: Arc<impl Send + Sync + 'static>,
    ) -> Outcome {
        let secure = match self.health.protocol {
            Some(Protocol::Https) => true,
            Some(Protocol::Http) => false,
            Some(Protocol::Tcp) | None => scheme == Some(Scheme::Https),
        };
        let port = self.health.port.map(u16::from).or(target.port);
        let number = port.unwrap_or(if secure { 443 } else { 80 });
        let found = match resolve(&target.host, number, Arc::clone(&slots)).await {
            Ok(found) => found,
            Err(cause) => return Outcome::Failed(format!("{cause:#}")),
        };
        let permitted =
            |address: &&SocketAddr| self.trusted || may_probe(address.ip(), &self.health.allow);
        let addresses: Vec<_> = found.iter().filter(permitted).take(MAX_ADDRESSES).collect();
        if addresses.is_empty() {
            return Outcome::Skipped(format!(
                "{} is not a public address; `health.allow` can permit it",
                found[0].ip()
            ));
        }
        let uses_tls = secure && self.health.protocol != Some(Protocol::Tcp);
        let tls = match uses_tls.then(|| self.tls.get()).transpose() {
            Ok(tls) => tls,
            Err(cause) => return Outcome::Skipped(format!("{cause:#}")),
        };
        let host = self
            .health
            .host
            .clone()
            .map_or(target.host.clone(), Host::Name);
        let (authority, tls) = (&Endpoint { host, port }, &tls);
        let stagger = STAGGER.min(self.health.timeout.0 / MAX_ADDRESSES as u32);
        let attempts = (0..).zip(addresses).map(|(turn, &address)| {
            Box::pin(async move {
                sleep(stagger * turn).await;
                self.attempt(address, authority, tls.clone()).await
            })
        });
        match select_ok(attempts).await {
            Ok(_) => Outcome::Passed,
            Err(cause) if is_our_shortage(&cause) => Outcome::Skipped(format!("{cause:#}")),
            Err(cause) => Outcome::Failed(format!("{cause:#}")),
        }
    }

    async fn attempt(
        &self,
        address: SocketAddr,
        authority: &Endpoint,
        tls: Option<Arc<ClientConfig>>,
    ) -> anyhow::Result<()> {
        let stream = TcpStream::connect(address).await;
        let stream = stream.with_context(|| format!("cannot connect to {address}"))?;
        if self.health.protocol == Some(Protocol::Tcp) {
            return Ok(());
        }
        let Some(tls) = tls else {
            return self.get(stream, authority).await;
        };
        let name = ServerName::try_from(authority.host.to_string())?;
        let stream = tokio_rustls::TlsConnector::from(tls)
            .connect(name, stream)
            .await;
        // The cause may quote the names in the target's certificate.
        let failed = |cause: std::io::Error| {
            anyhow!("TLS failed: {}", printable(&excerpt(&cause.to_string())))
        };
        self.get(stream.map_err(failed)?, authority).await
    }

    /// Judges by the status alone: the body is not read, and a redirect is not followed.
    async fn get(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        authority: &Endpoint,
    ) -> anyhow::Result<()> {
        let request = http::Request::get(self.health.path.as_str())
            .header(header::HOST, authority.to_string())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::CONNECTION, "close")
            .body(Empty::<bytes::Bytes>::new())?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let mut response = std::pin::pin!(sender.send_request(request));
        let response = tokio::select! {
            response = &mut response => response,
            _ = connection => response.await,
        };
        let status = response.context("no HTTP response")?.status();
        let passes = match &self.health.status[..] {
            [] => status.is_success() || status.is_redirection(),
            listed => listed.contains(&status.as_u16()),
        };
        ensure!(passes, "it answered {status}");
        Ok(())
    }
}

/// Gives at least one address. A lookup cannot be cancelled, so it holds the slots until it ends.
async fn resolve(
    host: &Host,
    port: u16,
    slots: impl Send + 'static,
) -> anyhow::Result<Vec<SocketAddr>> {
    let name = match host {
        Host::Address(address) => return Ok(vec![(*address, port).into()]),
        Host::Name(name) => name.to_string(),
    };
    let lookup = tokio::task::spawn_blocking(move || {
        let _slots = slots;
        (name, port).to_socket_addrs()
    });
    let found: Vec<_> = lookup.await?.context("cannot resolve its name")?.collect();
    ensure!(!found.is_empty(), "its name has no address");
    Ok(found)
}

/// Running out of descriptors or buffers must not take healthy targets down.
fn is_our_shortage(cause: &anyhow::Error) -> bool {
    let code = cause.downcast_ref().and_then(std::io::Error::raw_os_error);
    matches!(
        code,
        Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)
    )
}
