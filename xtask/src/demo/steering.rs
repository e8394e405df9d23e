//! Queries from several subnets, a live change, and the proof that XDP answers.

use std::fs;

use anyhow::{Context, Result, ensure};
use redirector_lab::dns::Query;
use redirector_lab::{Link, Router, wait_for};

use super::{HOST, copy_example};

const SUBNETS: [&str; 5] = [
    "198.51.100.0/24",
    "203.0.113.0/24",
    "198.18.7.0/24",
    "2001:db8:a:100::/56",
    "192.0.2.0/24",
];
/// What isp-a stops covering.
const WITHDRAWN: &str = SUBNETS[0];

pub fn play() -> Result<()> {
    println!("Starting the router on examples/demo, on a veth pair between two new namespaces.");
    let link = Link::new()?;
    let mut router = Router::in_netns(&link.server)?;
    copy_example(router.dir())?;
    router.start()?;
    let status = router.status()?;
    let mode = status["xdp"]["interfaces"][0]["mode"]
        .as_str()
        .unwrap_or("none");
    ensure!(mode != "none", "XDP did not attach:\n{}", router.log());
    println!("XDP is attached in {mode} mode.");

    println!("\n$ dig @{} {HOST} +subnet=SUBNET", Link::SERVER_V4);
    show_answers(&link)?;

    println!(
        "\nisp-a withdraws {WITHDRAWN} from its advertisement, and the router sees the file change."
    );
    let target = || -> Result<_> {
        let reply = link.client_v4().udp(&Query::new(HOST).subnet(WITHDRAWN))?;
        Ok(reply.target().context("no answer")?.to_owned())
    };
    let before = target()?;
    let advertisement = fs::read_to_string(router.dir().join("isp-a.json"))?;
    router.write(
        "isp-a.json",
        advertisement.replace(&format!("\"{WITHDRAWN}\", "), ""),
    )?;
    wait_for("the change", || {
        ensure!(target()? != before, "the answer is still {before}");
        Ok(())
    })?;
    show_answers(&link)?;

    let address = WITHDRAWN.split('/').next().unwrap_or_default();
    println!("\n$ redirector explain {HOST} {address}");
    print!("{}", router.run(&["explain", HOST, address])?);

    println!("\nThe agent is now frozen by SIGSTOP, so only the kernel can answer.");
    router.pause()?;
    show_answers(&link)?;
    router.resume()?;

    let (xdp, userspace) = (
        router.counter("xdp", "answered")?,
        router.counter("userspace", "answered")?,
    );
    println!("\nXDP answered {xdp} queries, and userspace {userspace}.");
    router.stop()
}

fn show_answers(link: &Link) -> Result<()> {
    for subnet in SUBNETS {
        let printed = link.client_v4().dig(&format!("{HOST} +subnet={subnet}"))?;
        let last_word = |marker, separators: &[char]| {
            let line = printed.lines().find(|line| line.contains(marker));
            line.and_then(|line| line.rsplit(separators).next())
                .with_context(|| format!("dig printed:\n{printed}"))
        };
        let (target, scope) = (
            last_word("CNAME", &[' ', '\t'])?,
            last_word("CLIENT-SUBNET", &['/'])?,
        );
        println!("  {subnet:20} CNAME {target:26} scope /{scope}");
    }
    Ok(())
}
