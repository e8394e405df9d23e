//! Checks of a NIC that a configured interface is, or stands on.

use super::{
    drivers::{Driver, MultiBuffer, Queues, Replacing},
    ethtool::Ethtool,
    finding::Finding,
};

/// Each with the word that `ethtool -K` takes for it.
const TAG_STRIPPING: [(&str, &str); 2] = [
    ("rx-vlan-offload", "rxvlan"),
    ("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse"),
];

pub struct Nic {
    pub name: String,
    pub driver: String,
    pub mtu: u32,
    pub ethtool: Ethtool,
}

/// How the interface uses its NICs.
pub struct Use<'a> {
    pub interface: &'a str,
    pub native: Native,
    /// The VLAN devices above the interface.
    pub vlans: &'a [String],
}

/// Whether our program is attached in the NIC's driver.
#[derive(Clone, Copy, PartialEq)]
pub enum Native {
    No,
    Wanted,
    Running,
}

impl Nic {
    pub fn judge(&self, used: &Use) -> Vec<Finding> {
        let driver = Driver::native(&self.driver).unwrap_or(Driver::UNKNOWN);
        let mut findings = vec![self.mtu(&driver, used), self.vlan_offload(used)];
        if used.native == Native::Wanted {
            findings.extend(self.coalescing());
            findings.extend(self.queues(&driver));
        }
        if used.native != Native::No {
            findings.extend(self.striding(&driver));
            findings.extend(self.replacing(&driver));
        }
        if self.name != used.interface {
            for finding in &mut findings {
                finding.message.insert_str(0, &format!("{}: ", self.name));
            }
        }
        findings
    }

    fn mtu(&self, driver: &Driver, used: &Use) -> Finding {
        const CHECK: &str = "mtu";
        let (mtu, most, name) = (self.mtu, driver.linear_mtu, &self.driver);
        let fits = Finding::ok(CHECK, mtu.to_string());
        if mtu <= most || used.native != Native::Wanted {
            return fits;
        }
        // A bond sets its members' MTU.
        let lower = format!("ip link set {} mtu 1500", used.interface);
        let needs = match driver.multi_buffer {
            MultiBuffer::Yes => return fits,
            MultiBuffer::No => {
                let message = format!("at {mtu}, {name} refuses native XDP; its limit is {most}");
                return Finding::warning(CHECK, message, lower);
            }
            MultiBuffer::Since(linux) => {
                format!("the multi-buffer {name} of Linux {linux} or later")
            }
            MultiBuffer::Unknown => "a driver with multi-buffer support".into(),
        };
        Finding::warning(
            CHECK,
            format!("at {mtu}, native XDP needs {needs}"),
            format!("if the driver refuses: {lower}"),
        )
    }

    /// XDP does not see a tag that the NIC has stripped, so it cannot tell which VLAN a query came on.
    fn vlan_offload(&self, used: &Use) -> Finding {
        const CHECK: &str = "vlan-offload";
        if self.ethtool.features.is_none() {
            let message = "it cannot be read without `ethtool`";
            return Finding::warning(CHECK, message, "install ethtool");
        }
        let mut on = TAG_STRIPPING.to_vec();
        on.retain(|(feature, _)| self.ethtool.is_on(feature));
        if on.is_empty() {
            return Finding::ok(CHECK, "off, so replies keep their tags");
        }
        if used.vlans.is_empty() {
            return Finding::ok(CHECK, format!("on, but no VLAN is on {}", used.interface));
        }
        let fix = if on.iter().any(|(feature, _)| self.ethtool.is_fixed(feature)) {
            let vlans = used.vlans;
            format!("it cannot be turned off; for generic XDP, set [xdp] interfaces = {vlans:?}")
        } else {
            let words: Vec<_> = on.iter().map(|(_, word)| format!("{word} off")).collect();
            format!("ethtool -K {} {}", self.name, words.join(" "))
        };
        let message = format!(
            "the NIC strips tags, so XDP cannot tell which queries are on {}, and leaves them to userspace",
            used.vlans.join(", ")
        );
        Finding::failure(CHECK, message, fix)
    }

