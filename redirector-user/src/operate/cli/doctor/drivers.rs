//! What each driver's source says of native XDP. Only attaching could test it, and that resets the NIC.

use redirector_datapath::devices::ONE_PAGE_MTU;

/// Those with native XDP, of which nothing more is known here.
const OTHERS: &str = "atlantic fsl_dpaa2_eth fsl_enetc hv_netvsc igb igc ixgbevf mana mlx4_en mvneta mvpp2 \
                      nfp qede sfc st_gmac thunder-nicvf tun veth vif";

/// The most that fits Intel's buffers of 3 KiB, beside the header, two tags and the checksum.
const INTEL_MTU: u32 = 3046;

pub struct Driver {
    /// The release that brought native XDP, if that is after the oldest that we test.
    pub since: Option<&'static str>,
    /// The largest MTU whose frames fit one buffer.
    pub linear_mtu: u32,
    pub multi_buffer: MultiBuffer,
    pub queues: Queues,
    pub replacing: Replacing,
}

pub enum MultiBuffer {
    Yes,
    Since(&'static str),
    No,
    Unknown,
}

/// What XDP's own transmit queues ask of the channels.
pub enum Queues {
    Any,
    /// At most half of the maximum, and as many for receiving as for sending.
    Half,
    Combined,
}

/// What it does when one program takes another's place, as at a restart.
pub enum Replacing {
    Seamless,
    ResetsBefore(&'static str),
    Resets,
    Unknown,
}

impl Driver {
    pub const UNKNOWN: Self = Self {
        since: None,
        linear_mtu: ONE_PAGE_MTU,
        multi_buffer: MultiBuffer::Unknown,
        queues: Queues::Any,
        replacing: Replacing::Unknown,
    };

    /// By the name that `ethtool -i` gives. `None` if it is not known to have native XDP.
    pub fn native(name: &str) -> Option<Self> {
        use MultiBuffer::{No, Since, Yes};
        use Replacing::{Resets, ResetsBefore, Seamless};
        let (linear_mtu, multi_buffer, queues, replacing) = match name {
            // mlx5e_xdp_set
            "mlx5_core" => (ONE_PAGE_MTU, Yes, Queues::Any, Seamless),
            // ice_xdp_setup_prog
            "ice" => (INTEL_MTU, Since("6.3"), Queues::Any, ResetsBefore("6.6")),
            // i40e_xdp_setup
            "i40e" => (INTEL_MTU, Since("6.4"), Queues::Any, Seamless),
            // ixgbe_xdp_setup
            "ixgbe" => (INTEL_MTU, No, Queues::Any, Seamless),
            // bnxt_xdp_set
            "bnxt_en" => (ONE_PAGE_MTU, Yes, Queues::Combined, Resets),
            // ena_xdp_set
            "ena" => (ONE_PAGE_MTU, No, Queues::Half, Seamless),
            // gve_set_xdp; its buffers are of 2 KiB
            "gve" => (2032, No, Queues::Half, Resets),
            // virtnet_xdp_set, which pauses polling but keeps the rings
            "virtio_net" => (ONE_PAGE_MTU, Since("6.3"), Queues::Any, Seamless),
            _ => {
                let is_listed = OTHERS.split_whitespace().any(|other| other == name);
                return is_listed.then_some(Self::UNKNOWN);
            }
        };
        Some(Self {
            since: (name == "gve").then_some("6.4"),
            linear_mtu,
            multi_buffer,
            queues,
            replacing,
        })
    }
}
