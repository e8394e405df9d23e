//! Who is at the other end of the control socket, as the kernel tells it.

use std::{fmt, io};

use nix::unistd::geteuid;
use tokio::net::UnixStream;

pub struct Caller {
    uid: u32,
    pid: Option<i32>,
    /// The user who logged in, which `sudo` does not change.
    login: Option<u32>,
    /// A socket's file keeps strangers out. One without a file cannot.
    pub is_stranger: bool,
}

impl Caller {
    pub fn of(stream: &UnixStream) -> io::Result<Self> {
        let credentials = stream.peer_cred()?;
        let (uid, pid) = (credentials.uid(), credentials.pid());
        let login = pid.and_then(|pid| {
            let text = std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok()?;
            text.trim().parse().ok()
        });
        let has_file = stream.local_addr()?.as_pathname().is_some();
        Ok(Self {
            uid,
            pid,
            login: login.filter(|&login| login != uid && login != u32::MAX),
            is_stranger: !has_file && uid != 0 && uid != geteuid().as_raw(),
        })
    }
}

/// Numbers alone, as looking a name up may wait for the very network that has failed.
impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "uid {}", self.uid)?;
        (self.pid.iter()).try_for_each(|pid| write!(f, ", pid {pid}"))?;
        (self.login.iter()).try_for_each(|login| write!(f, ", logged in as uid {login}"))
    }
}
