//! The control socket, through which commands reach the agent.
//!
//! A connection carries one request, and then replies, each a line of JSON. The protocol is private.

use std::{
    io::{self, BufRead, Write},
    net::IpAddr,
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow};
use redirector_cdni::base::{name::Name, text::MAX_DOCUMENT};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, to_value};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::Semaphore,
    task::spawn_blocking,
};

pub use super::reload::Reloaded;
use super::{Agent, caller::Caller, state_dir};
use crate::{inputs::sources::WeightChange, operate::status::Status};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: u64 = 4096;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    FleetStatus,
    Explain {
        name: Name,
        address: IpAddr,
    },
    Reload,
    Drain {
        name: String,
        drained: bool,
    },
    Weight(WeightChange),
    Tail {
        sample: u32,
    },
    /// A document of this length follows the line.
    Diff {
        dcdn: String,
        length: Option<usize>,
    },
    History {
        dcdn: String,
    },
    Accept {
        dcdn: String,
    },
    AcceptGeo,
    Rollback {
        dcdn: String,
        to: Option<String>,
    },
}

impl Request {
    /// The command as it was typed, if it changes what is served. Those are logged with who asked.
    fn as_change(&self) -> Option<String> {
        match self {
            Self::Reload => Some("reload".into()),
            Self::Drain {
                name,
                drained: true,
            } => Some(format!("drain {name}")),
            Self::Drain {
                name,
                drained: false,
            } => Some(format!("undrain {name}")),
            Self::Weight(change) => Some(change.to_string()),
            Self::Accept { dcdn } => Some(format!("accept {dcdn}")),
            Self::AcceptGeo => Some("accept --geo".into()),
            Self::Rollback { dcdn, to: None } => Some(format!("rollback {dcdn}")),
            Self::Rollback { dcdn, to: Some(to) } => Some(format!("rollback {dcdn} {to}")),
            Self::Status
            | Self::FleetStatus
            | Self::Explain { .. }
            | Self::Tail { .. }
            | Self::Diff { .. }
            | Self::History { .. } => None,
        }
    }

    /// How long a command waits for a reply before it takes the agent to be stuck.
    fn patience(&self) -> Option<Duration> {
        match self {
            Self::Tail { .. } => None,
            Self::Reload
            | Self::Drain { .. }
            | Self::Weight(_)
            | Self::Diff { .. }
            | Self::Accept { .. }
            | Self::AcceptGeo
            | Self::Rollback { .. } => Some(Duration::from_secs(600)),
            Self::Status | Self::FleetStatus | Self::Explain { .. } | Self::History { .. } => {
                Some(Duration::from_secs(30))
            }
        }
    }
}

pub struct Client(io::BufReader<std::os::unix::net::UnixStream>);

impl Client {
    pub fn connect(state_dir: &Path) -> anyhow::Result<Self> {
        let place = state_dir.display();
        state_dir::connect(state_dir).map(|stream| Self(io::BufReader::new(stream))).map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied => anyhow!("the control socket in {place} is private; run this as root or as the agent's user"),
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => anyhow!("no agent is running on {place}; start one with `redirector serve`"),
            _ => anyhow!("cannot reach the agent on {place}: {cause}"),
        })
    }

    pub fn ask<T: DeserializeOwned>(self, request: &Request) -> anyhow::Result<T> {
        self.ask_with(request, &[])
    }

    pub fn ask_with<T: DeserializeOwned>(
        mut self,
        request: &Request,
        body: &[u8],
    ) -> anyhow::Result<T> {
        self.send(request)?;
        // An agent that will not read it says why.
        let _ = self.0.get_mut().write_all(body);
        self.receive()
    }

    pub fn send(&mut self, request: &Request) -> anyhow::Result<()> {
        let stream = self.0.get_mut();
        stream.set_read_timeout(request.patience())?;
        stream
            .write_all(&line(request))
            .context("cannot reach the agent")
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> anyhow::Result<T> {
        let mut reply = String::new();
        if self
            .0
            .read_line(&mut reply)
            .context("the agent does not reply; it may be stopped")?
            == 0
        {
            anyhow::bail!("the agent has ended");
        }
        let reply: Result<T, String> =
            serde_json::from_str(&reply).context("the agent is of another version; restart it")?;
        reply.map_err(anyhow::Error::msg)
    }
}

