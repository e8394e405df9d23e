//! One loaded program, and the agent's record of what its maps hold.

use std::{path::Path, sync::Arc, thread, time::Instant};

use redirector_common::{
    image::MAX_SIZE,
    maps::{RouteKey, Settings, feature},
};

use crate::{
    devices::ONE_PAGE_MTU,
    image::{self, Heap, Image},
    ingress,
    kernel::{self, Maps, ProgramArray},
    network::Network,
    numbering::Numbering,
    plan::Plan,
    report::{Report, Sync},
    routes::{self, Write},
};

const MIN_IMAGE: usize = 1 << 20;
/// Trie entries that go to the kernel in one call.
const BATCH: usize = 4096;

pub struct Program {
    maps: Arc<Maps>,
    settings: Settings,
    trie_capacity: u32,
    heap: Heap,
    numbering: Numbering,
    /// Routes of the table before. `None` once they are gone and its blocks are free.
    unsettled: Option<Vec<RouteKey>>,
    /// An update failed halfway. The maps still answer by the last table, but take no other.
    spoilt: bool,
    trie_entries: u64,
    image: Image,
    last_sync: Sync,
}

impl Program {
    /// Loads the program with its image. Until [`Self::fill_trie`], what the index does not resolve is
    /// passed up.
    pub fn load(plan: &Plan, network: &Network) -> anyhow::Result<Self> {
        let started = Instant::now();
        let (mut heap, numbering) = (Heap::default(), Numbering::default().follow(&plan.table));
        let trie_capacity = plan.config.xdp.trie_entries;
        let load = |capacity: usize| {
            let settings = settings(plan, network, capacity as u32 - 1);
            anyhow::Ok((
                Maps::load(&settings, trie_capacity, array_pin(plan))?,
                settings,
            ))
        };
        // The verifier takes longer than the image, so it starts on a guess at the image's size.
        let guess = capacity_for(likely_size(plan, &numbering));
        let (image, loaded) = thread::scope(|scope| {
            let loading = thread::Builder::new().spawn_scoped(scope, || load(guess));
            let image = image::build(&mut heap, &Image::default(), plan, &numbering, network);
            (image, loading.ok().and_then(|it| it.join().ok()))
        });
        let (image, capacity) = (image?, capacity_for(heap.size()));
        let loaded = loaded.filter(|_| (capacity..=2 * capacity).contains(&guess));
        let (maps, settings) = loaded.unwrap_or_else(|| load(capacity))?;
        let mut program = Self {
            maps: Arc::new(maps),
            settings,
            trie_capacity,
            heap,
            numbering,
            unsettled: None,
            spoilt: false,
            trie_entries: 0,
            image,
            last_sync: Sync::default(),
        };
        program.last_sync.image_bytes = program.write_image();
        program.last_sync.milliseconds = milliseconds(started);
        Ok(program)
    }

    pub fn fill_trie(&mut self) -> anyhow::Result<()> {
        let started = Instant::now();
        let written = write_routes(
            &self.maps,
            &Numbering::default(),
            &self.numbering,
            self.image.generation,
        )?;
        (self.trie_entries, self.last_sync.trie_writes) = (written.added, written.writes);
        self.last_sync.milliseconds += milliseconds(started);
        Ok(())
    }

    /// Changes the maps in place. Gives false if the plan needs a new program: for other settings, or
    /// for more room.
    pub fn update(&mut self, plan: &Plan, network: &Network) -> anyhow::Result<bool> {
        let same_kind = settings(plan, network, self.settings.image_mask) == self.settings
            && plan.config.xdp.trie_entries == self.trie_capacity
            && self.suits_root(plan);
        self.settle();
        if self.spoilt || !same_kind {
            return Ok(false);
        }
        let started = Instant::now();
        self.spoilt = true;
        let numbering = self.numbering.follow(&plan.table);
        let image = match image::build(&mut self.heap, &self.image, plan, &numbering, network) {
            Ok(image) if self.heap.size() <= self.capacity() => image,
            _ => return Ok(false),
        };
        let written = write_routes(&self.maps, &self.numbering, &numbering, image.generation)?;
        (self.numbering, self.image) = (numbering, image);
        let image_bytes = self.write_image();

        self.last_sync = Sync {
            trie_writes: written.writes,
            image_bytes,
            milliseconds: milliseconds(started),
        };
        self.trie_entries += written.added;
        self.unsettled = Some(written.deletions);
        self.spoilt = false;
        Ok(true)
    }

    /// Break after make: deletes the last table's routes and frees its blocks.
    pub fn settle(&mut self) {
        let Some(deletions) = self.unsettled.take() else {
            return;
        };
        let deleted = self.maps.wait_for_packets().and_then(|()| {
            deletions
                .chunks(BATCH)
                .try_for_each(|keys| self.maps.delete_routes(keys))
        });
        if let Err(cause) = deleted {
            tracing::warn!(
                "cannot delete old routes, so the next update will load fresh maps: {cause}"
            );
            self.spoilt = true;
            return;
        }
        self.trie_entries -= deletions.len() as u64;
        self.heap.sweep();
    }

    /// Ends a program that is attached no more, and gives its maps once their counters stand still.
    pub fn retire(self) -> Arc<Maps> {
        // On a failure, the worst is that a packet goes uncounted.
        let _ = self.maps.wait_for_packets();
        self.maps
    }

