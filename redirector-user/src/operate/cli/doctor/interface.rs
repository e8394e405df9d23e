//! Checks of a configured interface, which may be a bond, a VLAN or a bridge.

use redirector_datapath::{
    AttachMode, InterfaceReport,
    devices::{self, Device, Devices},
};
use redirector_routing::config::xdp::{Mode, Xdp};
use serde_json::Value;

use super::{
    drivers::Driver,
    ethtool::Ethtool,
    finding::Finding,
    nic::{Native, Nic, Use},
    tool::ask_tool,
};
use crate::operate::status::Status;

/// The modes in which a bond hands a program to its members' drivers (`bond_xdp_check`).
const BOND_MODES: [&str; 4] = ["balance-rr", "active-backup", "balance-xor", "802.3ad"];

struct Interface<'a> {
    devices: &'a Devices,
    device: &'a Device,
    /// Those beneath it, or itself.
    nics: Vec<Nic>,
    /// From `ip -json -details link`, which names programs and a bond's mode. Null without `ip`.
    shown: Value,
    /// What the running agent says of it.
    attached: Option<&'a InterfaceReport>,
    /// A stopped agent has left its program here.
    is_pinned: bool,
    /// A root program calls ours, so nothing is attached.
    is_chained: bool,
    /// It stands on a veth whose other end has no XDP program.
    has_deaf_peer: bool,
    mode: Mode,
}

