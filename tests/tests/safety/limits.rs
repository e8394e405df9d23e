//! A full map, a full disk, and input past each limit.

use std::{fmt::Write as _, fs::File, io::Write, net::Ipv4Addr, time::Instant};

use anyhow::Result;
use redirector_lab::{Table, Tmpfs, dns::Query, fci, gzip, wait_until};

use crate::{
    query_log::{DROPPED, dnstap_read},
    site::*,
};

#[test]
fn a_table_too_large_for_the_map_is_refused_and_the_last_one_answers() -> Result<()> {
    for lookup in ["xdp.lookup = 'indexed'", "xdp.lookup = 'trie'"] {
        let site = Site::start(&[NATIVE, lookup, "xdp.trie-entries = 2000"])?;
        site.router
            .write("a.json", Table::synthetic(1, 5000).advertisement())?;
        let error = format!("{:#}", site.router.reload().unwrap_err());
        assert!(error.contains("trie-entries"), "{error}");
        site.expect_xdp()?;
        assert_eq!(site.link.client_v4().tcp(&steered())?.target(), Some(A));

        site.router.write("a.json", advertisement(B, A))?;
        site.router.reload()?;
        assert_eq!(
            site.paused(|| site.link.client_v4().udp(&steered()))?
                .target(),
            Some(B)
        );
    }
    Ok(())
}

#[test]
fn a_full_disk_costs_the_log_and_the_state_but_no_answer() -> Result<()> {
    let log = "dns.query-log = { sample = 1, dnstap-file = 'disk/log' }";
    let mut site = Site::new(&[
        "state-dir = 'disk/state'",
        NATIVE,
        log,
        "dns.cookies = {}",
        "admin.listen = $ADMIN",
    ])?;
    let disk = Tmpfs::at(&site.router.dir().join("disk"), 256 << 10)?;
    site.router.start()?;
    disk.fill()?;

    (0..200).try_for_each(|_| expect_steering(&site.link.client_v4()))?;
    site.router.wait_for_log("No space left on device")?;
    wait_until("drops to be counted", || site.metric(DROPPED).unwrap() > 0)?;

    site.router.write("a.json", advertisement(B, A))?;
    wait_until("the new table", || {
        site.link.client_v4().tcp(&steered()).unwrap().target() == Some(B)
    })?;
    site.router.kill()?;
    site.router.start()?;
    assert_eq!(
        site.paused(|| site.link.client_v4().udp(&steered()))?
            .target(),
        Some(B)
    );

    disk.free()?;
    wait_until("the log to go on", || {
        site.link
            .client_v4()
            .udp(&Query::new("after.cdn.example"))
            .unwrap();
        dnstap_read(&site, "disk/log", &[]).is_ok_and(|lines| lines.contains("after.cdn.example"))
    })?;
    site.router.stop()
}

/// Runs `check` with at most 1 GiB of data, and expects a refusal that names the limit.
fn assert_refused(site: &Site, limit: &str) -> Result<()> {
    let mut command = std::process::Command::new("prlimit");
    command
        .arg(format!("--data={}", 1 << 30))
        .arg(redirector_lab::binary()?);
    let start = Instant::now();
    let checked = command
        .args(["check", "-c"])
        .arg(site.router.config_path())
        .output()?;
    let printed = String::from_utf8([checked.stdout, checked.stderr].concat())?;
    println!("after {:?}: {printed}", start.elapsed());
    assert!(checked.status.code() == Some(1) && printed.contains(limit));
    Ok(())
}

#[test]
fn a_document_past_its_size_is_refused_also_when_compressed() -> Result<()> {
    for name in ["a.json", "cdn.zone"] {
        let site = Site::new(&[])?;
        let path = site.router.dir().join(name);
        File::create(&path)?.set_len((256 << 20) + 1)?;
        assert_refused(&site, "256 MiB")?;

        let (mut bomb, member) = (File::create(&path)?, gzip(vec![b' '; 1 << 20]));
        (0..4096).try_for_each(|_| bomb.write_all(&member))?;
        assert_refused(&site, "256 MiB")?;
    }
    Ok(())
}

#[test]
fn too_many_prefixes_are_refused() -> Result<()> {
    let site = Site::new(&[])?;
    let mut values = String::new();
    for n in 0..=4_000_000 {
        write!(values, "{}\",\"", Ipv4Addr::from(0x2000_0000 + 2 * n))?;
    }
    let advertisement = fci::advertisement([fci::redirect(A).cidrs(["192.0.2.0/24"])]);
    site.router.write(
        "a.json",
        advertisement.replace("192.0.2.0/24", &(values + "192.0.2.0/24")),
    )?;
    assert_refused(&site, "prefixes")
}

#[test]
fn too_many_hosts_or_dcdns_are_refused() -> Result<()> {
    let hosts: String = (0..100_000)
        .map(|n| format!("[[host]]\nname = 'h{n}.cdn.example'\ndns-default = 'd.example'\n"))
        .collect();
    assert_refused(&Site::new(&[&hosts])?, "100000 hosts")?;
    let dcdns: String = (0..256)
        .map(|n| format!("[[dcdn]]\nname = 'd{n}'\nfci = {{ file = 'a.json' }}\n"))
        .collect();
    assert_refused(&Site::new(&[&dcdns])?, "256")
}

#[test]
fn the_maps_size_is_what_the_kernel_accounts() -> Result<()> {
    let site = Site::start(&[NATIVE])?;
    let mut open = std::collections::BTreeMap::new();
    for file in std::fs::read_dir(format!("/proc/{}/fdinfo", site.router.process()?.id()))? {
        let info = std::fs::read_to_string(file?.path()).unwrap_or_default();
        let field = |name| {
            let mut lines = info.lines();
            lines.find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
        };
        open.extend(field("map_id:").zip(field("memlock:")));
    }
    let xdp = &site.router.status()?["xdp"];
    // The image is held by its mapping alone, and it and the two unused arrays have two pages each.
    let accounted = open.values().sum::<u64>() + xdp["image-capacity"].as_u64().unwrap();
    let reported = xdp["map-bytes"].as_u64().unwrap();
    assert!(
        reported.abs_diff(accounted) < 32 << 10,
        "{reported} for {accounted}"
    );
    Ok(())
}
