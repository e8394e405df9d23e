//! The state directory's lock and control socket.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::{
        fd::AsRawFd,
        unix::{
            fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
            net::UnixStream,
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

const SOCKET: &str = "control.sock";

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
        let lock = File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path.join("lock"))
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
        with_socket_path(&self.path, listen)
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
