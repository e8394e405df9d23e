//! One connection to NATS, with the fleet's three buckets.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::Context;
use async_nats::{
    ConnectOptions, Event, ServerAddr,
    jetstream::{self, kv, object_store},
};
use tokio::sync::Notify;

use crate::{base::text, config::fleet::Fleet, transport::tls};

/// For one request.
pub const TIMEOUT: Duration = Duration::from_secs(4);
/// How long a node that has stopped stays in the list.
const NODE_MEMORY: Duration = Duration::from_secs(3600);

pub struct Session {
    pub server: String,
    pub state: kv::Store,
    pub nodes: kv::Store,
    pub objects: object_store::ObjectStore,
    /// The stream beneath `objects`.
    pub object_stream: jetstream::stream::Stream<()>,
    pub disconnected: Arc<Notify>,
}

/// Reads the certificates and credentials, to see that they can be used.
pub fn check(config: &Fleet) -> anyhow::Result<()> {
    options(config).map(drop).context("fleet")
}

impl Session {
    /// The files are read anew each time, so that they can be rotated without a restart.
    pub async fn open(config: &Fleet, node: &str) -> anyhow::Result<Self> {
        let disconnected = Arc::new(Notify::new());
        let signal = Arc::clone(&disconnected);
        let options = options(config)?.event_callback(move |event| {
            if matches!(event, Event::Disconnected | Event::Closed) {
                signal.notify_one();
            }
            std::future::ready(())
        });
        let servers = config.nats.iter().cloned().map(ServerAddr::from_url);
        let servers = servers.collect::<Result<Vec<_>, _>>()?;
        let options = options.name(format!("redirector {node}"));
        let client = options.connect(servers).await.context("cannot connect")?;

        let server = client.server_info();
        let replicas = (config.replicas).unwrap_or(if server.cluster.is_some() { 3 } else { 1 });
        let mut context = jetstream::new(client);
        context.set_timeout(TIMEOUT);
        let buckets = Buckets {
            context,
            prefix: &config.name,
            replicas,
        };
        let stream = format!("OBJ_{}-advertisements", config.name);
        Ok(Self {
            server: server.server_name,
            state: buckets.key_value("state", Duration::ZERO).await?,
            nodes: buckets.key_value("nodes", NODE_MEMORY).await?,
            objects: buckets.objects("advertisements").await?,
            object_stream: buckets.context.get_stream_no_info(stream).await?,
            disconnected,
        })
    }
}

fn options(config: &Fleet) -> anyhow::Result<ConnectOptions> {
    let secret = |path: &Path| {
        let read = text::read(path).map(|secret| secret.trim().to_owned());
        read.with_context(|| format!("cannot read {}", path.display()))
    };
    // A lost connection ends the session, so the client's own reconnection is of no use.
    let mut options = ConnectOptions::new()
        .connection_timeout(TIMEOUT)
        .ignore_discovered_servers()
        .max_reconnects(1);
    if config.uses_tls() {
        let tls = tls::client_config(&config.tls)?;
        options = options.require_tls(true).tls_client_config(tls);
    }
    if let Some(path) = &config.credentials_file {
        let credentials = options.credentials(&(secret(path)? + "\n")).ok();
        options = credentials.with_context(|| format!("{} is no .creds file", path.display()))?;
    }
    if let Some(path) = &config.nkey_file {
        options = options.nkey(secret(path)?);
    }
    if let Some(path) = &config.token_file {
        options = options.token(secret(path)?);
    }
    if let (Some(user), Some(path)) = (&config.user, &config.password_file) {
        options = options.user_and_password(user.clone(), secret(path)?);
    }
    Ok(options)
}

/// Opens buckets, and makes those that are missing. One that exists is left as it is.
struct Buckets<'a> {
    context: jetstream::Context,
    prefix: &'a str,
    replicas: usize,
}

impl Buckets<'_> {
    async fn key_value(&self, name: &str, max_age: Duration) -> anyhow::Result<kv::Store> {
        let bucket = format!("{}-{name}", self.prefix);
        let opened = match self.context.get_key_value(&bucket).await {
            Err(cause) if is_missing(&cause) => {
                let config = kv::Config {
                    bucket: bucket.clone(),
                    max_age,
                    num_replicas: self.replicas,
                    ..kv::Config::default()
                };
                let created = self.context.create_key_value(config).await;
                created.map_err(anyhow::Error::new)
            }
            found => found.map_err(anyhow::Error::new),
        };
        opened.with_context(|| format!("cannot open the bucket {bucket}"))
    }

    async fn objects(&self, name: &str) -> anyhow::Result<object_store::ObjectStore> {
        let bucket = format!("{}-{name}", self.prefix);
        let opened = match self.context.get_object_store(&bucket).await {
            Err(cause) if is_missing(&cause) => {
                let config = object_store::Config {
                    bucket: bucket.clone(),
                    num_replicas: self.replicas,
                    ..object_store::Config::default()
                };
                let created = self.context.create_object_store(config).await;
                created.map_err(anyhow::Error::new)
            }
            found => found.map_err(anyhow::Error::new),
        };
        opened.with_context(|| format!("cannot open the bucket {bucket}"))
    }
}

fn is_missing(cause: &impl std::error::Error) -> bool {
    use jetstream::context::{GetStreamError, GetStreamErrorKind};
    let cause = cause.source().and_then(|source| source.downcast_ref());
    matches!(
        cause.map(GetStreamError::kind),
        Some(GetStreamErrorKind::JetStream(error))
            if error.error_code() == jetstream::ErrorCode::STREAM_NOT_FOUND
    )
}
