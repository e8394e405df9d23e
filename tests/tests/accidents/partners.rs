//! Partners stay apart, and a credential that is removed stops working.

use std::{fs, process::Command};

use anyhow::Result;
use redirector_lab::{Authority, Process, fci, output, wait_until};
use serde_json::json;

use crate::{
    site::{Site, TOKEN, offer},
    wait_for_warning,
};

const WARNING: &str = "told apart only by name";

/// `a` and `b` each have an authority and a certificate. `b`'s has also signed `a`'s name.
fn site() -> Result<Site> {
    let site = Site::new()?;
    (site.authority.server(&["127.0.0.1"])?).write(site.dir(), "server")?;
    let (a, b) = (Authority::new()?, Authority::new()?);
    for (name, authority) in [("a", &a), ("b", &b)] {
        site.write(&format!("{name}-ca.pem"), authority.pem())?;
        (authority.client(&format!("{name}.example"))?).write(site.dir(), name)?;
    }
    b.client("a.example")?.write(site.dir(), "misissued")?;
    site.write("both.pem", a.pem() + &b.pem())?;
    site.write("offer.json", offer("one.example"))?;
    Ok(site)
}

fn listener(more: &str) -> String {
    format!(
        "peering.listen = $PEERING
         peering.tls = {{ certificate = 'server.pem', key = 'server.key'{more} }}\n"
    )
}

fn curl(site: &Site, arguments: &str, path: &str) -> Command {
    let mut curl = Command::new("curl");
    curl.current_dir(site.dir());
    curl.args(format!("-qsSN --noproxy * --cacert ca.pem {arguments}").split(' '));
    curl.arg(format!("https://{}{path}", site.peering));
    curl
}

fn certificate(stem: &str) -> String {
    format!("--cert {stem}.pem --key {stem}.key")
}

#[test]
fn only_a_peers_own_authority_vouches_for_it() -> Result<()> {
    let mut site = site()?;
    let tables = |own: bool| {
        let table = |name| {
            let authority = own.then(|| format!("tls.client-ca = '{name}-ca.pem'\n"));
            format!(
                "[[dcdn]]\nname = '{name}'\nfci.push = true\ntls.client-name = '{name}.example'\n{}",
                authority.unwrap_or_default()
            )
        };
        table("a") + &table("b")
    };
    let push = |site: &Site, stem, dcdn| {
        let arguments = format!(
            "{} -o /dev/null -w %{{http_code}} -T offer.json",
            certificate(stem)
        );
        output(&mut curl(site, &arguments, &format!("/fci/{dcdn}")))
    };
    let shared = listener(", client-ca = 'both.pem'");
    site.serve(&(shared.clone() + &tables(false)))?;
    assert!(site.run(&["check"])?.contains(WARNING));
    wait_for_warning(&site, WARNING, true)?;
    assert_eq!(push(&site, "misissued", "a")?, "200");

    for listener in [shared, listener("")] {
        site.set_up(&(listener + &tables(true)))?;
        site.reload()?;
        wait_for_warning(&site, WARNING, false)?;
        assert_eq!(push(&site, "misissued", "a")?, "401");
        assert_eq!(push(&site, "a", "a")?, "200");
        assert_eq!(push(&site, "b", "b")?, "200");
    }
    Ok(())
}

#[test]
fn a_credential_that_is_removed_ends_open_connections() -> Result<()> {
    let mut site = site()?;
    let protocols = json!({"delivery-protocols": ["http/1.1"]});
    let offer = fci::capability("FCI.DeliveryProtocol", protocols);
    site.write("ours.json", fci::advertisement([offer]))?;
    (site.authority.client("c.example")?).write(site.dir(), "c")?;
    site.write("c-ca.pem", site.authority.pem())?;
    site.serve(&format!(
        "{}ucdn = [
            {{ name = 'a', advertisement = 'ours.json', tls.client-name = 'a.example' }},
            {{ name = 'b', advertisement = 'ours.json', tls.client-name = 'b.example' }},
            {{ name = 'c', advertisement = 'ours.json', tls = {{ client-name = 'c.example', client-ca = 'c-ca.pem' }} }},
            {{ name = 'd', advertisement = 'ours.json', token-file = 'token' }},
         ]",
        listener(", client-ca = 'both.pem'")
    ))?;
    let credentials = [
        certificate("b"),
        certificate("c") + " --http1.1",
        format!("--oauth2-bearer {TOKEN}"),
        certificate("a"),
    ];
    let open = |credentials: &String| {
        let request = r#"{"add":{"s":{"resource-id":"cdni"}}}"#;
        let media_type = "content-type:application/alto-updatestreamparams+json";
        let arguments = format!("{credentials} -f --retry 30 -H {media_type} -d {request}");
        let stream = Process::spawn("curl", &mut curl(&site, &arguments, "/alto/updates"))?;
        stream.wait_for_log("http/1.1")?;
        Ok(stream)
    };
    let mut streams: Vec<_> = credentials.iter().map(open).collect::<Result<_>>()?;
    let removals: [&dyn Fn() -> Result<()>; 3] = [
        &|| site.write("both.pem", fs::read(site.dir().join("a-ca.pem"))?),
        &|| site.write("c-ca.pem", "\n"),
        &|| Ok(fs::remove_file(site.dir().join("token"))?),
    ];
    for (index, remove) in removals.into_iter().enumerate() {
        streams[index..]
            .iter_mut()
            .try_for_each(Process::ensure_running)?;
        remove()?;
        wait_until("the stream to end", || {
            streams[index].exit_status().is_some()
        })?;
        let again = format!("-f {}", credentials[index]);
        assert!(output(&mut curl(&site, &again, "/fci")).is_err());
    }
    output(&mut curl(&site, &format!("-f {}", credentials[3]), "/fci"))?;
    streams[3].ensure_running()
}
