//! Primaries that misbehave, and zones that an earlier release stored.

use std::{
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use anyhow::Result;
use redirector_lab::{
    Router,
    dns::{Query, rcode, read_tcp, write_tcp},
    free_port, wait_for,
};

use crate::primary::{expect_no_warning, expect_warning, has_serial, new_key};

const NS: &[u8] = b"\xc0\x0c\0\x02\0\x01\0\0\0\x3c\0\x04\x02ns\0";
const WWW: &[u8] = b"\x03www\xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x01";
const WWW_CNAME: &[u8] = b"\x03www\xc0\x0c\0\x05\0\x01\0\0\0\x3c\0\x02\xc0\x0c";

fn soa(serial: u8) -> Vec<u8> {
    let head = b"\xc0\x0c\0\x06\0\x01\0\0\0\x3c\0\x16\0\0\0\0\0";
    [&head[..], &[serial], &[0, 1, 0, 0].repeat(4)].concat()
}

/// The records of each message of an AXFR. The very first also answers a query for the SOA.
type Script = Arc<Mutex<Vec<Vec<Vec<u8>>>>>;

fn mock(script: &Script) -> Result<SocketAddr> {
    let (listener, script) = (TcpListener::bind("127.0.0.1:0")?, Arc::clone(script));
    let serve = move |mut stream: TcpStream| {
        let (query, mut messages) = (read_tcp(&mut stream)?, script.lock().unwrap().clone());
        let question = &query[12..29];
        if question[14] == 6 {
            messages = vec![vec![messages[0][0].clone()]];
        }
        messages.iter().try_for_each(|records| {
            let counts = [0, 1, 0, records.len() as u8, 0, 0, 0, 0];
            write_tcp(
                &mut stream,
                &[
                    &query[..2],
                    &[0x84, 0],
                    &counts,
                    question,
                    &records.concat(),
                ]
                .concat(),
            )
        })
    };
    let address = listener.local_addr()?;
    thread::spawn(move || listener.incoming().flatten().map(serve).for_each(drop));
    Ok(address)
}

fn configure(router: &Router, primaries: &[SocketAddr], more: &str) -> Result<()> {
    let addresses = serde_json::json!(primaries);
    router.configure(&format!(
        "dns.listen = $DNS
         host = [{{ name = 'video.cdn.example', dns-default = 'd.example' }}]
         [[zone]]\nname = 'cdn.example'\nprimary.addresses = {addresses}\n{more}"
    ))
}

fn whole(serial: u8) -> Vec<Vec<Vec<u8>>> {
    vec![vec![soa(serial), NS.into()], vec![WWW.into(), soa(serial)]]
}

#[test]
fn a_faulty_transfer_changes_nothing_and_says_why() -> Result<()> {
    let script = Script::new(Mutex::new(whole(1)));
    let (mut router, primary) = (Router::on_loopback()?, mock(&script)?);
    configure(&router, &[primary], "")?;
    router.start()?;
    wait_for("the zone", || has_serial(&router.client(), 1))?;
    router.write("key", new_key("transfer", "hmac-sha256")?)?;
    for (messages, more, expected) in [
        (vec![vec![soa(2), NS.into()]], "", "it was cut off"),
        (
            vec![vec![soa(2), NS.into()], vec![soa(3)]],
            "",
            "another serial",
        ),
        (
            vec![vec![soa(2), WWW[..9].into()]],
            "",
            "a message is damaged",
        ),
        (
            vec![vec![soa(2), WWW.into(), soa(2)]],
            "",
            "it has no NS record",
        ),
        (
            whole(2),
            "primary.tsig-file = 'key'",
            "TSIG failed (unsigned answer)",
        ),
    ] {
        *script.lock().unwrap() = messages;
        configure(&router, &[primary], more)?;
        router.reload()?;
        expect_warning(&router, expected)?;
        has_serial(&router.client(), 1)?;
    }

    let clash = vec![soa(3), NS.into(), WWW.into(), WWW_CNAME.into(), soa(3)];
    *script.lock().unwrap() = vec![clash];
    configure(&router, &[primary], "")?;
    router.reload()?;
    expect_warning(&router, "CNAME record of www.cdn.example is hidden")?;
    has_serial(&router.client(), 3)
}

#[test]
fn the_primary_that_is_ahead_wins_and_a_new_one_may_be_behind() -> Result<()> {
    let [behind, ahead] = [1, 2].map(|serial| mock(&Script::new(Mutex::new(whole(serial)))));
    let (behind, ahead, dead) = (behind?, ahead?, ([127, 0, 0, 1], free_port()?).into());
    let mut router = Router::on_loopback()?;
    configure(&router, &[dead, behind, ahead], "")?;
    router.start()?;
    expect_warning(&router, &format!("cannot get the serial from {dead}"))?;
    has_serial(&router.client(), 2)?;

    configure(&router, &[behind], "")?;
    router.reload()?;
    wait_for("the other zone", || has_serial(&router.client(), 1))?;
    expect_no_warning(&router)
}

#[test]
fn a_zone_stored_in_format_1_is_served() -> Result<()> {
    let mut router = Router::on_loopback()?;
    configure(&router, &[([127, 0, 0, 1], free_port()?).into()], "")?;
    router.write(
        "state/zones/cdn.example.record",
        include_bytes!("format-1/zone.record"),
    )?;
    router.start()?;
    let www = Query::new("www.cdn.example");
    // Nothing says how old it is.
    assert_eq!(router.client().udp(&www)?.rcode, rcode::SERVFAIL);
    router.stop()?;

    // Its time is in the future, which counts as now.
    router.write(
        "state/zone-checks/cdn.example.record",
        include_bytes!("format-1/check.record"),
    )?;
    router.start()?;
    has_serial(&router.client(), 7)?;
    assert_eq!(router.client().udp(&www)?.target(), Some("192.0.2.1"));
    Ok(())
}