pub(super) async fn serve(listener: UnixListener, agent: Arc<Agent>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let agent = Arc::clone(&agent);
        tokio::spawn(async move {
            // An error here means that the command has gone away.
            let _ = converse(stream, &agent).await;
            drop(slot);
        });
    }
}

async fn converse(mut stream: UnixStream, agent: &Agent) -> io::Result<()> {
    let caller = Caller::of(&stream)?;
    let (reader, mut writer) = stream.split();
    let (mut reader, mut request) = (BufReader::new(reader.take(MAX_REQUEST)), String::new());
    tokio::time::timeout(REQUEST_TIMEOUT, reader.read_line(&mut request)).await??;
    let reply = match serde_json::from_str(&request) {
        _ if caller.is_stranger => {
            Err("the control socket is private; run this as root or as the agent's user".into())
        }
        Ok(Request::Tail { sample }) => {
            let mut entries = agent.dns.tail(sample);
            loop {
                tokio::select! {
                    Some(entry) = entries.recv() => writer.write_all(&line(&Ok::<_, String>(entry))).await?,
                    _ = reader.read_u8() => return Ok(()),
                }
            }
        }
        Ok(request) => {
            let mut body = Vec::new();
            if let Request::Diff {
                length: Some(length),
                ..
            } = request
            {
                // One byte more than a document may have gets it refused.
                body.resize(length.min(MAX_DOCUMENT + 1), 0);
                reader.get_mut().set_limit(body.len() as u64);
                tokio::time::timeout(REQUEST_TIMEOUT, reader.read_exact(&mut body)).await??;
            }
            let answered = answer_on_record(request, body, &caller, agent).await;
            answered.map_err(|cause| format!("{cause:#}"))
        }
        Err(cause) => Err(format!(
            "the agent does not know this request; restart it ({cause})"
        )),
    };
    writer.write_all(&line(&reply)).await
}

/// The asking is logged first, as the change may outlive a crash.
async fn answer_on_record(
    request: Request,
    body: Vec<u8>,
    caller: &Caller,
    agent: &Agent,
) -> anyhow::Result<Value> {
    let Some(command) = request.as_change() else {
        return answer(request, body, agent).await;
    };
    tracing::info!("{command}: asked by {caller}");
    let outcome = answer(request, body, agent).await;
    outcome.inspect_err(|cause| tracing::warn!("{command}, asked by {caller}, failed: {cause:#}"))
}

async fn answer(request: Request, body: Vec<u8>, agent: &Agent) -> anyhow::Result<Value> {
    let live = Arc::clone(&agent.live);
    Ok(match request {
        Request::Status => to_value(spawn_blocking(move || Status::of(&live)).await?)?,
        Request::FleetStatus => to_value(agent.sources.fleet_status().await?)?,
        Request::Explain { name, address } => {
            to_value(spawn_blocking(move || live.explain(&name, address)).await??)?
        }
        Request::Reload => to_value(agent.reload().await?)?,
        Request::Drain { name, drained } => {
            to_value(agent.sources.set_drained(&name, drained).await?)?
        }
        Request::Weight(change) => to_value(agent.sources.set_weight(change).await?)?,
        Request::Diff { dcdn, length } => {
            to_value(agent.sources.diff(&dcdn, length.map(|_| body)).await?)?
        }
        Request::History { dcdn } => to_value(agent.sources.history(&dcdn).await?)?,
        Request::Accept { dcdn } => to_value(agent.sources.accept(&dcdn).await?)?,
        Request::AcceptGeo => to_value(agent.sources.accept_geo().await?)?,
        Request::Rollback { dcdn, to } => to_value(agent.sources.rollback(&dcdn, to).await?)?,
        // A stream, which the caller handles.
        Request::Tail { .. } => Value::Null,
    })
}

fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}
