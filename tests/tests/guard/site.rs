//! A router on loopback with two hosts and a dCDN `a`.

use std::{
    ops::{Deref, DerefMut},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use redirector_lab::{Router, dns::Query, fci, output, wait_for};
use serde_json::Value;

pub const DEFAULT: &str = "default.example";
pub const PUSHED: &str = "fci.push = true\n";
pub const GUARDED: &str = "fci.push = true\nguard = { max-loss = 50, max-gain = 100 }\n";

pub struct Site(Router);

/// Sends the first `blocks` /24s of 198.18.0.0/15 to a target.
pub fn offer(target: &str, blocks: u32) -> String {
    let block = |number| format!("198.{}.{}.0/24", 18 + number / 256, number % 256);
    fci::advertisement([fci::redirect(target).cidrs((0..blocks).map(block))])
}

pub fn dcdn(router: &Router, name: &str) -> Result<Value> {
    let status = router.status()?;
    let mut dcdns = status["dcdns"].as_array().context("no dcdns")?.iter();
    let dcdn = dcdns.find(|dcdn| dcdn["name"] == name);
    dcdn.cloned().context("no such dCDN")
}

/// Waits until a member of the guard's report on `a` has this text.
pub fn wait_for_guard(router: &Router, member: &str, part: &str) -> Result<()> {
    wait_for(&format!("{member} with {part:?}"), || {
        let guard = &dcdn(router, "a")?["guard"];
        ensure!(guard[member].to_string().contains(part), "{guard}");
        Ok(())
    })
}

/// One member of each version of `a`, once there are this many.
pub fn history(router: &Router, count: usize, member: &str) -> Result<Vec<Value>> {
    wait_for(&format!("{count} versions"), || {
        let history = router.json(&["history", "a"])?;
        let versions = history["versions"].as_array().context("no versions")?;
        ensure!(versions.len() == count, "{history}");
        Ok(versions.iter().map(|it| it[member].clone()).collect())
    })
}

impl Site {
    pub fn new(keys: &str) -> Result<Self> {
        let site = Self(Router::on_loopback()?);
        site.write("token", "open-sesame")?;
        site.set_up(keys)?;
        Ok(site)
    }

    pub fn serve(keys: &str) -> Result<Self> {
        let mut site = Self::new(keys)?;
        site.start()?;
        Ok(site)
    }

    /// `keys` go on from the table of `a`.
    pub fn set_up(&self, keys: &str) -> Result<()> {
        self.configure(&format!(
            "dns.listen = $DNS
             peering.listen = $PEERING
             admin.listen = $ADMIN
             zone = [{{ name = 'cdn.example', nameservers = ['ns.example'] }}]
             host = [
                 {{ name = 'v.cdn.example', dns-default = '{DEFAULT}' }},
                 {{ name = 'w.cdn.example', dns-default = '{DEFAULT}' }},
             ]
             [[dcdn]]
             name = 'a'
             token-file = 'token'
             {keys}"
        ))
    }

    /// What a client in the first block gets.
    pub fn target(&self) -> Result<String> {
        let query = Query::new("v.cdn.example").subnet("198.18.0.0/24");
        let reply = self.client().udp(&query)?;
        Ok(reply.target().context("no answer")?.to_owned())
    }

    pub fn wait_for_target(&self, wanted: &str) -> Result<()> {
        wait_for(wanted, || {
            let target = self.target()?;
            ensure!(target == wanted, "it gets {target}");
            Ok(())
        })
    }

    /// The status and the text of the response.
    pub fn push(&self, body: &str) -> Result<(u16, String)> {
        self.write("body", body)?;
        let url = format!("http://{}/fci/a", self.peering);
        let printed = self.curl(&[
            "-T",
            "body",
            "--oauth2-bearer",
            "open-sesame",
            "-w",
            "\n%{http_code}",
            &url,
        ])?;
        let (text, status) = printed.rsplit_once('\n').context("no status")?;
        Ok((status.parse()?, text.to_owned()))
    }

    pub fn metric(&self, series: &str) -> Result<f64> {
        let scrape = self.curl(&[&format!("http://{}/metrics", self.admin)])?;
        let start = format!("redirector_{series} ");
        let value = scrape.lines().find_map(|line| line.strip_prefix(&start));
        Ok(value
            .with_context(|| format!("no {series} in {scrape}"))?
            .parse()?)
    }

    pub fn warnings(&self) -> Result<String> {
        Ok(self.status()?["warnings"].to_string())
    }

    /// The standard error of a command that must fail.
    pub fn refusal(&self, arguments: &[&str]) -> Result<String> {
        let output = self.try_run(arguments)?;
        ensure!(output.status.code() == Some(1), "{output:?}");
        Ok(String::from_utf8(output.stderr)?)
    }

    pub fn crash(&mut self) -> Result<()> {
        self.kill()?;
        self.start()
    }

    /// Waits until a file of the state has this text, as storing follows going live.
    pub fn wait_until_stored(&self, file: &str, part: &str) -> Result<()> {
        wait_for(file, || {
            let record = std::fs::read_to_string(self.dir().join("state").join(file))?;
            ensure!(record.contains(part), "{record}");
            Ok(())
        })
    }

    fn curl(&self, arguments: &[&str]) -> Result<String> {
        let mut curl = Command::new("curl");
        curl.current_dir(self.dir())
            .args(["-qsS", "--noproxy", "*"]);
        output(curl.args(arguments))
    }
}

impl Deref for Site {
    type Target = Router;

    fn deref(&self) -> &Router {
        &self.0
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Router {
        &mut self.0
    }
}
