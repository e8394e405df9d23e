//! The status page, in a browser. Screenshots are left in `target/tmp`.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use redirector_lab::dns::Query;
use redirector_lab::peers::http::{Reply, Server};
use redirector_lab::{Netns, fci};
use serde_json::json;

use crate::browser::Browser;
use crate::{HOST, Site, curl};

const MARKUP: &str = "<img src=x onerror=document.title='owned'><b id=owned>";
const PEERS: &str = r#"
    [[dcdn]]
    name = "b"
    priority = 20
    fci = { file = "b.json" }
    [[dcdn]]
    name = "hostile"
    fci = { url = "http://127.0.0.1:8080/fci" }
"#;

#[test]
fn the_page_shows_traffic_and_peers_and_explains() -> Result<()> {
    let mut site = Site::new(PEERS)?;
    let offer = fci::redirect("b.dcdn.example").cidrs(["198.18.0.0/15"]);
    site.router.write("b.json", fci::advertisement([offer]))?;
    let _peer = serve_markup(&site.link.server)?;
    site.router.start()?;

    let done = AtomicBool::new(false);
    let browser = thread::scope(|scope| {
        let traffic = scope.spawn(|| send_traffic(&site, &done));
        let browser = drive(&site);
        done.store(true, Relaxed);
        traffic.join().expect("the traffic ends").and(browser)
    })?;

    site.router.stop()?;
    browser.wait_for_text("#readiness", "no answer")?;
    let config = std::fs::read_to_string(site.router.config_path())?;
    let signed = config.replace("nameservers =", "dnssec.keys = 'keys', nameservers =");
    site.router.configure(&signed)?;
    site.router.run(&["dnssec", "keygen", "cdn.example"])?;
    site.router.start()?;
    browser.wait_for_text("#signed-list", "the first expires in 13 d")?;
    browser.wait_for_text("#readiness.good", "ready")
}

