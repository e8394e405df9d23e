//! A peer that fails in every way, while its last good table answers and another peer goes on.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use redirector_lab::{
    Authority, fci, gzip,
    peers::http::{Call, Server},
};

use crate::{
    alto::{advertisement, directory, update},
    site::{CLIENT, Site, TOKEN, dcdn, offer},
};

const OTHER_CLIENT: &str = "203.0.113.0/24";
const GOOD: &str = "good.example";

/// dCDN `a` on `peer`, which is to fail, and `b` on `bystander`.
struct Scene {
    site: Site,
    peer: Server,
    bystander: Server,
}

impl Scene {
    fn start(source: impl FnOnce(&Server) -> String) -> Result<Self> {
        let mut site = Site::new()?;
        let (peer, bystander) = (site.peer()?, site.peer()?);
        let failing = dcdn(
            "a",
            &format!("{}, interval = 0.3, timeout = 2", source(&peer)),
        );
        let working = dcdn(
            "b",
            &format!("url = '{}', interval = 0.1", bystander.url("/fci")),
        );
        site.serve(&(failing + &working))?;
        site.wait_for_target(CLIENT, GOOD)?;
        Ok(Self {
            site,
            peer,
            bystander,
        })
    }

    /// Runs `faults`, and asks for `a`'s client all the while.
    fn throughout(&self, faults: impl FnOnce() -> Result<()>) -> Result<()> {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let asker = scope.spawn(|| {
                while !done.load(Relaxed) {
                    let target = self.site.target(CLIENT)?;
                    ensure!(target == GOOD, "the answer became {target}");
                    thread::sleep(Duration::from_millis(10));
                }
                Ok(())
            });
            let outcome = faults();
            done.store(true, Relaxed);
            outcome.and(asker.join().unwrap())
        })?;
        let shown = self.site.log() + &self.site.status()?.to_string();
        ensure!(!shown.contains(TOKEN), "the token is shown: {shown}");
        Ok(())
    }

    /// Waits for `a` to be reported so, and sees that `b` can still change.
    fn expect(&self, error: &str) -> Result<()> {
        self.site.wait_for_error("a", error)?;
        let target = format!("b{}.example", fastrand::u32(..));
        let offer = fci::redirect(&target).cidrs([OTHER_CLIENT]);
        self.bystander.serve("/fci", fci::advertisement([offer]));
        self.site.wait_for_target(OTHER_CLIENT, &target)
    }

    /// The faults that any request can meet.
    fn fail_requests_to(&self, path: &str, restore: impl Fn()) -> Result<()> {
        let Self { site, peer, .. } = self;
        peer.on(path, Call::wait_for_hangup);
        self.expect("timed out")?;
        peer.on(path, |call| call.reply(503, &[], "busy"));
        self.expect("503")?;
        peer.on(path, |mut call| call.write(b"\0\xff not HTTP\r\n\r\n"));
        self.expect("invalid HTTP")?;
        peer.on(path, |call| call.reply(200, &[], b"{\x1b[2J\xff"));
        self.expect("not valid UTF-8")?;
        peer.on(path, |mut call| {
            call.head(200, &[("content-length", "1000")])?;
            call.write(offer("cut-off.example"))
        });
        self.expect("the connection failed")?;
        peer.on(path, |mut call| {
            call.head(200, &[])?;
            endlessly(call, b' ')
        });
        self.expect("larger than the limit")?;
        let here = peer.url(path);
        peer.on(path, move |call| {
            call.reply(302, &[("location", &here)], "")
        });
        self.expect("in a loop")?;
        let bomb = gzip(vec![b' '; 1 << 20]).repeat(257);
        peer.on(path, move |call| {
            call.reply(200, &[("content-encoding", "gzip")], &bomb)
        });
        self.expect("larger than the limit")?;

        peer.on(path, |call| match call.request.header("authorization") {
            Some("Bearer new-token") => call.reply(418, &[], ""),
            _ => call.reply(401, &[], ""),
        });
        self.expect("401")?;
        site.write("token", "new-token")?;
        self.expect("418")?;

        peer.present(&Authority::new()?.server(&["127.0.0.1"])?)?;
        self.expect("UnknownIssuer")?;
        peer.present(&site.authority.server(&["other.example"])?)?;
        self.expect("not valid for name")?;
        peer.present(&site.authority.server(&["127.0.0.1"])?)?;
        restore();
        site.wait_for_no_error("a")
    }
}

/// Writes until the router hangs up, which it must do long before a gibibyte.
fn endlessly(mut call: Call, byte: u8) -> Result<()> {
    (0..1 << 14).try_for_each(|_| call.write([byte; 1 << 16]))
}

#[test]
fn a_pulled_peer_fails_in_every_way() -> Result<()> {
    let serve = |peer: &Server| peer.serve("/fci", offer(GOOD));
    let scene = Scene::start(|peer| {
        serve(peer);
        format!("url = '{}'", peer.url("/fci"))
    })?;
    scene.throughout(|| scene.fail_requests_to("/fci", || serve(&scene.peer)))
}

fn alto_scene(keys: &str) -> Result<Scene> {
    Scene::start(|peer| {
        peer.serve("/directory", directory(peer));
        peer.serve("/all", advertisement(GOOD));
        format!("alto = '{}', {keys}", peer.url("/directory"))
    })
}

#[test]
fn an_alto_directory_fails_in_every_way() -> Result<()> {
    let scene = alto_scene("stream = false")?;
    let restore = || scene.peer.serve("/directory", directory(&scene.peer));
    scene.throughout(|| scene.fail_requests_to("/directory", restore))
}

#[test]
fn an_update_stream_fails_in_every_way() -> Result<()> {
    let scene = alto_scene("stream = true")?;
    let after_a_good_start = |fault: fn(Call) -> Result<()>| {
        // The router is back at once, so it is held there until the error has been seen.
        let failed = AtomicBool::new(false);
        scene.peer.on("/updates", move |mut stream| {
            if failed.swap(true, Relaxed) {
                return stream.reply(503, &[("retry-after", "3")], "");
            }
            stream.head(200, &[("content-type", "text/event-stream")])?;
            update(&mut stream, "alto-cdni", "all", advertisement(GOOD))?;
            thread::sleep(Duration::from_millis(200));
            fault(stream)
        });
    };
    let expect = |error| {
        scene.site.wait_for_log(error)?;
        scene.expect("503")
    };
    scene.throughout(|| {
        after_a_good_start(|mut stream| {
            let whole = advertisement("cut-off.example");
            stream.write(format!(
                "event: application/alto-cdni+json,all\ndata: {whole}\n"
            ))
        });
        expect("the update stream: the connection failed")?;
        after_a_good_start(Call::wait_for_hangup);
        expect("the update stream: timed out after 6s")?;
        after_a_good_start(|mut stream| {
            stream.write("event: application/alto-cdni+json,all\ndata: <html>\n\n")
        });
        expect("it is not JSON")?;
        after_a_good_start(|mut stream| {
            stream.write("event: application/alto-cdni+json,all\ndata: ")?;
            endlessly(stream, b'x')
        });
        expect("an event is larger than 256 MiB")
    })?;

    let updates = scene.peer.calls("/updates");
    let mut stream = updates.next_stream()?;
    update(
        &mut stream,
        "alto-cdni",
        "all",
        advertisement("back.example"),
    )?;
    scene.site.wait_for_target(CLIENT, "back.example")
}
