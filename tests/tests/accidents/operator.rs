//! The operator's mistakes and commands.

use std::{fs, process::Stdio};

use anyhow::Result;
use redirector_lab::{fci, output};

use crate::site::{BLOCK, CLIENT, DEFAULT, Site, dcdn, offer};

fn start() -> Result<Site> {
    let mut site = Site::new()?;
    site.write("a.json", offer("one.example"))?;
    site.serve(&dcdn("a", "file = 'a.json'"))?;
    Ok(site)
}

#[test]
fn a_drain_is_logged_with_who_asked() -> Result<()> {
    let (site, uid) = (start()?, nix::unistd::geteuid());
    for command in ["drain", "undrain"] {
        let mut child = site
            .command(&[command, "a"])?
            .stdout(Stdio::null())
            .spawn()?;
        assert!(child.wait()?.success());
        site.wait_for_log(&format!(
            " {command} a: asked by uid {uid}, pid {}",
            child.id()
        ))?;
    }
    site.refusal(&["drain", "nobody"])?;
    site.wait_for_log("failed: there is no dCDN")
}

#[test]
fn status_and_drain_work_while_the_configuration_has_a_syntax_error() -> Result<()> {
    let site = start()?;
    let good = fs::read_to_string(site.config_path())?;
    for bad in [
        format!("{good}[[dcdn").into_bytes(),
        format!("x = '''\n{good}").into_bytes(),
        format!("xdp = 5\n{good}").into_bytes(),
        good.replacen("\"state\"", "\"state", 1).into_bytes(),
        [good.as_bytes(), b"# caf\xe9\n"].concat(),
    ] {
        fs::write(site.config_path(), bad)?;
        let said = String::from_utf8(site.try_run(&["status"])?.stderr)?;
        assert!(
            said.contains("warning: ") && said.contains("redirector.toml"),
            "{said}"
        );
        assert_eq!(site.status()?["dcdns"][0]["name"], "a");
        for (command, target) in [("drain", DEFAULT), ("undrain", "one.example")] {
            site.run(&[command, "a"])?;
            assert_eq!(site.target(CLIENT)?, target);
        }
    }
    Ok(())
}

#[test]
fn a_million_hosts_are_refused_in_little_memory() -> Result<()> {
    let site = Site::new()?;
    let host = |number| format!("[[host]]\nname = 'h{number}.cdn.example'\n");
    site.configure(&(0..1_000_000).map(host).collect::<String>())?;
    let mut check = std::process::Command::new("prlimit");
    check.arg("--data=200000000").arg(redirector_lab::binary()?);
    let refusal = output(check.args(["check", "-c"]).arg(site.config_path()));
    let refusal = refusal.unwrap_err().to_string();
    let expected = "line 200002: host: there are more than 100000 hosts";
    assert!(refusal.contains(expected), "{refusal}");
    Ok(())
}

#[test]
fn explain_names_the_redirecting_hosts_that_leave_a_host_out() -> Result<()> {
    let site = Site::new()?;
    let offer = fci::redirect("one.example").hosts(["other.cdn.example"]);
    site.write("a.json", fci::advertisement([offer.cidrs([BLOCK])]))?;
    site.set_up(&dcdn("a", "file = 'a.json'"))?;
    for (client, reason) in [
        (CLIENT, "redirecting-hosts"),
        ("203.0.113.1", "no footprint"),
    ] {
        let explanation = site.run(&["explain", "v.cdn.example", client])?;
        assert!(explanation.contains(reason), "{explanation}");
    }
    Ok(())
}
