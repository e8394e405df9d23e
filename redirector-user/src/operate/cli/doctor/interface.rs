//! Checks of a NIC, from what `ip` and `ethtool` say of it.

use redirector_datapath::{AttachMode, InterfaceReport};
use redirector_routing::config::xdp::{Mode, Xdp};
use serde_json::Value;

use super::{Finding, ask_tool};
use crate::operate::status::Status;

/// Drivers that have native XDP in Linux 6.1.
const NATIVE: &str = "atlantic bnxt_en bonding ena fsl_dpaa2_eth fsl_enetc gve hv_netvsc i40e ice igb igc \
                      ixgbe ixgbevf mana mlx4_en mlx5_core mvneta mvpp2 nfp qede sfc st_gmac thunder-nicvf \
                      tun veth vif virtio_net";
/// The most that fits a 4 KiB page, beside XDP's headroom and the kernel's tail.
const ONE_PAGE_MTU: u64 = 3498;

struct Nic<'a> {
    name: &'a str,
    /// From `ip -json -details link`.
    link: &'a Value,
    /// The VLAN interfaces on top of it.
    vlans: Vec<&'a str>,
    driver: String,
    /// From `ethtool -k`, if that is installed.
    offloads: Option<String>,
    /// What the running agent says of it.
    attached: Option<&'a InterfaceReport>,
    /// A stopped agent has left its program here.
    is_pinned: bool,
    mode: Mode,
}

pub fn check_all(names: &[String], xdp: &Xdp, running: Option<&Status>) -> Vec<Finding> {
    let links = ask_tool("ip", &["-json", "-details", "link"]);
    let Some(links) = links.and_then(|text| serde_json::from_str::<Vec<Value>>(&text).ok()) else {
        let message = "they cannot be checked without `ip`";
        return vec![Finding::warning("interfaces", message, "install iproute2")];
    };
    let check = |name: &String| {
        let findings = match links.iter().find(|link| link["ifname"] == **name) {
            Some(link) => Nic::read(name, link, &links, xdp, running).judge(),
            None => {
                let names: Vec<_> = links
                    .iter()
                    .filter_map(|it| it["ifname"].as_str())
                    .collect();
                let fix = format!("in [xdp] interfaces, name one of {}", names.join(", "));
                vec![Finding::failure("link", "there is no such interface", fix)]
            }
        };
        let name = name.clone();
        findings.into_iter().map(move |finding| Finding {
            interface: Some(name.clone()),
            ..finding
        })
    };
    names.iter().flat_map(check).collect()
}

impl<'a> Nic<'a> {
    fn read(
        name: &'a str,
        link: &'a Value,
        links: &'a [Value],
        xdp: &Xdp,
        running: Option<&'a Status>,
    ) -> Self {
        let about = ask_tool("ethtool", &["-i", name]).unwrap_or_default();
        let bound = std::fs::read_link(format!("/sys/class/net/{name}/device/driver")).ok();
        let driver = (about.lines().find_map(|line| line.strip_prefix("driver: ")))
            .or(link["linkinfo"]["info_kind"].as_str())
            .or(bound.as_ref().and_then(|path| path.file_name()?.to_str()))
            .or(link["link_type"].as_str());
        let vlans = links
            .iter()
            .filter(|it| it["linkinfo"]["info_kind"] == "vlan" && it["link"] == name);
        let pin = |mode| {
            xdp.pin_dir
                .join(format!("{mode}-{}", name.replace('.', ":")))
        };
        Self {
            name,
            link,
            vlans: vlans.filter_map(|it| it["ifname"].as_str()).collect(),
            driver: driver.unwrap_or("unknown").to_owned(),
            offloads: ask_tool("ethtool", &["-k", name]),
            attached: running.and_then(|it| it.xdp.interfaces.iter().find(|it| it.name == name)),
            is_pinned: pin(AttachMode::Native).exists() || pin(AttachMode::Generic).exists(),
            mode: xdp.mode,
        }
    }

    fn judge(&self) -> Vec<Finding> {
        let always = [
            self.driver(),
            self.mtu(),
            self.vlan_offload(),
            self.program(),
        ];
        let sometimes = [self.link(), self.coalescing(), self.veth_peer()];
        (always.into_iter().chain(sometimes.into_iter().flatten())).collect()
    }

    fn driver(&self) -> Finding {
        const CHECK: &str = "driver";
        let driver = &self.driver;
        if let Some(InterfaceReport { mode, error, .. }) = self.attached {
            let fix = "mend that and the findings below, then restart the router";
            return match (mode, error.clone()) {
                (AttachMode::None, cause) => {
                    Finding::failure(CHECK, cause.unwrap_or_default(), fix)
                }
                (_, Some(cause)) => Finding::warning(CHECK, format!("XDP is {mode}: {cause}"), fix),
                (_, None) => Finding::ok(CHECK, format!("{driver} runs XDP in {mode} mode")),
            };
        }
        if NATIVE.split_whitespace().any(|known| known == driver) {
            return Finding::ok(CHECK, format!("{driver} has native XDP"));
        }
        if self.mode == Mode::Generic {
            return Finding::ok(CHECK, "generic XDP works with any driver");
        }
        let fix = match self.link["linkinfo"]["info_kind"].as_str() {
            Some("vlan" | "bridge" | "macvlan" | "ipvlan" | "team") => {
                "name the physical NICs below it in [xdp] interfaces"
            }
            _ => {
                "with mode = \"auto\" it falls back to generic XDP, which is slower; `redirector status` shows the mode"
            }
        };
        Finding::warning(
            CHECK,
            format!("{driver} is not known to have native XDP"),
            fix,
        )
    }

