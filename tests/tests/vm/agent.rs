//! The router in a guest. One runs at a time.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::guest::Guest;

/// A configuration with these lines, for `v.cdn.example` and `*.w.cdn.example`. Its one dCDN is
/// read from the file `advertisement`.
pub fn config(default: &str, lines: &str) -> String {
    config_with(r#"nameservers = ["ns.example"]"#, "", default, lines)
}

/// The same, with these keys in its zone, and more dCDNs.
pub fn config_with(keys: &str, dcdns: &str, default: &str, lines: &str) -> String {
    format!(
        r#"
        state-dir = "state"
        zone = [{{ name = "cdn.example", {keys} }}]
        host = [
            {{ name = "v.cdn.example", dns-default = "{default}" }},
            {{ name = "*.w.cdn.example", dns-default = "{default}" }},
        ]
        dcdn = [{{ name = "a", fci = {{ file = "advertisement" }} }}, {dcdns}]
        {lines}"#
    )
}

impl Guest {
    /// Starts the agent, runs `check` with its first status, and stops it.
    pub fn with_agent(
        &mut self,
        config: &str,
        check: impl FnOnce(&mut Self, Value) -> Result<()>,
    ) -> Result<()> {
        let checked = self.start(config).and_then(|status| check(self, status));
        if checked.is_err() {
            // A verifier log ends with its complaint.
            eprintln!("{}", self.run("tail -n 150 /tmp/log").unwrap_or_default());
            let counters = self.resume().and_then(|()| self.status());
            eprintln!("{}", counters.unwrap_or_default()["counters"]);
        }
        checked.with_context(|| format!("on Linux {} with {config}", self.release))?;
        self.run("kill $agent && wait $agent").map(drop)
    }

    /// Runs `check` while only XDP can answer.
    pub fn paused<T>(&mut self, check: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.run("kill -STOP $agent")?;
        self.run("while grep '^State' /proc/$agent/task/*/status | grep -qv stopped; do :; done")?;
        let checked = check(self);
        self.resume()?;
        checked
    }

    pub fn status(&mut self) -> Result<Value> {
        let status = self.run("redirector status --json -c $config")?;
        serde_json::from_str(&status).context(status)
    }

    /// How many packets XDP has counted under an outcome.
    pub fn count(&mut self, outcome: &str) -> Result<u64> {
        let counters = &self.status()?["counters"]["xdp"];
        Ok(counters[outcome].as_u64().unwrap_or(0))
    }

    fn start(&mut self, config: &str) -> Result<Value> {
        self.run(&format!(
            "config={config}; redirector serve -c $config >/tmp/log 2>&1 & agent=$!"
        ))?;
        // Starting a program is dear under emulation, so the socket is awaited first.
        self.run(
            "while kill -0 $agent && ! { [ -S state/control.sock ] && \
             redirector status --json -c $config >/tmp/status; }; do sleep 0.3; done",
        )?;
        self.run("kill -0 $agent").context("it did not start")?;
        Ok(serde_json::from_str(&self.run("cat /tmp/status")?)?)
    }

    fn resume(&mut self) -> Result<()> {
        self.run("kill -CONT $agent").map(drop)
    }
}
