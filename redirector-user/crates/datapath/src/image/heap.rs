//! Places the image's blocks. Equal blocks share one place, within a table and from one to the next.

use std::{hash::BuildHasher, ops::Range};

use foldhash::HashMap;
use hashbrown::HashTable;
use redirector_common::image::{BLOCK_ALIGN, MAX_SIZE};

pub struct Heap {
    /// The agent's copy of the image.
    bytes: Vec<u8>,
    blocks: HashTable<Block>,
    hasher: foldhash::fast::RandomState,
    /// Offsets, by size class.
    free: HashMap<usize, Vec<u32>>,
    generation: u32,
    /// For the block that starts at each cache line, the last generation that used it.
    last_used: Vec<u32>,
    /// The blocks that the kernel has yet to be given.
    unwritten: Vec<Range<usize>>,
    /// Bytes of this generation's blocks.
    in_use: usize,
    /// While they are wanted, the offset and length of each block that joins this table.
    recorded: Option<Vec<(u32, u32)>>,
}

struct Block {
    hash: u64,
    offset: u32,
    length: u32,
}

impl Block {
    fn range(&self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.length as usize
    }
}

impl Default for Heap {
    fn default() -> Self {
        Self {
            // The first block is the control words'.
            bytes: vec![0; BLOCK_ALIGN as usize],
            blocks: HashTable::new(),
            hasher: Default::default(),
            free: HashMap::default(),
            generation: 0,
            last_used: Vec::new(),
            unwritten: Vec::new(),
            in_use: 0,
            recorded: None,
        }
    }
}

impl Heap {
    /// Starts a new table, and gives its generation.
    pub fn begin(&mut self) -> u32 {
        self.generation += 1;
        self.in_use = 0;
        self.generation
    }

    /// Gives the offset of a block with this content. Once the heap is past [`MAX_SIZE`], which the
    /// caller must check in the end, nothing more is stored.
    pub fn store(&mut self, content: &[u8]) -> u32 {
        let hash = self.hasher.hash_one(content);
        if let Some(block) = self.blocks.find(hash, |block| {
            block.hash == hash && self.bytes[block.range()] == *content
        }) {
            let offset = block.offset;
            self.keep(offset, content.len());
            return offset;
        }
        if self.size() > MAX_SIZE as usize {
            return 0;
        }
        let offset = self.allocate(content.len());
        self.place(offset, content, hash);
        offset
    }

    /// Makes a block part of this table, and tells whether it was not yet.
    pub fn keep(&mut self, offset: u32, length: usize) -> bool {
        let last_used = std::mem::replace(
            &mut self.last_used[(offset / BLOCK_ALIGN) as usize],
            self.generation,
        );
        if last_used != self.generation {
            self.in_use += size_class(length);
            if let Some(recorded) = &mut self.recorded {
                recorded.push((offset, length as u32));
            }
        }
        last_used != self.generation
    }

    /// Gives the blocks that `build` stores too, for a later table to [`Self::keep`]. It must come
    /// first in its table, as a block that the table has already is not among them.
    pub fn recording<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> (T, Vec<(u32, u32)>) {
        self.recorded = Some(Vec::new());
        let built = build(self);
        (built, self.recorded.take().unwrap_or_default())
    }

    /// Stores a block whose content holds its own offset.
    pub fn store_with_offset<T: bytemuck::Pod>(&mut self, make: impl FnOnce(u32) -> T) -> u32 {
        let offset = self.allocate(size_of::<T>());
        let block = make(offset);
        let content = bytemuck::bytes_of(&block);
        self.place(offset, content, self.hasher.hash_one(content));
        offset
    }

    /// Frees the blocks that the last table does not use. No packet may be reading an earlier one.
    pub fn sweep(&mut self) {
        let is_unused = |block: &mut Block| {
            self.last_used[(block.offset / BLOCK_ALIGN) as usize] != self.generation
        };
        for block in self.blocks.extract_if(is_unused) {
            self.free
                .entry(size_class(block.length as usize))
                .or_default()
                .push(block.offset);
        }
    }

    /// The new blocks, by offset, each padded to whole words.
    pub fn take_unwritten(&mut self) -> impl Iterator<Item = (usize, &[u8])> {
        let unwritten = std::mem::take(&mut self.unwritten).into_iter();
        unwritten.map(|range| {
            (
                range.start,
                &self.bytes[range.start..range.end.next_multiple_of(8)],
            )
        })
    }

    /// How far the blocks reach.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn in_use(&self) -> usize {
        self.in_use
    }

    pub fn read<T: bytemuck::Pod>(&self, offset: u32) -> T {
        bytemuck::pod_read_unaligned(&self.bytes[offset as usize..][..size_of::<T>()])
    }

    fn allocate(&mut self, length: usize) -> u32 {
        let size = size_class(length);
        self.free
            .get_mut(&size)
            .and_then(Vec::pop)
            .unwrap_or_else(|| {
                let offset = self.bytes.len();
                self.bytes.resize(offset + size, 0);
                self.last_used
                    .resize(self.bytes.len() / BLOCK_ALIGN as usize, 0);
                offset as u32
            })
    }

    fn place(&mut self, offset: u32, content: &[u8], hash: u64) {
        let block = Block {
            hash,
            offset,
            length: content.len() as u32,
        };
        self.keep(offset, content.len());
        self.bytes[block.range()].copy_from_slice(content);
        self.unwritten.push(block.range());
        self.blocks.insert_unique(hash, block, |block| block.hash);
    }
}

/// Rounds up by at most an eighth, so that a block which grows a little can reuse a freed place.
fn size_class(length: usize) -> usize {
    length
        .max(1)
        .next_multiple_of((length.next_power_of_two() / 16).max(BLOCK_ALIGN as usize))
}
