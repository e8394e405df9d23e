//! What `ethtool` says of a NIC.

use super::tool::ask_tool;

/// Each is empty where the driver has nothing to say.
#[derive(Default)]
pub struct Ethtool {
    pub about: String,
    /// `None` if `ethtool` is not installed.
    pub features: Option<String>,
    pub private_flags: String,
    pub channels: String,
}

/// A number of channels.
#[derive(Clone, Copy)]
pub struct Channels {
    pub most: u32,
    pub now: u32,
}

impl Ethtool {
    pub fn read(nic: &str) -> Self {
        let ask = |option| ask_tool("ethtool", &[option, nic]);
        Self {
            about: ask("--driver").unwrap_or_default(),
            features: ask("--show-features"),
            private_flags: ask("--show-priv-flags").unwrap_or_default(),
            channels: ask("--show-channels").unwrap_or_default(),
        }
    }

    pub fn driver(&self) -> Option<&str> {
        values(&self.about, "driver").next()
    }

    /// Of a feature or a private flag.
    pub fn is_on(&self, name: &str) -> bool {
        self.state(name).is_some_and(|it| it.starts_with("on"))
    }

    pub fn is_fixed(&self, name: &str) -> bool {
        self.state(name).is_some_and(|it| it.ends_with("[fixed]"))
    }

    /// `kind` is `RX`, `TX` or `Combined`. One that the driver lacks has none.
    pub fn channels(&self, kind: &str) -> Channels {
        let mut counts = values(&self.channels, kind).map(|it| it.parse().unwrap_or(0));
        Channels {
            most: counts.next().unwrap_or(0),
            now: counts.next().unwrap_or(0),
        }
    }

    fn state<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        let texts = self.features.iter().chain([&self.private_flags]);
        texts.flat_map(|text| values(text, name)).next()
    }
}

fn values<'a>(text: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.filter_map(move |(name, value)| (name.trim() == key).then_some(value.trim()))
}
