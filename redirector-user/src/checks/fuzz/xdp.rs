//! The XDP program against userspace. This needs root.
//!
//! An input is a byte that picks the table and the wrapping, then a message or a whole frame.

use std::{net::IpAddr, sync::LazyLock};

use super::dns::request;
use crate::{
    checks::xdp_vs_userspace::{
        Bench,
        frame::{Datagram, mend_ipv4_checksum, wrap},
    },
    servers::dns,
};

pub fn run(input: &[u8]) -> Option<()> {
    static BENCHES: LazyLock<[Bench; 4]> = LazyLock::new(|| [0, 1, 2, 3].map(Bench::random));
    let (&setting, rest) = input.split_first()?;
    let bench = &BENCHES[usize::from(setting & 3)];
    let from = |source: IpAddr| wrap(source, rest).to_frame();
    let frame = match setting >> 2 & 3 {
        _ if rest.len() > 2900 => return None,
        0 => from([198, 18, 0, setting].into()),
        1 => from([0x2001, 0xdb8, setting.into(), 0, 0, 0, 0, 1].into()),
        2 => rest.to_vec(),
        // A mutation would hardly ever leave the checksum right.
        _ => {
            let mut frame = rest.to_vec();
            mend_ipv4_checksum(frame.get_mut(14..34)?);
            frame
        }
    };
    // The kernel reports no coverage, so userspace's reading of the query guides the fuzzer.
    if let Some(datagram) = Datagram::parse(&frame) {
        dns::respond(
            &bench.snapshot,
            &request(&datagram.message),
            &mut Vec::new(),
        );
    }
    bench.check(&frame)?.is_reply().then_some(())
}
