//! Real clients get their answers from XDP.

use anyhow::Result;
use redirector_lab::{
    dns::{Query, option},
    output,
};

use crate::site::*;

const WILDCARD: &str = "[[host]]\nname = '*.w.cdn.example'\ndns-default = 'w.example'";

#[test]
fn in_native_mode() -> Result<()> {
    every_length(NATIVE)
}

#[test]
fn in_generic_mode() -> Result<()> {
    every_length(GENERIC)
}

/// A socket's buffer has more or less tailroom with each length of query.
fn every_length(mode: &str) -> Result<()> {
    let site = Site::start(&[mode, WILDCARD])?;
    let names: Vec<_> = (17..=255)
        .map(|length| name_of_length(length, "w.cdn.example"))
        .collect();
    let list = site.router.dir().join("queries");
    site.router.write("queries", names.join(" A\n") + " A\n")?;
    for client in site.clients() {
        for (options, ecs, target) in [
            ("+noedns", None, "w.example"),
            ("+subnet=198.18.1.0/24", Some("8:00011800c61201"), A),
        ] {
            let expected = format!("{target}.\n").repeat(names.len());
            assert_eq!(
                client.dig(&format!("+short {options} {}", names.join(" ")))?,
                expected
            );
            let printed = client.kdig(&format!("+short {options} {}", names.join(" ")))?;
            assert_eq!(printed.replace("\n\n", "\n"), expected);

            let mut dnsperf = site.link.client.command("dnsperf");
            dnsperf.args([
                "-n",
                "2",
                "-q",
                "20",
                "-t",
                "20",
                "-s",
                &client.server().ip().to_string(),
            ]);
            let report = output(
                dnsperf
                    .args(ecs.iter().flat_map(|ecs| ["-E", ecs]))
                    .arg("-d")
                    .arg(&list),
            )?;
            assert!(
                report.contains(&format!("NOERROR {} (100.00%)", 2 * names.len())),
                "{report}"
            );
        }
        // Up to what fits the link's MTU over IPv6.
        for padding in 0..=1388 {
            let query = Query::new(HOST)
                .option(option::PADDING, vec![0; padding])
                .subnet("2001:db8:a:b00::/56");
            assert_eq!(client.udp(&query)?.target(), Some(B), "{padding}");
        }
    }
    site.router.expect_xdp_alone(mode == GENERIC)
}
