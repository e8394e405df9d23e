//! The Debian package and the tarball. They are installed only in a guest, or in a scratch folder.

mod guest;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::{Client, Query};
use redirector_lab::{binary, output, scratch_dir, xtask};
use serde_json::Value;

use guest::Guest;

const HOST: &str = "video.cdn.example";
const CONFIG: &str = "/etc/redirector/redirector.toml";
/// CAP_NET_BIND_SERVICE, CAP_NET_ADMIN, CAP_PERFMON and CAP_BPF.
const CAPABILITIES: u64 = 1 << 10 | 1 << 12 | 1 << 38 | 1 << 39;

#[test]
fn the_package_lives_its_whole_life_under_systemd() -> Result<()> {
    let out = scratch_dir()?;
    let packages = [build(out.path(), "1")?.0, build(out.path(), "2")?.0];
    let mut guest = Guest::boot(&packages)?;
    let steps: [fn(&mut Guest) -> Result<()>; 7] = [
        install,
        set_up,
        reload,
        restart_and_upgrade,
        stop,
        reboot,
        purge,
    ];
    let outcome = steps.iter().try_for_each(|step| step(&mut guest));
    if outcome.is_err() {
        guest.run("journalctl --no-pager -n 60")?;
    }
    outcome
}

fn install(guest: &mut Guest) -> Result<()> {
    guest.run("dpkg -i /mnt/redirector_*-1_*.deb")?;
    guest.run("! systemctl is-active redirector")?;
    let complaints = guest.run("systemd-analyze verify --man=no redirector.service")?;
    ensure!(complaints.is_empty(), "{complaints}");
    // Its scale of exposure ends at 100.
    guest.run(
        "systemd-analyze security --offline=yes --threshold=25 redirector.service >/dev/null",
    )?;
    guest.run("redirector check").map(drop)
}

/// As the package's own message says.
fn set_up(guest: &mut Guest) -> Result<()> {
    guest.run("redirector init --interface eth0 --zone cdn.example")?;
    guest.run("redirector doctor")?;
    guest.run("systemctl enable --now redirector")?;
    for _ in 0..10 {
        ask(&guest.client(), "edge.example.net")?;
    }
    let status = status(guest)?;
    ensure!(status["counters"]["xdp"]["answered"] == 10, "{status}");
    ensure!(
        status["xdp"]["interfaces"][0]["mode"] == "native",
        "{status}"
    );
    ensure!(
        status["xdp"]["pinned"] == true && status["warnings"][0].is_null(),
        "{status}"
    );
    ensure!(guest.client().tcp(&Query::new(HOST))?.target().is_some());

    let agent = main_pid(guest)?;
    ensure!(guest.run(&format!("stat -c %U /proc/{agent}"))? == "redirector");
    let held = guest.run(&format!("grep CapEff /proc/{agent}/status"))?;
    ensure!(held.ends_with(&format!("{CAPABILITIES:016x}")), "{held}");
    Ok(())
}

fn reload(guest: &mut Guest) -> Result<()> {
    guest.run(&format!(
        "sed -i s/edge.example.net/new.example.net/ {CONFIG} && systemctl reload redirector"
    ))?;
    ask(&guest.client(), "new.example.net")?;
    guest.run(&format!(
        "echo misspelt=1 >>{CONFIG} && ! systemctl reload redirector"
    ))?;
    ask(&guest.client(), "new.example.net")?;
    // The journal knows the line for a warning.
    guest.run("journalctl --sync && journalctl -u redirector -p warning -o cat | grep '^the last reload was refused'")?;

    // An upgrade does not trade a running agent for one that cannot start.
    let agent = main_pid(guest)?;
    guest.run("sh /var/lib/dpkg/info/redirector.postinst configure 0.0.1")?;
    ensure!(main_pid(guest)? == agent);
    guest.run(&format!("sed -i /misspelt/d {CONFIG}")).map(drop)
}

fn restart_and_upgrade(guest: &mut Guest) -> Result<()> {
    let replaced = |signal| {
        format!(
            "pid() {{ systemctl show -P MainPID redirector; }}; old=$(pid); kill -{signal} $old; \
             until [ $(pid) != $old ] && systemctl -q is-active redirector; do sleep 1; done"
        )
    };
    for command in [
        "systemctl restart redirector",
        "dpkg -i /mnt/redirector_*-2_*.deb",
        &replaced("KILL"),
        // A frozen agent, which only the watchdog notices.
        &replaced("STOP"),
    ] {
        let (before, client, done) = (main_pid(guest)?, guest.client(), AtomicBool::new(false));
        let answered = thread::scope(|scope| {
            let load = scope.spawn(|| keep_asking(&client, &done));
            let ran = guest.run(command);
            done.store(true, Relaxed);
            ran.and(load.join().expect("the load ends"))
        })?;
        eprintln!("{answered} queries, none lost");
        ensure!(answered > 100 && main_pid(guest)? != before);
        ensure!(status(guest)?["counters"]["userspace"]["answered"] == 0);
    }
    guest
        .run("journalctl -u redirector | grep 'Watchdog timeout'")
        .map(drop)
}