    fn coalescing(&self) -> Option<Finding> {
        self.ethtool.is_on("large-receive-offload").then(|| {
            let fix = format!("ethtool -K {} lro off", self.name);
            Finding::warning("lro", "most drivers refuse native XDP while LRO is on", fix)
        })
    }

    fn queues(&self, driver: &Driver) -> Option<Finding> {
        const HALF: &str = "half of its queues to spare";
        let [rx, tx, both] = ["RX", "TX", "Combined"].map(|kind| self.ethtool.channels(kind));
        let (needs, counts) = match driver.queues {
            Queues::Half if both.now > both.most / 2 => {
                (HALF, format!("combined {}", (both.most / 2).max(1)))
            }
            Queues::Half if tx.now > tx.most / 2 || rx.now != tx.now => {
                let count = (tx.most / 2).min(rx.most).max(1);
                (HALF, format!("rx {count} tx {count}"))
            }
            Queues::Combined if both.now == 0 && rx.now > 0 => {
                let count = rx.now.min(both.most);
                ("combined channels", format!("rx 0 tx 0 combined {count}"))
            }
            _ => return None,
        };
        Some(Finding::warning(
            "queues",
            format!("{} refuses native XDP unless it has {needs}", self.driver),
            format!("ethtool -L {} {counts}", self.name),
        ))
    }

    /// mlx5's striding queue leaves a jumbo buffer's first part empty. Before Linux 6.4 it refuses XDP instead.
    fn striding(&self, driver: &Driver) -> Option<Finding> {
        (self.mtu > driver.linear_mtu && self.ethtool.is_on("rx_striding_rq")).then(|| {
            Finding::warning(
                "striding",
                format!(
                    "at an MTU of {}, the striding queue puts even the headers in fragments; before Linux 6.18, XDP cannot pull them in, and userspace answers",
                    self.mtu
                ),
                format!("ethtool --set-priv-flags {} rx_striding_rq off", self.name),
            )
        })
    }