fn drive(site: &Site) -> Result<Browser> {
    let browser = Browser::start(&site.link.server)?;
    browser.open(&site.url("/"))?;
    browser.wait_for_text("#readiness.good", "ready")?;
    browser.wait_for_text("#share-note", "eth0 native")?;
    // Nine queries in ten are steered, and six of those nine go to `a`.
    wait_for_percent(&browser, "#share", 90.0)?;
    wait_for_percent(&browser, "#dcdns li:first-child .amount b", 66.7)?;
    assert_eq!(
        browser.eval("document.querySelectorAll('#chart polygon').length")?,
        2
    );

    browser.wait_for_text("#warning-list", MARKUP)?;
    browser.wait_for_text("#dcdns p.bad", MARKUP)?;
    assert_eq!(
        browser.eval("document.querySelectorAll('main img, #owned').length")?,
        0
    );
    assert_ne!(browser.eval("document.title")?, "owned");

    browser.fill("#host", HOST)?;
    browser.fill("#address", "198.18.1.1")?;
    browser.click("#explain button")?;
    browser.wait_for_text("#explanation .answer", "a.dcdn.example")?;
    browser.wait_for_text("#explanation h3", "scope /16")?;

    let mut backgrounds = Vec::new();
    for (width, scheme) in [(1200, "light"), (1200, "dark"), (360, "light")] {
        view(&browser, "page", width, scheme)?;
        backgrounds.push(browser.eval("getComputedStyle(document.body).backgroundColor")?);
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    assert_eq!(browser.errors()?, json!([]));
    let foreign =
        "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(origin))";
    assert_eq!(browser.eval(foreign)?, json!([]));

    site.router.run(&["weight", "a", "7"])?;
    browser.wait_for_text("#dcdns li:first-child", "weight set to 7 for all hosts")?;
    site.router.run(&["drain", "a"])?;
    browser.wait_for_text("#dcdns li:first-child .badge", "drained")?;
    browser.click("#explain button")?;
    browser.wait_for_text("#explanation .answer", "b.dcdn.example")?;
    browser.fill("#address", MARKUP)?;
    browser.click("#explain button")?;
    browser.wait_for_text("#explanation .bad", "address")?;
    assert_eq!(
        browser.eval("document.querySelectorAll('main img, #owned').length")?,
        0
    );
    Ok(browser)
}

#[test]
fn the_page_shows_health_ucdns_and_the_fleet() -> Result<()> {
    let mut site = Site::new(
        r#"
        [[dcdn]]
        name = "sick"
        fci = { file = "sick.json" }
        health = { protocol = "tcp", port = 9, interval = 0.1, allow = ["127.0.0.0/8"] }
        [[ucdn]]
        name = "partner"
        token-file = "partner.token"
        hosts = ["*.partner.example"]
        metadata = { url = "http://127.0.0.1:9/mi/host-index" }
        [fleet]
        nats = ["nats://127.0.0.1:9"]
        node = "paris-1"
        "#,
    )?;
    let offer = fci::advertisement([fci::redirect("127.0.0.1")]);
    site.router.write("sick.json", offer)?;
    site.router.write("partner.token", "a-token-for-tests")?;
    site.router.start()?;

    let browser = Browser::start(&site.link.server)?;
    browser.open(&site.url("/"))?;
    browser.wait_for_text("#dcdns", "0 of 1 target up")?;
    browser.wait_for_text("#other-list li:first-child .badge", "failing")?;
    browser.wait_for_text("#other-list li:last-child", "node paris-1")?;
    browser.wait_for_text("#other-list li:last-child .badge", "cut off")?;
    for (width, scheme) in [(1200, "light"), (360, "dark")] {
        view(&browser, "faults", width, scheme)?;
    }
    assert_eq!(browser.errors()?, json!([]));
    Ok(())
}

#[test]
fn the_page_shows_coverage_a_hold_and_a_dcdn_that_takes_nobody() -> Result<()> {
    let mut site = Site::new("guard = {}\n[[dcdn]]\nname = 'idle'\nfci.file = 'idle.json'")?;
    site.router
        .write("idle.json", fci::advertisement([fci::withdrawal()]))?;
    site.router.start()?;
    site.router
        .write("a.json", fci::advertisement([fci::redirect("all.example")]))?;
    site.router.reload()?;

    let browser = Browser::start(&site.link.server)?;
    browser.open(&site.url("/"))?;
    browser.wait_for_text(
        "#dcdns li:first-child .coverage",
        "offers 65,536, wins 65,536",
    )?;
    browser.wait_for_text("#dcdns li:first-child .badge.warn", "held")?;
    browser.wait_for_text("#dcdns li:first-child p.bad", "max-gain")?;
    browser.wait_for_text("#dcdns li:nth-child(2) .badge", "empty")?;
    browser.wait_for_text("#dcdns li:nth-child(2) .coverage", "takes nobody")?;
    browser.fill("#host", HOST)?;
    browser.fill("#address", "198.18.1.1")?;
    browser.click("#explain button")?;
    browser.wait_for_text("#explanation .bad", "is held")?;
    for (width, scheme) in [(1200, "light"), (360, "dark")] {
        view(&browser, "guard", width, scheme)?;
    }
    assert_eq!(browser.errors()?, json!([]));
    Ok(())
}

/// Checks that the page fits the width, and takes a screenshot.
fn view(browser: &Browser, name: &str, width: u32, scheme: &str) -> Result<()> {
    browser.emulate(width, scheme)?;
    let page = "document.documentElement";
    assert_eq!(
        browser.eval(&format!("{page}.scrollWidth - {page}.clientWidth"))?,
        0
    );
    let file = format!("{name}-{width}-{scheme}.png");
    browser.screenshot(&Path::new(env!("CARGO_TARGET_TMPDIR")).join(file))
}

#[test]
fn the_listener_only_reads() -> Result<()> {
    let site = Site::start("")?;
    for method in ["POST", "PUT", "DELETE"] {
        assert_eq!(
            curl(&site.link.server, &["-X", method, &site.url("/")])?.0,
            405
        );
    }
    let (status, head) = curl(&site.link.server, &["--head", &site.url("/")])?;
    assert!(
        status == 200 && head.contains("default-src 'none'"),
        "{head}"
    );
    assert_eq!(site.get("/redirector.toml")?.0, 404);
    for query in ["", "host=%ff&address=::1", "host=other.example&address=::1"] {
        assert_eq!(site.get(&format!("/page/explain?{query}"))?.0, 400);
    }
    Ok(())
}

fn wait_for_percent(browser: &Browser, selector: &str, expected: f64) -> Result<()> {
    let read = format!("parseFloat(document.querySelector('{selector}').innerText)");
    redirector_lab::wait_for(&format!("{expected}% in {selector}"), || {
        let shown = browser.eval(&read)?;
        anyhow::ensure!(
            shown.as_f64().is_some_and(|it| (it - expected).abs() < 3.0),
            "it is {shown}"
        );
        Ok(())
    })
}

fn send_traffic(site: &Site, done: &AtomicBool) -> Result<()> {
    let start = Instant::now();
    while !done.load(Relaxed) && start.elapsed() < Duration::from_secs(600) {
        for (times, subnet) in [
            (6, "198.18.1.0/24"),
            (2, "198.19.1.0/24"),
            (1, "203.0.113.0/24"),
        ] {
            site.ask(times, &Query::new(HOST).subnet(subnet))?;
        }
        // A transfer, which only userspace can refuse.
        site.ask(1, &Query::new("nothing.cdn.example").qtype(252))?;
        thread::sleep(Duration::from_millis(30));
    }
    Ok(())
}

/// A peer whose advertisement has markup where a prefix should be, which the refusal quotes.
fn serve_markup(netns: &Netns) -> Result<Server> {
    let server = Server::start(Some(netns), "127.0.0.1:8080")?;
    let body = fci::advertisement([fci::redirect("x.example").footprint("ipv4cidr", [MARKUP])]);
    server.say(Reply::new(body).header("Content-Type: application/json"));
    Ok(server)
}
