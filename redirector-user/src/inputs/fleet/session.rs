//! One connection to NATS, with the fleet's three buckets.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, bail};
use async_nats::{
    Client, ConnectOptions, Event, ServerAddr,
    jetstream::{self, kv, object_store, stream},
};
use redirector_routing::{config::fleet::Fleet, file::read_text};
use tokio::sync::Notify;

use super::describe;
use crate::transport::tls;

/// For one request.
pub const TIMEOUT: Duration = Duration::from_secs(4);
/// How long a node that has stopped stays in the list.
const NODE_MEMORY: Duration = Duration::from_secs(3600);

pub struct Session {
    pub server: String,
    pub state: kv::Store,
    pub nodes: kv::Store,
    pub objects: object_store::ObjectStore,
    pub object_bucket: String,
    /// The stream beneath `objects`.
    pub object_stream: stream::Stream,
    pub context: jetstream::Context,
    pub disconnected: Arc<Notify>,
}

/// Reads the certificates and credentials, to see that they can be used.
pub fn check(config: &Fleet) -> anyhow::Result<()> {
    options(config).map(drop).context("fleet")
}

impl Session {
    pub async fn open(config: &Fleet, node: &str) -> anyhow::Result<Self> {
        let disconnected = Arc::new(Notify::new());
        let client = connect_any(config, node, &disconnected).await?;
        let server = client.server_info();
        let replicas = (config.replicas).unwrap_or(if server.cluster.is_some() { 3 } else { 1 });
        let mut context = jetstream::new(client);
        context.set_timeout(TIMEOUT);

        let bucket = |name| format!("{}-{name}", config.name);
        let (state, nodes, objects) = (bucket("state"), bucket("nodes"), bucket("advertisements"));
        let ensure = |stream| ensure_stream(&context, stream, replicas);
        ensure(key_value_stream(&state, Duration::ZERO)).await?;
        ensure(key_value_stream(&nodes, NODE_MEMORY)).await?;
        Ok(Self {
            server: server.server_name,
            object_stream: ensure(object_stream(&objects)).await?,
            objects: context.get_object_store(&objects).await?,
            object_bucket: objects,
            state: context.get_key_value(state).await?,
            nodes: context.get_key_value(nodes).await?,
            context,
            disconnected,
        })
    }
}

/// Tries the servers in a random order. The files are read anew each time, so that they can be
/// rotated without a restart.
async fn connect_any(
    config: &Fleet,
    node: &str,
    disconnected: &Arc<Notify>,
) -> anyhow::Result<Client> {
    let (mut servers, mut failures) = (config.nats.clone(), Vec::new());
    fastrand::shuffle(&mut servers);
    for url in servers {
        let (signal, connected) = (Arc::clone(disconnected), Arc::new(AtomicBool::new(false)));
        let options = options(config)?.event_callback(move |event| {
            match event {
                Event::Connected => connected.store(true, Relaxed),
                Event::Disconnected | Event::Closed if connected.load(Relaxed) => {
                    signal.notify_one()
                }
                _ => {}
            }
            std::future::ready(())
        });
        let options = options.name(format!("redirector {node}"));
        match options.connect(ServerAddr::from_url(url.clone())?).await {
            Ok(client) => return Ok(client),
            Err(cause) => failures.push(format!("{url}: {}", describe(&cause.into()))),
        }
    }
    failures.sort();
    bail!("cannot connect to {}", failures.join(", nor "))
}

fn options(config: &Fleet) -> anyhow::Result<ConnectOptions> {
    let secret = |path: &Path| {
        let read = read_text(path).map(|secret| secret.trim().to_owned());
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

/// Makes a bucket's stream if it is missing. One that exists is left as it is.
///
/// The client's own calls to make buckets ask for account details that NATS 2.9 does not give.
async fn ensure_stream(
    context: &jetstream::Context,
    stream: stream::Config,
    num_replicas: usize,
) -> anyhow::Result<stream::Stream> {
    let name = stream.name.clone();
    let stream = stream::Config {
        num_replicas,
        discard: stream::DiscardPolicy::New,
        allow_rollup: true,
        // So that the leader answers each read, and not a replica that may be behind.
        allow_direct: false,
        ..stream
    };
    let opened = context.get_or_create_stream(stream).await;
    opened.with_context(|| format!("cannot open the stream {name}"))
}

fn key_value_stream(bucket: &str, max_age: Duration) -> stream::Config {
    stream::Config {
        name: format!("KV_{bucket}"),
        subjects: vec![format!("$KV.{bucket}.>")],
        max_messages_per_subject: 1,
        max_age,
        deny_delete: true,
        ..stream::Config::default()
    }
}

fn object_stream(bucket: &str) -> stream::Config {
    stream::Config {
        name: format!("OBJ_{bucket}"),
        subjects: vec![format!("$O.{bucket}.C.>"), format!("$O.{bucket}.M.>")],
        ..stream::Config::default()
    }
}
