//! The log, and progress on a terminal.

use std::process::Command;

use anyhow::Result;
use redirector_lab::{Process, Router, fci};
use serde_json::Value;

const CONFIG: &str = r#"
    dns.listen = $DNS
    zone = [{ name = "cdn.example", nameservers = ["ns.example"] }]
    host = [{ name = "v.cdn.example", dns-default = "d.example" }]
    dcdn = [{ name = "a", fci = { file = "a.json" } }]
"#;

fn serve(advertisement: &str, flags: &[&str]) -> Result<Router> {
    let mut router = Router::on_loopback()?;
    router.configure(CONFIG)?;
    router.write("a.json", advertisement)?;
    router.spawn_command(router.command(&["serve"])?.args(flags))?;
    router.wait_ready()?;
    Ok(router)
}

fn json_lines(log: &str) -> Result<Vec<Value>> {
    log.lines()
        .map(|line| Ok(serde_json::from_str(line)?))
        .collect()
}

#[test]
fn repeats_are_counted_and_not_written() -> Result<()> {
    let advertisement = fci::advertisement([fci::redirect("a.example")]);
    let mut router = serve(&advertisement, &["--log-format", "json"])?;
    (0..25).try_for_each(|_| router.reload())?;
    router.stop()?;
    let mut lines = json_lines(&router.log())?;
    assert!(
        lines
            .iter()
            .all(|line| line["time"].is_string() && line["level"] == "info")
    );
    lines.retain(|line| line["message"].to_string().contains("reloaded"));
    assert_eq!((lines.len(), &lines[10]["suppressed"]), (11, &15.into()));
    Ok(())
}

#[test]
fn a_peer_cannot_forge_lines_and_the_level_hides_the_rest() -> Result<()> {
    let hostile = fci::redirect("a.example").footprint("x\n\u{1b}[2Jforged", ["1"]);
    let mut router = serve(&fci::advertisement([hostile]), &["--log-level", "warn"])?;
    router.stop()?;
    let log = router.log();
    assert!(log.contains("forged") && !log.contains('\u{1b}'), "{log}");
    assert!(log.lines().all(|line| line.contains("Z  WARN ")), "{log}");
    Ok(())
}

#[test]
fn a_failed_start_is_json_too() -> Result<()> {
    let router = Router::on_loopback()?;
    router.configure("misspelt = 1")?;
    let ended = router.try_run(&["serve", "--log-format", "json"])?;
    let lines = json_lines(&String::from_utf8(ended.stderr)?)?;
    assert_eq!(
        (ended.status.code(), &lines[0]["level"]),
        (Some(1), &"error".into())
    );
    assert!(lines[0]["message"].to_string().contains("misspelt"));
    Ok(())
}

#[test]
fn a_long_load_shows_progress_on_a_terminal() -> Result<()> {
    let router = Router::on_loopback()?;
    router.configure(CONFIG)?;
    nix::unistd::mkfifo(&router.dir().join("a.json"), nix::sys::stat::Mode::S_IRWXU)?;
    for command in ["check", "serve"] {
        let mut terminal = Command::new("script");
        terminal
            .args([
                "-qec",
                r#"exec "$BINARY" "$COMMAND" -c redirector.toml"#,
                "/dev/null",
            ])
            .envs([("COMMAND", command), ("TERM", "xterm")])
            .env("BINARY", redirector_lab::binary()?)
            .env_remove("NO_COLOR")
            .current_dir(router.dir());
        let mut terminal = Process::spawn("script", &mut terminal)?;
        terminal.wait_for_log("Reading")?;
        terminal.wait_for_log("s)")?;
        // It passes the signal on, and waits for its child.
        terminal.end_with(redirector_lab::Signal::SIGTERM)?;
    }
    Ok(())
}
