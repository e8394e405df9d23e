//! From a file to a checked configuration.

use std::path::Path;

use super::{
    check,
    error::ConfigError,
    model::Config,
    places::{parse, read},
};

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (text, path) = read(path)?;
        Self::parse(&text, &path)
    }

    /// Reads and checks a configuration, without opening any file that it names.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = parse(text, path)?;
        config.path = path.to_owned();
        check::finish(&mut config).map_err(|invalid| ConfigError::invalid(path, text, &invalid))?;
        Ok(config)
    }
}

#[cfg(any(test, feature = "testing"))]
impl Config {
    /// A configuration with a DNS listener and the zone `cdn.example`, followed by `rest`.
    pub fn example(rest: &str) -> Result<Self, ConfigError> {
        let start = "dns.listen = ['192.0.2.53:53', '[2001:db8::53]:53']\n\
                     zone = [{ name = 'cdn.example', nameservers = ['ns.example.net'] }]\n";
        Self::parse(&format!("{start}{rest}"), Path::new("/etc/r.toml"))
    }
}