    /// False if the plan's program array is not the one that this program was loaded for. One that
    /// cannot be opened is no reason to load another.
    pub fn suits_root(&self, plan: &Plan) -> bool {
        match array_pin(plan).map(ProgramArray::open) {
            Some(Err(_)) => true,
            array => array.and_then(Result::ok).map(|it| it.id) == self.maps.array_id(),
        }
    }

    pub fn maps(&self) -> &Arc<Maps> {
        &self.maps
    }

    pub fn report(&self) -> Report {
        let trie_entries = self.trie_entries - self.unsettled.as_ref().map_or(0, Vec::len) as u64;
        Report {
            trie_entries,
            index_bytes: self.image.index_bytes as u64,
            image_bytes: self.heap.in_use() as u64,
            image_capacity: self.capacity() as u64,
            map_bytes: self.maps.memory(trie_entries),
            last_sync: self.last_sync,
            blind_spots: self.image.blind_spots.clone(),
            ..Report::default()
        }
    }

    fn capacity(&self) -> usize {
        self.settings.image_mask as usize + 1
    }

    /// Writes the new blocks, and then the one word that makes them live. Gives their size.
    fn write_image(&mut self) -> u64 {
        let mut bytes = 0;
        for (offset, block) in self.heap.take_unwritten() {
            self.maps.write_block(offset, block);
            bytes += block.len() as u64;
        }
        self.maps.set_root(self.image.root);
        bytes
    }
}

#[derive(Default)]
struct Written {
    /// The deletions count too, though they are yet to be made.
    writes: u64,
    added: u64,
    deletions: Vec<RouteKey>,
}

fn write_routes(
    maps: &Maps,
    old: &Numbering,
    new: &Numbering,
    generation: u32,
) -> anyhow::Result<Written> {
    let (mut keys, mut values, mut written) = (Vec::new(), Vec::new(), Written::default());
    routes::difference(old, new, generation, |write| {
        written.writes += 1;
        match write {
            Write::Delete(key) => written.deletions.push(key),
            Write::Put { key, value, new } => {
                written.added += u64::from(new);
                keys.push(key);
                values.push(value);
            }
        }
        if keys.len() == BATCH {
            maps.put_routes(&keys, &values)?;
            keys.clear();
            values.clear();
        }
        anyhow::Ok(())
    })?;
    maps.put_routes(&keys, &values)?;
    Ok(written)
}

/// Room for a wholly different table beside this one.
fn capacity_for(size: usize) -> usize {
    (size * 9 / 4)
        .next_power_of_two()
        .clamp(MIN_IMAGE, MAX_SIZE as usize)
}

fn likely_size(plan: &Plan, numbering: &Numbering) -> usize {
    const BYTES_PER_RANGE: usize = 8;
    const BYTES_PER_HOST: usize = 160;
    let partitions = numbering.partitions.values();
    let ranges: usize = partitions.map(|it| it.partition.starts().len()).sum();
    ranges * BYTES_PER_RANGE + plan.table.hosts.len() * BYTES_PER_HOST
}

fn milliseconds(since: Instant) -> f64 {
    since.elapsed().as_micros() as f64 / 1000.0
}

fn array_pin(plan: &Plan) -> Option<&Path> {
    Some(&plan.config.xdp.chain.as_ref()?.array)
}

fn settings(plan: &Plan, network: &Network, image_mask: u32) -> Settings {
    let config = &plan.config;
    let is_jumbo = (network.devices.iter())
        .filter(|device| ingress::is_listed(device, &config.xdp))
        .any(|device| device.mtu > ONE_PAGE_MTU && device.name != "lo");
    let next_slot = config.xdp.chain.as_ref().and_then(|chain| chain.next);
    let hosts = &plan.table.hosts;
    let has_wildcard = hosts.iter().any(|it| it.pattern.wildcard);
    let features = [
        (
            feature::POLICIES,
            (hosts.iter()).any(|it| it.config.sticky || !it.config.ecs),
        ),
        // Not whether there are any now, or an advertisement could call for a new program.
        (feature::PATCHES, hosts.len() > 1 || has_wildcard),
        (feature::WILDCARDS, has_wildcard),
        (feature::HOST_METRICS, !plan.host_counters.is_empty()),
        (feature::CHAIN, next_slot.is_some()),
        (feature::ACCESS, plan.table.access.is_some()),
        (feature::RATE_LIMIT, plan.rate_limit.is_some()),
        (feature::COOKIES, plan.cookie_secrets.is_some()),
        (feature::NSID, config.dns.nsid.is_some()),
        (feature::ZONES, config.dns.backend.is_none()),
        (feature::DNSSEC, plan.table.signed.zones().next().is_some()),
        (feature::PREEMPTIBLE, kernel::is_preemptible()),
        (feature::PULL, is_jumbo && kernel::pull_function().is_some()),
        (feature::ROUTE_CHECK, config.xdp.route_check),
        (
            feature::RECURSION,
            config.dcdns.iter().any(|dcdn| dcdn.ri.is_some()),
        ),
    ];
    Settings {
        image_mask,
        features: features
            .iter()
            .filter(|(_, on)| *on)
            .map(|(bit, _)| bit)
            .sum(),
        rate_limit: plan.rate_limit.unwrap_or(Settings::OFF.rate_limit),
        next_slot: next_slot.unwrap_or(0),
        ..Settings::OFF
    }
}
