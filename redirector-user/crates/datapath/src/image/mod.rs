//! Lays a table out as the blocks that the XDP program reads.

mod encode;
pub mod hash_table;
mod heap;
mod hosts;
pub mod index;
mod policies;
mod prepared;
mod signed;
mod zones;

use bytemuck::{Pod, Zeroable};
use redirector_common::{
    MAX_NSID,
    image::{
        Entry, HashTable, Index, LISTENER_PROBES, Listener, MAX_SIZE, Nsid, Root, UNIFORM_PARTITION,
    },
    ingress::INGRESS_PROBES,
    sticky::CLOCKS,
};
use redirector_routing::config::xdp::Lookup;

pub use self::{
    encode::{hash_name, words},
    heap::Heap,
    hosts::{answer_for, cache_id},
    signed::signers_id,
};
use crate::{ingress::Ingresses, network::Network, numbering::Numbering, plan::Plan};

/// More than the nodes on the way to one leaf can take.
const MIN_AMPLE_BUDGET: usize = 16 << 10;

#[derive(Default)]
pub struct Image {
    pub root: u32,
    pub generation: u32,
    pub index_bytes: usize,
    pub blind_spots: Vec<String>,
    /// By partition id; empty unless the budget was far from spent.
    whole_indexes: Vec<Index>,
    zones: Option<zones::Layout>,
}

/// `before` is the image that `numbering` follows.
pub fn build(
    heap: &mut Heap,
    before: &Image,
    plan: &Plan,
    numbering: &Numbering,
    network: &Network,
) -> anyhow::Result<Image> {
    let generation = heap.begin();
    let zones = zones::build(heap, plan, before.zones.as_ref())?;
    let zone_bytes = heap.in_use();
    let xdp = &plan.config.xdp;
    let budget = if xdp.lookup == Lookup::Trie {
        0
    } else {
        xdp.index_budget
    };
    let is_ample_for = |bytes: usize| budget / 4 > bytes.max(MIN_AMPLE_BUDGET);
    // What is kept from before is not weighed against the budget, so all of it is set aside.
    let indexes = match is_ample_for(before.index_bytes) {
        true => build_indexes(
            heap,
            numbering,
            &before.whole_indexes,
            zone_bytes + budget - before.index_bytes,
        ),
        false => build_indexes(heap, numbering, &[], zone_bytes + budget),
    };
    let index_bytes = heap.in_use() - zone_bytes;

    let listeners = network.listeners(&plan.config);
    let ingresses = Ingresses::new(&network.devices, xdp);
    let (hosts, wildcard_lengths) = hosts::build(heap, plan, numbering)?;
    let expiries = plan.table.signed.zones().map(|zone| zone.expires);
    let expiries: Vec<u64> = expiries
        .map(|it| it.saturating_mul(1_000_000_000))
        .collect();
    let root = Root {
        offset: 0,
        expiries: heap.store(bytemuck::cast_slice(&expiries)),
        generation,
        indexes: heap.store(bytemuck::cast_slice(&indexes)),
        hosts,
        listeners: store_hashed(heap, &listeners, LISTENER_PROBES, Listener::hash)?,
        no_reply_bits: [0, 1].map(|word| {
            (listeners.iter()).fold(0, |bits, it| bits | 1 << Listener::bits(it.address)[word])
        }),
        ingresses: store_hashed(heap, ingresses.iter(), INGRESS_PROBES, |it, seed| {
            it.key.hash(seed)
        })?,
        wildcard_lengths,
        clocks: heap.store(bytemuck::cast_slice(&CLOCKS)),
        padding: 0,
        zones: zones.as_ref().map_or(Zeroable::zeroed(), |it| it.names),
        secrets: plan.cookie_secrets.unwrap_or(Zeroable::zeroed()),
        nsid: nsid(
            plan.config
                .dns
                .nsid
                .as_deref()
                .unwrap_or_default()
                .as_bytes(),
        ),
    };
    let root = heap.store_with_offset(|offset| Root { offset, ..root });
    anyhow::ensure!(
        heap.size() <= MAX_SIZE as usize,
        "the table needs more than {} MiB in the kernel; lower [xdp] index-budget, let hosts share capabilities, or serve the largest zone through dns.backend",
        MAX_SIZE >> 20
    );
    let whole_indexes = if is_ample_for(index_bytes) {
        indexes
    } else {
        Vec::new()
    };
    Ok(Image {
        root,
        generation,
        index_bytes,
        blind_spots: ingresses.warnings,
        whole_indexes,
        zones,
    })
}

fn store_hashed<'a, T: Pod>(
    heap: &mut Heap,
    blocks: impl IntoIterator<Item = &'a T>,
    probes: u32,
    hash: impl Fn(&T, u64) -> u64,
) -> anyhow::Result<HashTable> {
    let stored = blocks
        .into_iter()
        .map(|block| (*block, heap.store(bytemuck::bytes_of(block))));
    let stored: Vec<_> = stored.collect();
    hash_table::build(heap, &stored, probes, hash)
}

fn build_indexes(
    heap: &mut Heap,
    numbering: &Numbering,
    before: &[Index],
    budget: usize,
) -> Vec<Index> {
    let uniform = Index {
        ipv4: Entry::leaf(0, 0),
        ipv6: Entry::leaf(0, 0),
    };
    let highest = numbering
        .partitions
        .last_key_value()
        .map_or(UNIFORM_PARTITION, |(&id, _)| id);
    let mut indexes =
        vec![uniform; highest.max(redirector_common::image::ACCESS_PARTITION) as usize + 1];
    for (&id, numbered) in &numbering.partitions {
        indexes[id as usize] =
            index::build(heap, numbered, before.get(id as usize).copied(), budget);
    }
    indexes
}

fn nsid(text: &[u8]) -> Nsid {
    let text = &text[..text.len().min(MAX_NSID)];
    let mut bytes = [0; MAX_NSID];
    bytes[..text.len()].copy_from_slice(text);
    Nsid {
        length: text.len() as u32,
        checksum: encode::checksum(text).into(),
        bytes,
    }
}
