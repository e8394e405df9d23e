//! Checks the keys of health checks and telemetry.

use std::sync::Arc;

use crate::config::{
    error::Invalid,
    model::Config,
    origins::Origins,
    tls::check_url,
    value::{anchor, first_repeat},
};

/// The most telemetry URLs for one dCDN.
const MAX_TELEMETRY: usize = 64;

pub fn finish(config: &mut Config, origins: &Origins) -> Result<(), Invalid> {
    for (index, dcdn) in config.dcdns.iter_mut().enumerate() {
        let (dcdn, folder) = (Arc::make_mut(dcdn), origins.folder_of("dcdn", index));
        if let Some(ca) = dcdn.health.as_mut().and_then(|health| health.ca.as_mut()) {
            anchor(folder, ca);
        }
        let key = format!("dcdn.{index}.telemetry");
        if dcdn.telemetry.len() > MAX_TELEMETRY {
            return Err(Invalid::new(
                key,
                format!("give at most {MAX_TELEMETRY} URLs"),
            ));
        }
        if let Some(again) = first_repeat(dcdn.telemetry.iter().map(|source| &source.id)) {
            return Err(Invalid::new(
                format!("{key}.{again}"),
                "give each URL an `id` of its own",
            ));
        }
        for (number, source) in dcdn.telemetry.iter_mut().enumerate() {
            check_url(&source.url, dcdn.insecure)
                .map_err(|message| Invalid::new(format!("{key}.{number}.url"), message))?;
            source
                .token_file
                .iter_mut()
                .for_each(|path| anchor(folder, path));
            if let Some(tls) = &mut source.tls {
                tls.finish(folder, &format!("{key}.{number}.tls"))?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::dcdn::Dcdn;

    fn dcdn(keys: &str) -> Result<Arc<Dcdn>, String> {
        let start = "host = [{ name = 'v.cdn.example', dns-default = 'd.example' }]\n\
                     [[dcdn]]\nname = 'a'\nfci.url = 'https://a.example/fci'\ntoken-file = 'a.token'";
        let config = Config::example(&format!("{start}\n{keys}"));
        Ok(config.map_err(|error| error.to_string())?.dcdns.remove(0))
    }

    #[test]
    fn unusable_values_are_refused_by_line() {
        for (keys, expected) in [
            ("health = { path = 'healthz' }", "such as \"/healthz\""),
            ("health = { path = '/a b' }", "such as \"/healthz\""),
            ("health = { rise = 0 }", "nonzero"),
            ("health = { status = [20] }", "from 200 to 599"),
            ("health = { intervall = 1 }", "`interval`"),
            (
                "telemetry = [{ url = 'http://a.example/' }]",
                "insecure = true",
            ),
            (
                "telemetry = [{ url = 'https://a/' }, { url = 'https://b/' }]",
                "`id` of its own",
            ),
        ] {
            let error = dcdn(keys).unwrap_err();
            assert!(
                error.contains("line 8") && error.contains(expected),
                "{error}"
            );
        }
    }

    #[test]
    fn the_token_stays_with_its_origin() {
        let keys = "telemetry = [{ id = '1', url = 'https://a.example/load' },\
                    { id = '2', url = 'https://b.example/' },\
                    { id = '3', url = 'https://b.example/', token-file = 'b.token' }]";
        let dcdn = dcdn(keys).unwrap();
        let tokens = dcdn
            .telemetry
            .iter()
            .map(|source| source.access(&dcdn).token_file);
        assert!(tokens.eq([
            Some("/etc/a.token".into()),
            None,
            Some("/etc/b.token".into())
        ]));
    }
}
