//! A player's requests from a page on another origin, in a browser.

use anyhow::Result;
use redirector_lab::peers::http::{Reply, Request, Server};
use redirector_lab::{Link, Router, fci};
use serde_json::json;

use crate::browser::Browser;

const SEGMENT: &str = "0123456789";

/// A cache that lets every page in, so that only the router can keep one out.
fn cache(request: &Request) -> Reply {
    let reply = match (&*request.method, request.header("range")) {
        ("OPTIONS", _) => Reply::new("").header("access-control-allow-headers: *"),
        (_, Some("bytes=2-5")) => (Reply::new(&SEGMENT[2..=5]).status(206))
            .header(&format!("content-range: bytes 2-5/{}", SEGMENT.len())),
        _ => Reply::new("#EXTM3U"),
    };
    (reply.header("access-control-allow-origin: *")).header("cache-control: no-store")
}

#[test]
fn only_a_listed_page_can_play_through_the_redirect() -> Result<()> {
    let link = Link::new()?;
    let pages = Server::start(Some(&link.server), "127.0.0.1:8080")?;
    pages.say(Reply::new("<title>Player</title>").header("content-type: text/html"));
    let edge = Server::start(Some(&link.server), "127.0.0.1:8081")?;
    edge.script(cache);
    let mut router = Router::in_netns(&link.server)?;
    let target = fci::withdrawal().with("http-target", json!({ "host": "edge.localhost:8081" }));
    router.write("a.json", fci::advertisement([target]))?;
    // Redirects can be cached, so the second page meets the first one's.
    router.configure(
        r#"http = { listen = ["127.0.0.1:8000", "[::1]:8000"], cache-control = "max-age=600" }
        dcdn = [{ name = "a", fci.file = "a.json" }]
        [[host]]
        name = "video.localhost"
        http-default = "//default.localhost"
        cors.origins = ["http://listed.localhost:8080"]
        [[host]]
        name = "plain.localhost"
        http-default = "//default.localhost""#,
    )?;
    router.start()?;

    let browser = Browser::start(&link.server)?;
    let play = |host: &str| {
        let cmcd = json!({ "CMCD-Request": "bl=0" });
        let ranged = json!({ "CMCD-Request": "bl=0", "Range": "bytes=2-5" });
        let requests = [("a.m3u8", json!({})), ("b.m3u8", cmcd), ("1.ts", ranged)];
        let fetch = |(path, headers)| browser.fetch(&format!("http://{host}:8000/{path}"), headers);
        requests.into_iter().map(fetch).collect::<Result<Vec<_>>>()
    };
    browser.open("http://listed.localhost:8080/")?;
    assert_eq!(
        play("video.localhost")?,
        ["200 #EXTM3U", "200 #EXTM3U", "206 2345"]
    );
    let last = edge.requests_to("/1.ts").pop().unwrap();
    assert_eq!(last.header("cmcd-request"), Some("bl=0"));
    assert_eq!(last.header("origin"), Some("null"));

    let served = edge.requests().len();
    assert_eq!(play("plain.localhost")?, ["TypeError"; 3]);
    browser.open("http://other.localhost:8080/")?;
    assert_eq!(play("video.localhost")?, ["TypeError"; 3]);
    assert_eq!(edge.requests().len(), served);
    Ok(())
}