    fn replacing(&self, driver: &Driver) -> Option<Finding> {
        const CHECK: &str = "restart";
        let name = &self.driver;
        let keeps = format!("{name} keeps its queues when the program is replaced");
        Some(match driver.replacing {
            Replacing::Unknown => return None,
            Replacing::Seamless => Finding::ok(CHECK, keeps),
            Replacing::ResetsBefore(linux) => {
                Finding::ok(CHECK, format!("since Linux {linux}, {keeps}"))
            }
            Replacing::Resets => Finding::warning(
                CHECK,
                format!(
                    "{name} stops its queues when the program is replaced, so a restart interrupts all traffic"
                ),
                "take the host out of service first; or set mode = \"generic\", or use [xdp] chain",
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{super::finding::Level, *};

    /// `ethtool` stands for each of that tool's reports.
    fn nic(driver: &str, mtu: u32, ethtool: &str) -> Nic {
        Nic {
            name: "eth0".into(),
            driver: driver.into(),
            mtu,
            ethtool: Ethtool {
                features: Some(ethtool.into()),
                channels: ethtool.into(),
                ..Ethtool::default()
            },
        }
    }

    fn faults(nic: &Nic, native: Native, vlans: &[String]) -> Vec<(Level, String)> {
        let used = Use {
            interface: "bond0",
            native,
            vlans,
        };
        let findings = nic.judge(&used).into_iter();
        findings
            .filter_map(|it| Some((it.level, it.fix?)))
            .collect()
    }

    fn channels(most: [&str; 3], now: [&str; 3]) -> String {
        let list = |[rx, tx, both]: [&str; 3]| {
            format!("RX:\t\t{rx}\nTX:\t\t{tx}\nOther:\t\tn/a\nCombined:\t{both}\n")
        };
        let (most, now) = (list(most), list(now));
        format!("Pre-set maximums:\n{most}Current hardware settings:\n{now}")
    }

    #[test]
    fn stripping_tags_is_a_fault_only_under_a_vlan() {
        let (vlans, on) = (["bond0.7".to_owned()], "rx-vlan-offload: on\n");
        let found = |features, vlans| faults(&nic("ice", 1500, features), Native::Wanted, vlans);
        assert_eq!(found(on, &[]), []);
        assert_eq!(found("rx-vlan-offload: off [fixed]", &vlans), []);
        for (features, fix) in [
            (on, "ethtool -K eth0 rxvlan off"),
            (
                "rx-vlan-offload: on\nrx-vlan-stag-hw-parse: on",
                "ethtool -K eth0 rxvlan off rx-vlan-stag-hw-parse off",
            ),
            (
                "rx-vlan-offload: on [fixed]",
                r#"it cannot be turned off; for generic XDP, set [xdp] interfaces = ["bond0.7"]"#,
            ),
        ] {
            assert_eq!(found(features, &vlans), [(Level::Failure, fix.into())]);
        }
    }

    #[test]
    fn what_stands_in_the_way_of_native_mode_is_a_warning() {
        const LOWER: &str = "ip link set bond0 mtu 1500";
        const PERHAPS: &str = "if the driver refuses: ip link set bond0 mtu 1500";
        const RESTART: &str = "take the host out of service";
        let combined = |now| channels(["n/a", "n/a", "8"], ["n/a", "n/a", now]);
        let apart = |rx, tx| channels(["16", "16", "8"], [rx, tx, "0"]);
        let (striding, lro) = ("rx_striding_rq   : on", "large-receive-offload: on");
        let cases: [(&str, u32, &str, &[&str]); 15] = [
            ("e1000e", 9000, lro, &[PERHAPS, "ethtool -K eth0 lro off"]),
            ("ice", 3046, "", &[]),
            ("ice", 3047, "", &[PERHAPS]),
            ("i40e", 3400, "", &[PERHAPS]),
            ("ixgbe", 3400, "", &[LOWER]),
            ("virtio_net", 3400, "", &[]),
            ("mlx5_core", 1500, striding, &[]),
            ("mlx5_core", 9000, "rx_striding_rq   : off", &[]),
            (
                "mlx5_core",
                9000,
                striding,
                &["ethtool --set-priv-flags eth0 rx_striding_rq off"],
            ),
            ("ena", 1500, &combined("4"), &[]),
            (
                "ena",
                9001,
                &combined("8"),
                &[LOWER, "ethtool -L eth0 combined 4"],
            ),
            ("gve", 1460, &apart("8", "8"), &[RESTART]),
            (
                "gve",
                2100,
                &apart("16", "8"),
                &[LOWER, "ethtool -L eth0 rx 8 tx 8", RESTART],
            ),
            ("bnxt_en", 9000, &combined("8"), &[RESTART]),
            (
                "bnxt_en",
                1500,
                &apart("4", "4"),
                &["ethtool -L eth0 rx 0 tx 0 combined 4", RESTART],
            ),
        ];
        for (driver, mtu, ethtool, fixes) in cases {
            let nic = nic(driver, mtu, ethtool);
            let found = faults(&nic, Native::Wanted, &[]);
            assert_eq!(found.len(), fixes.len(), "{driver} at {mtu}: {found:?}");
            for ((level, fix), expected) in found.iter().zip(fixes) {
                assert!(
                    *level == Level::Warning && fix.starts_with(expected),
                    "{fix}"
                );
            }
            assert_eq!(faults(&nic, Native::No, &[]), []);
        }
    }

    #[test]
    fn a_driver_that_took_the_program_may_still_hide_the_headers() {
        let found = |nic| faults(&nic, Native::Running, &[]).len();
        assert_eq!(found(nic("ice", 9000, "")), 0);
        assert_eq!(found(nic("mlx5_core", 9000, "rx_striding_rq: on")), 1);
    }
}