fn stop(guest: &mut Guest) -> Result<()> {
    guest.run("systemctl stop redirector && ! ip link show eth0 | grep xdp")?;
    ensure!(
        guest
            .client()
            .timeout(Duration::from_secs(1))
            .udp(&Query::new(HOST))
            .is_err()
    );
    Ok(())
}

/// The pins' folder is made again, and the interface may come after the service.
fn reboot(guest: &mut Guest) -> Result<()> {
    guest.reboot()?;
    guest.run("until redirector status | grep 'eth0 native; pinned'; do sleep 1; done")?;
    ask(&guest.client(), "new.example.net")
}

/// Also of a program that outlived its agent.
fn purge(guest: &mut Guest) -> Result<()> {
    guest.run("systemctl kill -s USR2 redirector; while systemctl -q is-active redirector; do sleep 1; done")?;
    ask(&guest.client(), "new.example.net")?;
    guest.run("dpkg --purge redirector && ! ip link show eth0 | grep xdp")?;
    let left =
        guest.run("find /etc /var/lib /var/log /usr/share /sys/fs/bpf -name '*redirector*'")?;
    ensure!(left.is_empty(), "{left}");
    Ok(())
}

#[test]
fn the_tarball_has_a_sound_unit_pages_and_completions() -> Result<()> {
    let out = scratch_dir()?;
    let prefix = out.path().join("usr/local");
    fs::create_dir_all(&prefix)?;
    let sh = |script: &str| {
        output(
            Command::new("bash")
                .args(["-ec", script])
                .current_dir(&prefix),
        )
    };
    sh(&format!(
        "tar -xf '{}' --strip-components=1",
        build(out.path(), "1")?.1.display()
    ))?;

    sh("bin/redirector check -c share/doc/redirector/examples/redirector.toml")?;
    sh(
        "grep -x 'ExecStart=/usr/local/bin/redirector serve' lib/systemd/system/redirector.service",
    )?;
    sh("test -f share/doc/redirector/deploying.md -a -f share/redirector/alerts.yml")?;
    for (page, text) in [
        ("redirector", "EXIT STATUS"),
        ("redirector-serve", "SIGUSR2"),
        ("redirector-init", "--zone"),
    ] {
        let shown = sh(&format!(
            "LC_ALL=C man --warnings -l share/man/man1/{page}.1.gz 2>&1"
        ))?;
        assert!(
            shown.contains(text) && !shown.contains("warning:"),
            "{shown}"
        );
    }
    let completed = sh(". share/bash-completion/completions/redirector
        COMP_WORDS=(redirector doc) COMP_CWORD=1
        _redirector redirector doc redirector
        echo ${COMPREPLY[@]}")?;
    assert_eq!(completed.trim(), "doctor");
    Ok(())
}

/// The Debian package and the tarball of the binary under test.
fn build(out: &Path, revision: &str) -> Result<(PathBuf, PathBuf)> {
    let mut package = Command::new(xtask()?);
    package.args(["package", "--revision", revision, "--binary"]);
    let printed = output(package.arg(binary()?).arg("--out").arg(out))?;
    let (package, tarball) = printed.trim().split_once('\n').context("two paths")?;
    Ok((package.into(), tarball.into()))
}

/// No query is sent twice, so one that is lost is an error. Gives the number answered.
fn keep_asking(client: &Client, done: &AtomicBool) -> Result<u32> {
    let (socket, start, mut answered) = (client.udp_socket()?, Instant::now(), 0);
    while !done.load(Relaxed) && start.elapsed() < guest::PATIENCE {
        let reply = Client::udp_on(&socket, &Query::new(HOST).id(answered as u16))?;
        ensure!(reply.target() == Some("new.example.net"), "{reply:?}");
        answered += 1;
        thread::sleep(Duration::from_millis(2));
    }
    Ok(answered)
}

fn ask(client: &Client, target: &str) -> Result<()> {
    let reply = client.udp(&Query::new(HOST))?;
    ensure!(reply.target() == Some(target), "{reply:?}");
    Ok(())
}

fn status(guest: &mut Guest) -> Result<Value> {
    Ok(serde_json::from_str(
        &guest.run("redirector status --json | tr -d '\\n '")?,
    )?)
}

fn main_pid(guest: &mut Guest) -> Result<String> {
    guest.run("systemctl show -P MainPID redirector")
}
