//! Who is measured, and with what configuration.

use std::fmt::Write;
use std::path::Path;

use redirector_lab::Table;
use redirector_lab::peers::TTL;

use crate::traffic::Scrutiny;
use crate::workload::{Workload, ZONE};

/// On, but never reached.
const RATE_LIMIT: &str = "rate-limit = { per-second = 100000000, slip = 2 }";
const COOKIES: &str = "cookies = {}";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
    /// Sends each query back: the limit of the link and the client
    Reflector,
    /// redirector's defaults, in native mode
    Indexed,
    /// With `lookup = "trie"`
    Trie,
    /// Without XDP
    Userspace,
    /// The geoip plugin with a `nets` file; 1 MiB socket buffers; cookies off
    Gdnsd,
    /// mod-geoip by subnet, with one wildcard for the hosts. What the machine's default socket
    /// buffers cannot hold is lost once, and the rest keeps it busy
    Knot,
    /// The same in XDP mode, where the kernel loads its program
    KnotXdp,
    RateLimit,
    Cookies,
    RateLimitCookies,
    Nsid,
    Deny,
    /// Logs one query in 1,000
    QueryLog,
    RouteCheck,
    /// In the HTTP section only
    #[value(hide = true)]
    Nginx,
    /// In the recursion section only
    #[value(hide = true)]
    Recursive,
    /// In the guard section only
    #[value(hide = true)]
    Guarded,
    /// Like `Indexed`, but the binary of --against
    #[value(hide = true)]
    OtherBuild,
}

impl Contender {
    /// Where [`Self::Recursive`] finds its dCDN.
    pub const ASKED_AT: &str = "127.0.0.1:8443";

    pub fn title(self) -> &'static str {
        match self {
            Self::Reflector => "Bare XDP reflector",
            Self::Indexed => "redirector",
            Self::Trie => "redirector, trie only",
            Self::Userspace => "redirector, userspace only",
            Self::Gdnsd => "gdnsd",
            Self::Knot => "Knot",
            Self::KnotXdp => "Knot, XDP mode",
            Self::RateLimit => "redirector, rate limit",
            Self::Cookies => "redirector, cookies",
            Self::RateLimitCookies => "redirector, rate limit and cookies",
            Self::Nsid => "redirector, NSID",
            Self::Deny => "redirector, deny list",
            Self::QueryLog => "redirector, query log",
            Self::RouteCheck => "redirector, route check",
            Self::OtherBuild => "redirector, the other build",
            Self::Guarded => "redirector, guard",
            Self::Nginx => "nginx",
            Self::Recursive => "redirector, cached from a dCDN",
        }
    }

    pub fn is_ours(self) -> bool {
        !matches!(
            self,
            Self::Reflector | Self::Gdnsd | Self::Knot | Self::KnotXdp | Self::Nginx
        )
    }

    /// Whether its answers must bypass the kernel's UDP stack.
    pub fn uses_xdp(self) -> bool {
        !matches!(
            self,
            Self::Userspace | Self::Gdnsd | Self::Knot | Self::Nginx
        )
    }

    pub fn scrutiny(self) -> Scrutiny {
        let answers = self != Self::Reflector;
        Scrutiny {
            answers,
            scope: self.is_ours(),
            checksums: self.uses_xdp(),
        }
    }

    /// The configuration of one of ours.
    pub fn config(self, workload: &Workload, interface: &str, pin_dir: &Path) -> String {
        let dns = match self {
            Self::RateLimit => RATE_LIMIT,
            Self::Cookies => COOKIES,
            Self::RateLimitCookies => &format!("{RATE_LIMIT}\n{COOKIES}"),
            Self::Nsid => r#"nsid = "bench""#,
            Self::Deny => r#"deny = ["198.51.100.0/24", "203.0.113.0/24", "2001:db8:bad::/48"]"#,
            Self::QueryLog => r#"query-log = { sample = 1000, dnstap-file = "queries.dnstap" }"#,
            _ => "",
        };
        let xdp = match self {
            Self::Trie => r#"lookup = "trie""#,
            Self::RouteCheck => "route-check = true",
            _ => "",
        };

        let mut text = format!("[dns]\nlisten = $DNS\nthreads = 1\n{dns}\n");
        if self.uses_xdp() {
            let place = format!("interfaces = [{interface:?}]\npin-dir = {pin_dir:?}");
            text += &format!("[xdp]\n{place}\nmode = \"native\"\n{xdp}\n");
        }
        text += &format!("[[zone]]\nname = {ZONE:?}\nnameservers = [\"ns.example\"]\n");
        text += workload.zone_keys();
        text += "[[dcdn]]\nname = \"world\"\n";
        if self == Self::Recursive {
            text.insert_str(0, "provider-id = 'AS64496:0'\nrecursion.deadline = 10\n");
            let url = format!("url = 'http://{}/ri'", Self::ASKED_AT);
            let limits = "requests-per-second = 100000, max-cached = 300000";
            text += &format!("ri = {{ {url}, {limits} }}\n");
            text += "token-file = 'peer.token'\n";
        } else {
            text += "fci = { file = \"world.json\" }\n";
        }
        if self == Self::Guarded {
            text += "guard = {}\n";
        }
        text += &workload.policy.dcdn();
        for host in &workload.hosts {
            let default = Table::DEFAULT_TARGET;
            let _ = writeln!(
                text,
                "[[host]]\nname = {host:?}\ndns-default = {default:?}\nttl = {TTL}"
            );
            text += workload.policy.host_keys();
        }
        text
    }
}
