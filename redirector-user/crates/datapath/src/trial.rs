//! Asks the kernel whether it takes the program, which its version cannot tell: vendors backport.

use redirector_common::maps::{Settings, feature};

use crate::kernel::Maps;

/// Loads the program with small maps and the features that shape its answers, and lets go of it.
/// Nothing is attached.
pub fn load_on_trial() -> anyhow::Result<()> {
    load_with_image(1 << 20)
}

pub fn load_with_image(size: u32) -> anyhow::Result<()> {
    let settings = Settings {
        image_mask: size - 1,
        features: feature::ACCESS
            | feature::RATE_LIMIT
            | feature::COOKIES
            | feature::NSID
            | feature::ROUTE_CHECK
            | feature::RECURSION
            | feature::ZONES
            | feature::DNSSEC
            | feature::POLICIES
            | feature::PATCHES
            | feature::WILDCARDS,
        ..Settings::OFF
    };
    Maps::load(&settings, 1, None).map(drop)
}
