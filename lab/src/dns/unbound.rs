//! A real resolver.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use anyhow::Result;
use tempfile::TempDir;

use super::Client;
use crate::clock::set_clock_by;
use crate::files::{replace_file, scratch_dir};
use crate::netns::Netns;
use crate::process::Process;

/// Unbound on port 53 of a namespace's loopback, with strict QNAME minimisation and mixed case.
pub struct Unbound {
    pub client: Client,
    pub process: Process,
    _dir: TempDir,
}

impl Unbound {
    /// It asks `servers` for `zone` and for all else. `settings` are lines of its `server:` clause,
    /// and `clock` is as for [`set_clock_by`].
    pub fn start(
        netns: &Netns,
        (zone, servers): (&str, &[IpAddr]),
        settings: &str,
        clock: Option<&Path>,
    ) -> Result<Self> {
        let dir = scratch_dir()?;
        let mut config = format!(
            r#"server:
  interface: 127.0.0.1
  username: ""
  chroot: ""
  directory: "{}"
  pidfile: ""
  use-syslog: no
  qname-minimisation-strict: yes
  use-caps-for-id: yes
{settings}
"#,
            dir.path().display()
        );
        for name in [zone, "."] {
            writeln!(config, "stub-zone:\n  name: \"{name}\"")?;
            for server in servers {
                writeln!(config, "  stub-addr: {server}")?;
            }
        }
        let path = dir.path().join("unbound.conf");
        replace_file(&path, config)?;
        let mut command = netns.command("/usr/sbin/unbound");
        if let Some(clock) = clock {
            set_clock_by(&mut command, clock)?;
        }
        let process = Process::spawn("unbound", command.args(["-d", "-c"]).arg(path))?;
        process.wait_for_log("start of service")?;
        Ok(Self {
            client: Client::new((Ipv4Addr::LOCALHOST, 53)).inside(netns),
            process,
            _dir: dir,
        })
    }
}
