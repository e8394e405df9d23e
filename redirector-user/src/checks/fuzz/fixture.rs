//! What the targets run against.

use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use redirector_routing::{config::Config, geo::Geo};

/// A file of its own, for the parsers that take a path. It is removed when dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(content: &[u8]) -> Self {
        let name = format!("redirector-fuzz-{:032x}", fastrand::u128(..));
        let folder = env::temp_dir().join(format!("{name}-{}", std::process::id()));
        fs::create_dir(&folder).unwrap();
        let path = folder.join("input");
        fs::write(&path, content).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.0.parent().map(fs::remove_dir_all);
    }
}

/// A configuration with a DNS listener and the zone `cdn.example`, followed by `rest`.
pub fn config(rest: &str) -> Config {
    let start = "dns.listen = ['192.0.2.53:53']\n\
                 zone = [{ name = 'cdn.example', nameservers = ['ns.example.net'] }]\n";
    Config::parse(&format!("{start}{rest}"), Path::new("/nonexistent/r.toml")).unwrap()
}

pub fn geo() -> Arc<Geo> {
    static GEO: LazyLock<Arc<Geo>> = LazyLock::new(|| {
        let feed = b"198.51.100.0/24,US\n198.51.100.64/26,US,US-NY\n2001:db8:1::/48,FR\n";
        Arc::new(Geo::load(std::slice::from_ref(&Scratch::new(feed).0)).unwrap())
    });
    Arc::clone(&GEO)
}