    fn mtu(&self) -> Finding {
        const CHECK: &str = "mtu";
        let mtu = self.link["mtu"].as_u64().unwrap_or(0);
        if mtu <= ONE_PAGE_MTU || self.mode == Mode::Generic || self.runs_natively() {
            return Finding::ok(CHECK, mtu.to_string());
        }
        Finding::warning(
            CHECK,
            format!("at {mtu}, native XDP needs a driver with multi-buffer support"),
            format!("if the driver refuses: ip link set {} mtu 1500", self.name),
        )
    }

    /// A tag that the NIC strips is missing from the reply, which then goes to the wrong VLAN.
    fn vlan_offload(&self) -> Finding {
        const CHECK: &str = "vlan-offload";
        let (name, vlans) = (self.name, self.vlans.join(", "));
        match self.offload("rx-vlan-offload") {
            None => Finding::warning(
                CHECK,
                "it cannot be read without `ethtool`",
                "install ethtool",
            ),
            Some(false) => Finding::ok(CHECK, "off, so replies keep their tags"),
            Some(true) if vlans.is_empty() => Finding::ok(CHECK, "on, but no VLAN is on this NIC"),
            Some(true) => Finding::failure(
                CHECK,
                format!("the NIC strips tags, so replies to queries on {vlans} would be lost"),
                format!("ethtool -K {name} rxvlan off"),
            ),
        }
    }

    fn program(&self) -> Finding {
        const CHECK: &str = "program";
        let (name, xdp) = (self.name, &self.link["xdp"]);
        let program = match &xdp["prog"] {
            Value::Null => &xdp["attached"][0]["prog"],
            program => program,
        };
        if self.attached.is_some_and(|it| it.mode != AttachMode::None) {
            Finding::ok(CHECK, "the running router's is attached")
        } else if xdp.is_null() {
            Finding::ok(CHECK, "no other XDP program is attached")
        } else if self.is_pinned {
            Finding::ok(
                CHECK,
                "ours was left answering, and the next agent takes it over",
            )
        } else {
            let called = program["name"].as_str().unwrap_or("unnamed");
            let off = if xdp["mode"] == 2 {
                "xdpgeneric"
            } else {
                "xdp"
            };
            Finding::failure(
                CHECK,
                format!(
                    "another XDP program is attached: {called}, id {}",
                    program["id"]
                ),
                format!("stop what loaded it, or: ip link set {name} {off} off"),
            )
        }
    }

    fn link(&self) -> Option<Finding> {
        let flags = self.link["flags"].as_array()?;
        let has = |flag| flags.contains(&Value::from(flag));
        if !has("UP") {
            let fix = format!("ip link set {} up", self.name);
            return Some(Finding::warning("link", "it is down", fix));
        }
        has("NO-CARRIER")
            .then(|| Finding::warning("link", "it has no carrier", "check the other end"))
    }

    fn coalescing(&self) -> Option<Finding> {
        let is_in_the_way = self.mode != Mode::Generic && !self.runs_natively();
        (is_in_the_way && self.offload("large-receive-offload")?).then(|| {
            let fix = format!("ethtool -K {} lro off", self.name);
            Finding::warning("lro", "most drivers refuse native XDP while LRO is on", fix)
        })
    }

    /// The peer is mostly in another namespace, where it cannot be looked at.
    fn veth_peer(&self) -> Option<Finding> {
        (self.driver == "veth" && self.mode != Mode::Generic).then(|| {
            Finding::warning(
                "veth",
                "native XDP's replies are lost unless the pair's other end has GRO on",
                "there: ethtool -K PEER gro on; or here: mode = \"generic\"",
            )
        })
    }

    fn runs_natively(&self) -> bool {
        self.attached
            .is_some_and(|it| it.mode == AttachMode::Native)
    }

    fn offload(&self, name: &str) -> Option<bool> {
        let mut features = self
            .offloads
            .as_ref()?
            .lines()
            .filter_map(|it| it.split_once(": "));
        Some(features.any(|(feature, state)| feature == name && state.starts_with("on")))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{super::Level, *};

    fn faults(link: Value, driver: &str, vlans: &[&str], offloads: &str) -> Vec<(Level, String)> {
        let nic = Nic {
            name: "eth0",
            link: &link,
            vlans: vlans.to_vec(),
            driver: driver.into(),
            offloads: Some(offloads.into()),
            attached: None,
            is_pinned: false,
            mode: Mode::Auto,
        };
        let findings = nic.judge().into_iter();
        findings
            .filter_map(|it| Some((it.level, it.fix?)))
            .collect()
    }

    #[test]
    fn stripping_tags_is_a_fault_only_under_a_vlan() {
        let (link, on) = (
            json!({"mtu": 1500, "flags": ["UP"]}),
            "rx-vlan-offload: on\n",
        );
        assert_eq!(faults(link.clone(), "ice", &[], on), []);
        assert_eq!(
            faults(
                link.clone(),
                "ice",
                &["eth0.7"],
                "rx-vlan-offload: off [fixed]"
            ),
            []
        );
        let expected = (Level::Failure, "ethtool -K eth0 rxvlan off".into());
        assert_eq!(faults(link, "ice", &["eth0.7"], on), [expected]);
    }

    #[test]
    fn what_stands_in_the_way_of_native_mode_is_a_warning() {
        let link = json!({"mtu": 9000, "flags": []});
        let found = faults(link, "e1000e", &[], "large-receive-offload: on");
        let fixes = ["generic XDP", "mtu 1500", "eth0 up", "lro off"];
        assert_eq!(found.len(), fixes.len());
        for ((level, fix), expected) in found.iter().zip(fixes) {
            assert!(*level == Level::Warning && fix.contains(expected), "{fix}");
        }
    }
}
