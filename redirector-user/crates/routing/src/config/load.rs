//! From a file to a checked configuration.

use std::path::Path;

use super::{
    check,
    error::ConfigError,
    include,
    model::Config,
    origins::{File, Origins},
    places::{parse, read},
};

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (text, path) = read(path)?;
        let (mut config, mut origins) = Self::unchecked(File { path, text })?;
        include::follow(&mut config, &mut origins)?;
        config.checked(&origins)
    }

    /// Reads and checks a configuration, without opening any file that it names or includes.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let (path, text) = (path.to_owned(), text.to_owned());
        let (config, origins) = Self::unchecked(File { path, text })?;
        config.checked(&origins)
    }

    fn unchecked(main: File) -> Result<(Self, Origins), ConfigError> {
        let mut config: Self = parse(&main.text, &main.path)?;
        config.path.clone_from(&main.path);
        let origins = Origins::new(main, &include::lengths(&config));
        Ok((config, origins))
    }

    fn checked(mut self, origins: &Origins) -> Result<Self, ConfigError> {
        check::finish(&mut self, origins).map_err(|invalid| origins.error(&invalid))?;
        Ok(self)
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
