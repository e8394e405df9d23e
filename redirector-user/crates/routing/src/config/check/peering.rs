//! Checks that the peering listener can tell its callers apart.

use std::{net::SocketAddr, path::Path};

use crate::config::{
    error::Invalid,
    model::Config,
    tls::{PeerTls, ServerTls},
    value::first_repeat,
};

pub fn finish(config: &mut Config, folder: &Path) -> Result<(), Invalid> {
    let Some(peering) = &mut config.peering else {
        return Ok(());
    };
    peering.tls.iter_mut().for_each(|tls| tls.anchor(folder));
    if peering.listen.is_empty() || first_repeat(&peering.listen).is_some() {
        return Err(Invalid::new(
            "peering.listen",
            "list one address or more, each once",
        ));
    }
    let is_exposed = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
    if peering.tls.is_none() && !peering.insecure && peering.listen.iter().any(is_exposed) {
        let message = "plain HTTP beyond loopback needs `insecure = true`; better, give `tls`";
        return Err(Invalid::new("peering.listen", message));
    }
    let listener = peering.tls.as_ref();
    let dcdns = config.dcdns.iter().map(|dcdn| &dcdn.tls);
    check_client_names("dcdn", dcdns.collect(), listener)?;
    let ucdns = config.ucdns.iter().map(|ucdn| &ucdn.tls);
    check_client_names("ucdn", ucdns.collect(), listener)?;
    let cannot_push = config.dcdns.iter().position(|dcdn| {
        let pushes = dcdn.fci.as_ref().is_some_and(|fci| fci.push);
        pushes && dcdn.token_file.is_none() && dcdn.tls.client_name.is_none()
    });
    cannot_push.map_or(Ok(()), |index| {
        let message = "a dCDN that pushes needs a `token-file` or a `tls.client-name`";
        Err(Invalid::new(format!("dcdn.{index}.fci.push"), message))
    })
}

fn check_client_names(
    table: &str,
    peers: Vec<&PeerTls>,
    listener: Option<&ServerTls>,
) -> Result<(), Invalid> {
    let mut seen = foldhash::HashSet::default();
    for (index, tls) in peers.into_iter().enumerate() {
        let verified = listener.is_some_and(|it| it.client_ca.is_some() || tls.client_ca.is_some());
        let message = match &tls.client_name {
            Some(_) if !verified => {
                "this needs a `client-ca`, here or in [peering], and [peering] needs `tls`"
            }
            Some(name) if !seen.insert(name.to_ascii_lowercase()) => {
                "another peer has this name; give each its own"
            }
            _ => continue,
        };
        return Err(Invalid::new(
            format!("{table}.{index}.tls.client-name"),
            message,
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_that_cannot_tell_or_protect_its_peers_is_refused() {
        let local = "peering.listen = ['127.0.0.1:1']";
        for (text, expected) in [
            (
                "peering.listen = ['[::]:1']".into(),
                "needs `insecure = true`",
            ),
            (
                format!("{local}\ndcdn = [{{ name = 'a', fci.push = true }}]"),
                "needs a `token-file`",
            ),
            (
                format!("{local}\ndcdn = [{{ name = 'a', tls.client-name = 'a' }}]"),
                "needs a `client-ca`",
            ),
            (
                format!("{local}\ndcdn = [{{ name = 'a', tls.client-ca = 'a.pem' }}]"),
                "needs `client-name`",
            ),
        ] {
            let error = Config::example(&text).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}
