//! The state directory's lock and control socket.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::{
        fd::AsRawFd,
        linux::net::SocketAddrExt,
        unix::{
            fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
            net::{self, SocketAddr, UnixStream},
        },
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use nix::{
    sys::socket::{getsockopt, sockopt::PeerCredentials},
    unistd::geteuid,
};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use crate::live::Reports;

const SOCKET: &str = "control.sock";
const LOCK: &str = "lock";
const RECHECK: Duration = Duration::from_secs(1);

/// Held for as long as the agent runs. The kernel releases the lock if it dies.
pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

impl StateDir {
    pub fn lock(path: &Path) -> anyhow::Result<Self> {
        let unusable = || {
            format!(
                "cannot use {} as state-dir; name a folder that this user may write",
                path.display()
            )
        };
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .with_context(unusable)?;
        // A lock needs no right to write, and what is stored can serve without one.
        let lock = open_to_write(path)
            .or_else(|_| File::open(path.join(LOCK)))
            .or_else(|cause| match cause.kind() {
                io::ErrorKind::NotFound => File::open(path),
                _ => Err(cause),
            })
            .with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another agent is already running on {}; stop it first, or use another state-dir",
                    path.display()
                )
            }
            Err(TryLockError::Error(cause)) => Err(cause).with_context(unusable),
        }
    }

    /// Call it inside tokio.
    pub fn warn_while_unwritable(&self, reports: &Arc<Reports>) {
        let Err(cause) = open_to_write(&self.path) else {
            return;
        };
        let warning = format!(
            "cannot write to the state-dir {}: {cause}; what is stored serves, but a restart would lose any change",
            self.path.display()
        );
        reports.warn("state-dir", warning);
        let (path, reports) = (self.path.clone(), Arc::clone(reports));
        tokio::spawn(async move {
            while open_to_write(&path).is_err() {
                tokio::time::sleep(RECHECK).await;
            }
            reports.clear_warning("state-dir");
        });
    }

    /// Only the agent's user and root can connect: the mode is set before the socket listens.
    pub fn listen(&self) -> anyhow::Result<UnixListener> {
        let listen = |path: &Path| {
            let _ = fs::remove_file(path);
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
            socket.listen(128)?;
            UnixListener::from_std(socket.into())
        };
        let listen_without_file = || {
            let listener = net::UnixListener::bind_addr(&abstract_address(&self.path)?)?;
            listener.set_nonblocking(true)?;
            UnixListener::from_std(listener)
        };
        with_socket_path(&self.path, listen)
            .or_else(|cause| listen_without_file().map_err(|_| cause))
            .with_context(|| format!("cannot listen on {}", self.path.join(SOCKET).display()))
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path.join(SOCKET));
    }
}

pub fn connect(state_dir: &Path) -> io::Result<UnixStream> {
    with_socket_path(state_dir, |path| UnixStream::connect(path))
        .or_else(|cause| connect_without_file(state_dir).ok_or(cause))
}

/// Any user can take an abstract name, so the listener must be one who could be the agent.
fn connect_without_file(state_dir: &Path) -> Option<UnixStream> {
    let stream = UnixStream::connect_addr(&abstract_address(state_dir).ok()?).ok()?;
    let listener = getsockopt(&stream, PeerCredentials).ok()?.uid();
    let trusted = [0, geteuid().as_raw(), state_dir.metadata().ok()?.uid()];
    trusted.contains(&listener).then_some(stream)
}

/// Stands in for the socket's file in a folder that cannot be written.
fn abstract_address(state_dir: &Path) -> io::Result<SocketAddr> {
    let folder = state_dir.metadata()?;
    SocketAddr::from_abstract_name(format!("redirector/{}/{}", folder.dev(), folder.ino()))
}

fn open_to_write(state_dir: &Path) -> io::Result<File> {
    let mut options = File::options();
    (options.create(true).append(true).mode(0o600)).open(state_dir.join(LOCK))
}

/// A socket's path may have only 107 bytes, so a longer one goes by the open folder.
fn with_socket_path<T>(
    state_dir: &Path,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let path = state_dir.join(SOCKET);
    if SockAddr::unix(&path).is_ok() {
        return act(&path);
    }
    let folder = File::open(state_dir)?;
    act(Path::new(&format!(
        "/proc/self/fd/{}/{SOCKET}",
        folder.as_raw_fd()
    )))
}
