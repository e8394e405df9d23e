//! Headless Chromium, driven by WebDriver, in a namespace with no route out.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use redirector_lab::{Netns, Process, output, scratch_dir, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::curl;

const DRIVER: &str = "http://127.0.0.1:9515";

pub struct Browser {
    session: String,
    netns: Netns,
    _driver: Process,
    profile: TempDir,
}

impl Browser {
    pub fn start(netns: &Netns) -> Result<Self> {
        let profile = scratch_dir()?;
        let mut command = netns.command("chromedriver");
        // Under sudo, Chromium would leave root's files in the user's home.
        let folders = ["HOME", "TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"];
        (command.arg("--port=9515")).envs(folders.map(|name| (name, profile.path())));
        let mut driver = Process::spawn("chromedriver", &mut command)?;
        driver.wait_ready(|| curl(netns, &[&format!("{DRIVER}/status")]))?;

        let data = format!("--user-data-dir={}/data", profile.path().display());
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--hide-scrollbars",
            &data,
        ];
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let binary = netns.sh("command -v chromium")?;
        let options = json!({
            "goog:chromeOptions": {"binary": binary.trim(), "args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let mut browser = Self {
            session: format!("{DRIVER}/session"),
            netns: netns.clone(),
            _driver: driver,
            profile,
        };
        let made = browser.post("", json!({"capabilities": {"alwaysMatch": options}}))?;
        browser.session += &format!("/{}", made["sessionId"].as_str().context("no session")?);
        Ok(browser)
    }

    pub fn open(&self, url: &str) -> Result<()> {
        self.post("/url", json!({"url": url})).map(drop)
    }

    pub fn eval(&self, expression: &str) -> Result<Value> {
        let script = format!("return {expression}");
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    /// What the page's own `fetch` gets: the status and the body, or the name of its error.
    pub fn fetch(&self, url: &str, headers: Value) -> Result<String> {
        let got = self.eval(&format!(
            "fetch({}, {{headers: {headers}}}).then(async it => `${{it.status}} ${{await it.text()}}`, error => error.name)",
            json!(url)
        ))?;
        Ok(got.as_str().context("no text")?.to_owned())
    }

    /// Waits until a reader would see the text in the element.
    pub fn wait_for_text(&self, selector: &str, text: &str) -> Result<()> {
        let read = format!(
            "[...document.querySelectorAll({})].filter(it => it.checkVisibility()).map(it => it.innerText).join()",
            json!(selector)
        );
        wait_for(&format!("{text:?} in {selector}"), || {
            let shown = self.eval(&read)?;
            ensure!(
                shown.as_str().is_some_and(|shown| shown.contains(text)),
                "it shows {shown}"
            );
            Ok(())
        })
    }

    pub fn fill(&self, selector: &str, text: &str) -> Result<()> {
        self.act(selector, "clear", json!({}))?;
        self.act(selector, "value", json!({"text": text}))
    }

    pub fn click(&self, selector: &str) -> Result<()> {
        self.act(selector, "click", json!({}))
    }

    /// `scheme` is `light` or `dark`.
    pub fn emulate(&self, width: u32, scheme: &str) -> Result<()> {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size)?;
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.devtools("Emulation.setEmulatedMedia", media).map(drop)
    }

    /// Of the whole page.
    pub fn screenshot(&self, file: &Path) -> Result<()> {
        let shot = self.devtools(
            "Page.captureScreenshot",
            json!({"captureBeyondViewport": true}),
        )?;
        let encoded = self.profile.path().join("screenshot");
        std::fs::write(&encoded, shot["data"].as_str().context("no image")?)?;
        let mut decode = std::process::Command::new("base64");
        output(
            decode
                .arg("-d")
                .arg(encoded)
                .stdout(std::fs::File::create(file)?),
        )
        .map(drop)
    }

    /// Exceptions, failed requests and breaches of the content policy since the last call.
    pub fn errors(&self) -> Result<Value> {
        self.post("/se/log", json!({"type": "browser"}))
    }

    fn act(&self, selector: &str, action: &str, body: Value) -> Result<()> {
        let found = self.post(
            "/element",
            json!({"using": "css selector", "value": selector}),
        )?;
        let id = found
            .as_object()
            .and_then(|it| it.values().next()?.as_str());
        let path = format!("/element/{}/{action}", id.context("no element")?);
        self.post(&path, body).map(drop)
    }

    fn devtools(&self, command: &str, parameters: Value) -> Result<Value> {
        self.post(
            "/goog/cdp/execute",
            json!({"cmd": command, "params": parameters}),
        )
    }

    fn post(&self, path: &str, body: Value) -> Result<Value> {
        let url = format!("{}{path}", self.session);
        let (status, reply) = curl(&self.netns, &["--json", &body.to_string(), &url])?;
        ensure!(status == 200, "{path} {body}: {reply}");
        Ok(serde_json::from_str::<Value>(&reply)?["value"].take())
    }
}
