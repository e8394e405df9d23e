//! Counts the datagrams that the kernel dropped at our UDP sockets, mostly for a full buffer.

use std::{
    collections::HashMap,
    fs::File,
    io::{BufRead, BufReader},
    net::UdpSocket,
    sync::{Arc, Mutex},
};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet},
    metrics::MetricType,
};
use redirector_cdni::base::lock;

/// Read at each scrape, so that it costs the workers nothing and holds while they are stuck.
#[derive(Debug)]
pub struct Drops(Mutex<HashMap<u64, Count>>);

#[derive(Debug, Default)]
struct Count {
    /// The kernel's, which wraps.
    last: u32,
    total: u64,
}

impl Drops {
    pub fn new(sockets: &[Arc<UdpSocket>]) -> Self {
        let inodes = sockets.iter().flat_map(nix::sys::stat::fstat);
        Self(Mutex::new(
            inodes.map(|it| (it.st_ino, Count::default())).collect(),
        ))
    }

    fn total(&self) -> u64 {
        let mut by_inode = lock(&self.0);
        let tables = ["/proc/self/net/udp", "/proc/self/net/udp6"].map(File::open);
        let tables = tables.into_iter().flatten().map(BufReader::new);
        for line in tables.flat_map(|table| table.lines().map_while(Result::ok)) {
            let column = |index| line.split_whitespace().nth(index)?.parse::<i64>().ok();
            if let Some(count) = column(9).and_then(|inode| by_inode.get_mut(&(inode as u64)))
                && let Some(drops) = column(12)
            {
                count.total += u64::from((drops as u32).wrapping_sub(count.last));
                count.last = drops as u32;
            }
        }
        by_inode.values().map(|count| count.total).sum()
    }
}

impl EncodeMetric for Drops {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        encoder.encode_counter::<NoLabelSet, _, u64>(&self.total(), None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Counter
    }
}
