//! Each way to log in to NATS.

use anyhow::Result;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use nkeys::KeyPair;
use redirector_lab::{Authority, fleet::Fleet};
use serde_json::{Value, json};

use crate::scene::{PULLED, Scene};

#[test]
fn nats_is_reached_with_mutual_tls_and_a_password() -> Result<()> {
    let settings =
        "tls { cert_file: server.pem, key_file: server.key, ca_file: ca.pem, verify: true }
                    authorization { user: router, password: right-password }";
    let (fleet, authority) = (Fleet::new(1, 1, settings)?, Authority::new()?);
    let (server, router) = (&fleet.servers[0], &fleet.nodes[0].router);
    authority
        .server(&[&server.host.v4.to_string()])?
        .write(server.dir(), "server")?;
    authority.client("node")?.write(router.dir(), "client")?;
    std::fs::write(server.dir().join("ca.pem"), authority.pem())?;
    router.write("ca.pem", Authority::new()?.pem())?;
    router.write("password", "wrong-password\n")?;
    let keys = "tls = { ca = 'ca.pem', certificate = 'client.pem', key = 'client.key' }
                user = 'router'
                password-file = 'password'";
    let mut scene = Scene::new(fleet, keys)?;
    scene.servers[0].start()?;
    scene.nodes[0].router.start()?;

    let router = &scene.nodes[0].router;
    router.wait_for_log("UnknownIssuer")?;
    router.write("ca.pem", authority.pem())?;
    router.wait_for_log("authorization violation")?;
    router.write("password", "right-password\n")?;
    scene.converge(PULLED, "pulled.example")?;
    assert!(!router.log().contains("-password"));
    Ok(())
}

#[test]
fn a_token() -> Result<()> {
    let settings = "authorization { token: right-token }";
    logs_in(settings, "token-file", ["wrong-token", "right-token"])
}

#[test]
fn an_nkey() -> Result<()> {
    let (stranger, user) = (KeyPair::new_user(), KeyPair::new_user());
    let settings = format!(
        "authorization {{ users: [{{ nkey: {} }}] }}",
        user.public_key()
    );
    logs_in(&settings, "nkey-file", [&stranger.seed()?, &user.seed()?])
}

#[test]
fn a_creds_file() -> Result<()> {
    let operator = KeyPair::new_operator();
    let [system, account, foreign] = [(); 3].map(|()| KeyPair::new_account());
    let unlimited = |keys: &str| Value::from_iter(keys.split(' ').map(|key| (key, -1)));
    let preload = |account: &KeyPair, limits: &str| {
        let claims = json!({ "type": "account", "limits": unlimited(limits) });
        anyhow::Ok(format!(
            "{}: {}",
            account.public_key(),
            jwt(&operator, account, claims)?
        ))
    };
    let basic = "subs data payload imports exports conn leaf";
    let with_jetstream = format!("{basic} mem_storage disk_storage streams consumer");
    let settings = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}\n{}\n}}",
        jwt(&operator, &operator, json!({ "type": "operator" }))?,
        system.public_key(),
        preload(&system, basic)?,
        preload(&account, &with_jetstream)?,
    );
    let creds = |account: &KeyPair| {
        let (user, mut claims) = (KeyPair::new_user(), unlimited("subs data payload"));
        claims["type"] = "user".into();
        let block =
            |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
        let token = block("NATS USER JWT", jwt(account, &user, claims)?);
        anyhow::Ok(token + "\n" + &block("USER NKEY SEED", user.seed()?))
    };
    logs_in(
        &settings,
        "credentials-file",
        [&creds(&foreign)?, &creds(&account)?],
    )
}

/// The wrong secret is refused, the right one then needs no restart, and neither reaches the log.
fn logs_in(settings: &str, key: &str, [wrong, right]: [&str; 2]) -> Result<()> {
    let fleet = Fleet::new(1, 1, settings)?;
    let mut scene = Scene::new(fleet, &format!("{key} = 'secret'"))?;
    scene.nodes[0]
        .router
        .write("secret", format!("{wrong}\n"))?;
    scene.servers[0].start()?;
    scene.nodes[0].router.start()?;

    let router = &scene.nodes[0].router;
    router.wait_for_log("authorization violation")?;
    router.write("secret", format!("{right}\n"))?;
    scene.converge(PULLED, "pulled.example")?;
    let mut lines = wrong.lines().chain(right.lines());
    assert!(lines.all(|line| line.is_empty() || !router.log().contains(line)));
    Ok(())
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> Result<String> {
    claims["version"] = 2.into();
    let header = json!({ "typ": "JWT", "alg": "ed25519-nkey" });
    let body = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims });
    let signed = [header, body].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = signed.join(".");
    let signature = BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes())?);
    Ok(format!("{signed}.{signature}"))
}