pub fn check_all(names: &[String], xdp: &Xdp, running: Option<&Status>) -> Vec<Finding> {
    let devices = match devices::read() {
        Ok(devices) => devices,
        Err(cause) => {
            let message = format!("they cannot be listed: {cause}");
            let fix = "let this process open netlink sockets";
            return vec![Finding::warning("interfaces", message, fix)];
        }
    };
    let check = |name: &String| {
        let findings = match devices.named(name) {
            Some(device) => Interface::read(&devices, device, xdp, running).judge(),
            None => {
                let names = names_of(devices.iter()).join(", ");
                let fix = format!("in [xdp] interfaces, name one of {names}");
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

fn names_of<'a>(devices: impl IntoIterator<Item = &'a Device>) -> Vec<String> {
    devices.into_iter().map(|it| it.name.clone()).collect()
}

fn read_nic(device: &Device) -> Nic {
    let ethtool = Ethtool::read(&device.name);
    let bound = std::fs::read_link(format!("/sys/class/net/{}/device/driver", device.name)).ok();
    let driver = (ethtool.driver().or(device.kind.as_deref()))
        .or(bound.as_ref().and_then(|path| path.file_name()?.to_str()));
    Nic {
        name: device.name.clone(),
        driver: driver.unwrap_or("its driver").to_owned(),
        mtu: device.mtu,
        ethtool,
    }
}

impl<'a> Interface<'a> {
    fn read(
        devices: &'a Devices,
        device: &'a Device,
        xdp: &Xdp,
        running: Option<&'a Status>,
    ) -> Self {
        let name = device.name.as_str();
        let shown = ask_tool("ip", &["-json", "-details", "link", "show", "dev", name]);
        let shown = shown.and_then(|text| serde_json::from_str::<[Value; 1]>(&text).ok());
        let is_deaf = |nic: &Device| {
            nic.is("veth") && !devices::peer(nic).is_some_and(|it| it.has_native_xdp_program)
        };
        let pin = |mode| (xdp.pin_dir).join(format!("{mode}-{}", name.replace('.', ":")));
        Self {
            devices,
            device,
            nics: (devices.nics_beneath(device).into_iter().map(read_nic)).collect(),
            shown: shown.map(|[link]| link).unwrap_or_default(),
            attached: running.and_then(|it| it.xdp.interfaces.iter().find(|it| it.name == name)),
            is_pinned: pin(AttachMode::Native).exists() || pin(AttachMode::Generic).exists(),
            is_chained: xdp.chain.is_some(),
            has_deaf_peer: devices.nics_beneath(device).into_iter().any(is_deaf),
            mode: xdp.mode,
        }
    }

    fn judge(&self) -> Vec<Finding> {
        if self.device.mac.is_none() {
            let message = "its frames have no Ethernet headers, so userspace serves it";
            let fix = format!("take {} out of [xdp] interfaces", self.device.name);
            return vec![self.fault(self.mode != Mode::Auto, message, fix)];
        }
        let mut above = self.devices.with_all_above(self.device);
        above.retain(|it| it.vlan.is_some() && it.index != self.device.index);
        let used = Use {
            interface: &self.device.name,
            native: self.native(),
            vlans: &names_of(above),
        };
        let mut findings = vec![self.driver()];
        findings.extend(self.nics.iter().flat_map(|nic| nic.judge(&used)));
        findings.extend(self.hidden_tags(&used));
        findings.extend(self.master());
        findings.push(self.program());
        findings.extend(self.links());
        findings.extend(self.veth_peer());
        findings
    }

    fn native(&self) -> Native {
        if self
            .attached
            .is_some_and(|it| it.mode == AttachMode::Native)
            && !self.is_chained
        {
            Native::Running
        } else if self.mode == Mode::Generic || self.is_chained || self.obstacle().is_some() {
            Native::No
        } else {
            Native::Wanted
        }
    }

    /// Why this kind of device takes no native program, whatever the drivers beneath it, with the fix.
    fn obstacle(&self) -> Option<(String, String)> {
        let (device, kind) = (self.device, self.device.kind.as_deref()?);
        let bond = &self.shown["linkinfo"]["info_data"];
        let cause = match (kind, bond["mode"].as_str()) {
            ("bond", Some("balance-xor" | "802.3ad"))
                if bond["xmit_hash_policy"] == "vlan+srcmac" =>
            {
                "a bond that hashes by vlan+srcmac has no native XDP".into()
            }
            ("bond", Some(mode)) if !BOND_MODES.contains(&mode) => {
                format!("a bond in {mode} mode has no native XDP")
            }
            ("vlan" | "bridge" | "macvlan" | "ipvlan" | "team", _) => {
                format!("a {kind} device has no native XDP")
            }
            _ => return None,
        };
        let is_alone = self.devices.lowers(device).next().is_none();
        Some(match is_alone {
            true => (
                cause,
                "name the physical NICs below it in [xdp] interfaces".into(),
            ),
            false => (cause, self.name_the_nics()),
        })
    }

    fn name_the_nics(&self) -> String {
        let nics = names_of(self.devices.nics_beneath(self.device));
        format!("name the physical NICs below it: [xdp] interfaces = {nics:?}")
    }

    fn driver(&self) -> Finding {
        const CHECK: &str = "driver";
        let mut drivers: Vec<_> = self.nics.iter().map(|it| it.driver.as_str()).collect();
        drivers.sort_unstable();
        drivers.dedup();
        let named = drivers.join(" and ");
        if let Some(InterfaceReport { mode, error, .. }) = self.attached {
            let fix = match self.obstacle() {
                Some((_, fix)) if *mode != AttachMode::None => fix,
                _ => "mend that and the findings below, then restart the router".into(),
            };
            return match (mode, error.clone()) {
                (AttachMode::None, cause) => {
                    Finding::failure(CHECK, cause.unwrap_or_default(), fix)
                }
                (_, Some(cause)) => Finding::warning(CHECK, format!("XDP is {mode}: {cause}"), fix),
                (_, None) => Finding::ok(CHECK, format!("{named} runs XDP in {mode} mode")),
            };
        }
        if self.is_chained {
            return Finding::ok(CHECK, "the root program sets the mode");
        }
        if self.mode == Mode::Generic {
            return Finding::ok(CHECK, "generic XDP works with any driver");
        }
        if let Some((cause, fix)) = self.obstacle() {
            return self.fault(self.mode == Mode::Native, cause, fix);
        }
        if self.mode == Mode::Auto && self.has_deaf_peer {
            let message = "\"auto\" takes generic XDP, as the veth's other end has no XDP program";
            return Finding::ok(CHECK, message);
        }
        let mut since = String::new();
        for name in drivers {
            match Driver::native(name) {
                Some(driver) => since.extend(driver.since.map(|it| format!(" since Linux {it}"))),
                None => {
                    let fix = "with mode = \"auto\" it falls back to generic XDP, which is slower; `redirector status` shows the mode";
                    let message = format!("{name} is not known to have native XDP");
                    return Finding::warning(CHECK, message, fix);
                }
            }
        }
        Finding::ok(CHECK, format!("{named} has native XDP{since}"))
    }

    fn fault(&self, is_fatal: bool, message: impl Into<String>, fix: String) -> Finding {
        match is_fatal {
            true => Finding::failure("driver", message, fix),
            false => Finding::warning("driver", message, fix),
        }
    }

    /// The kernel sets a tag aside at the first device, so a generic program above that never sees it.
    fn hidden_tags(&self, used: &Use) -> Option<Finding> {
        self.devices.lowers(self.device).next()?;
        let is_generic = match self.attached {
            Some(report) => report.mode == AttachMode::Generic,
            None if self.device.has_native_xdp_program => false,
            None => used.native == Native::No || self.mode == Mode::Auto && self.has_deaf_peer,
        };
        (is_generic && !used.vlans.is_empty()).then(|| {
            let message = format!(
                "generic XDP sees no tags here, so it leaves the queries on {} to userspace",
                used.vlans.join(", ")
            );
            Finding::failure("vlan-offload", message, self.name_the_nics())
        })
    }

    /// The router follows frames up through bonds and plain bridges, and through no other master.
    fn master(&self) -> Option<Finding> {
        let above = self.devices.with_all_above(self.device).into_iter();
        let mut masters = above.filter_map(|it| self.devices.master(it));
        let is_clear = |it: &Device| it.is("bond") || it.is("bridge") && !it.filters_vlans;
        let name = &masters.find(|it| !is_clear(it))?.name;
        Some(Finding::warning(
            "master",
            format!("XDP cannot tell which frames {name} delivers, so userspace answers them"),
            format!("name it instead: [xdp] interfaces = [{name:?}]"),
        ))
    }

    fn program(&self) -> Finding {
        const CHECK: &str = "program";
        let has_program = |it: &Device| it.has_native_xdp_program || it.has_generic_xdp_program;
        let (device, name) = (self.device, &self.device.name);
        if self.is_chained {
            let mut stack = self.devices.with_all_beneath(device);
            stack.extend(self.devices.master(device));
            return match stack.into_iter().find(|it| has_program(it)) {
                Some(it) => Finding::ok(
                    CHECK,
                    format!("an XDP program is on {}, as the root must be", it.name),
                ),
                None => Finding::warning(
                    CHECK,
                    "no root program is attached, so nothing calls ours",
                    "start what owns the array of [xdp] chain, or remove that key",
                ),
            };
        }
        if self.attached.is_some_and(|it| it.mode != AttachMode::None) {
            return Finding::ok(CHECK, "the running router's is attached");
        }
        if self.is_pinned && has_program(device) {
            let message = "ours was left answering, and the next agent takes it over";
            return Finding::ok(CHECK, message);
        }
        // A bond and its members cannot both have one.
        let mut rivals = vec![device];
        rivals.extend(self.devices.lowers(device).filter(|_| device.is("bond")));
        rivals.extend(self.devices.master(device).filter(|it| it.is("bond")));
        let Some(rival) = rivals.into_iter().find(|it| has_program(it)) else {
            return Finding::ok(CHECK, "no other XDP program is attached");
        };
        let xdp = &self.shown["xdp"];
        let program = [&xdp["prog"], &xdp["attached"][0]["prog"]];
        let which = match program.into_iter().find(|it| !it.is_null()) {
            Some(it) => format!(
                ": {}, id {}",
                it["name"].as_str().unwrap_or("unnamed"),
                it["id"]
            ),
            None if rival.name == *name => String::new(),
            None => format!(" to {}", rival.name),
        };
        let hook = match rival.has_native_xdp_program {
            true => "xdp",
            false => "xdpgeneric",
        };
        Finding::failure(
            CHECK,
            format!("another XDP program is attached{which}"),
            format!(
                "run behind it with [xdp] chain, stop what loaded it, or: ip link set {} {hook} off",
                rival.name
            ),
        )
    }

    fn links(&self) -> Vec<Finding> {
        const CHECK: &str = "link";
        let mut findings = Vec::new();
        for device in self.devices.with_all_beneath(self.device) {
            let name = &device.name;
            if !device.is_up {
                let subject = if *name == self.device.name {
                    "it"
                } else {
                    name
                };
                let (message, fix) = (
                    format!("{subject} is down"),
                    format!("ip link set {name} up"),
                );
                findings.push(Finding::warning(CHECK, message, fix));
            }
        }
        let flags = self.shown["flags"].as_array();
        if findings.is_empty() && flags.is_some_and(|it| it.contains(&"NO-CARRIER".into())) {
            findings.push(Finding::warning(
                CHECK,
                "it has no carrier",
                "check the other end",
            ));
        }
        findings
    }

    fn veth_peer(&self) -> Option<Finding> {
        let is_native = self.mode == Mode::Native && self.native() != Native::No;
        (is_native && self.has_deaf_peer).then(|| {
            Finding::warning(
                "veth",
                "native XDP's replies are lost unless the pair's other end has an XDP program",
                "set mode = \"auto\", or attach one there; on the newest kernels, this is enough: ethtool -K PEER gro on",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use redirector_datapath::devices::{Protocol, Vlan};
    use serde_json::json;

    use super::*;

    /// `eth0` and `eth1`, which strip tags, in `bond0`, with `bond0.7` on it.
    fn host() -> [Device; 4] {
        let mut index = 0;
        let mut devices = ["eth0", "eth1", "bond0", "bond0.7"].map(|name| {
            index += 1;
            Device {
                index,
                name: name.into(),
                is_up: true,
                mac: Some([2; 6]),
                mtu: 1500,
                ..Device::default()
            }
        });
        let [first, second, bond, vlan] = &mut devices;
        (first.master, second.master, bond.kind) = (Some(3), Some(3), Some("bond".into()));
        (vlan.kind, vlan.lower) = (Some("vlan".into()), Some(3));
        vlan.vlan = Some(Vlan {
            protocol: Protocol::Customer,
            id: 7,
        });
        devices
    }

    fn fixes(host: [Device; 4], name: &str, change: fn(&mut Interface)) -> Vec<String> {
        let devices: Devices = host.into_iter().collect();
        let device = devices.named(name).unwrap();
        let nic = |it: &Device| Nic {
            name: it.name.clone(),
            driver: "i40e".into(),
            mtu: it.mtu,
            ethtool: Ethtool {
                features: Some("rx-vlan-offload: on".into()),
                ..Ethtool::default()
            },
        };
        let mut interface = Interface {
            devices: &devices,
            device,
            nics: devices.nics_beneath(device).into_iter().map(nic).collect(),
            shown: Value::Null,
            attached: None,
            is_pinned: false,
            is_chained: false,
            has_deaf_peer: false,
            mode: Mode::Auto,
        };
        change(&mut interface);
        let findings = interface.judge().into_iter();
        findings.filter_map(|it| it.fix).collect()
    }

    const OFF: [&str; 2] = ["ethtool -K eth0 rxvlan off", "ethtool -K eth1 rxvlan off"];
    const NICS: &str = r#"name the physical NICs below it: [xdp] interfaces = ["eth0", "eth1"]"#;

    #[test]
    fn a_vlan_on_a_bond_is_followed_to_each_nic() {
        assert_eq!(fixes(host(), "bond0", |_| ()), OFF);
        assert_eq!(fixes(host(), "eth1", |_| ()), OFF[1..]);
        assert_eq!(fixes(host(), "bond0.7", |_| ()), [NICS]);
        assert!(fixes(host(), "bond0.7", |it| it.mode = Mode::Generic).is_empty());
        let generic = fixes(host(), "bond0", |it| it.mode = Mode::Generic);
        assert_eq!(generic, [OFF[0], OFF[1], NICS]);
        let on_veth = fixes(host(), "bond0", |it| it.has_deaf_peer = true);
        assert_eq!(on_veth, generic);
        let balanced = fixes(host(), "bond0", |it| {
            it.shown = json!({"linkinfo": {"info_data": {"mode": "balance-alb"}}});
        });
        assert_eq!(balanced, [NICS, OFF[0], OFF[1], NICS]);
    }

    #[test]
    fn a_members_program_is_in_the_way_unless_it_is_the_root() {
        let with_program = |has_one| {
            let mut host = host();
            (host[1].has_native_xdp_program, host[3].vlan) = (has_one, None);
            host
        };
        let found = fixes(with_program(true), "bond0", |_| ());
        assert!(matches!(&found[..], [fix] if fix.ends_with("ip link set eth1 xdp off")));
        assert!(fixes(with_program(true), "bond0", |it| it.is_chained = true).is_empty());
        let found = fixes(with_program(false), "bond0", |it| it.is_chained = true);
        assert!(matches!(&found[..], [fix] if fix.starts_with("start what owns")));
    }

    #[test]
    fn what_only_userspace_can_serve_is_said() {
        let mut tunnel = host();
        tunnel[0].mac = None;
        let found = fixes(tunnel, "eth0", |_| ());
        assert_eq!(found, ["take eth0 out of [xdp] interfaces"]);

        let mut bridged = host();
        (bridged[2].kind, bridged[2].filters_vlans) = (Some("bridge".into()), true);
        let found = fixes(bridged, "eth0", |_| ());
        assert_eq!(found[1], r#"name it instead: [xdp] interfaces = ["bond0"]"#);
    }
}
