//! Loads the checked-in XDP object, which `cargo xtask build` makes from `redirector-ebpf`.

use std::{
    io,
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::Mutex,
    thread::{self, JoinHandle},
};

use anyhow::Context;
use aya::{Ebpf, EbpfLoader, programs::Xdp};
use object::{Endianness, Object, ObjectSection, ObjectSymbol, SectionKind, read::elf::ElfFile64};
use redirector_cdni::base::lock;
use redirector_common::{
    cache::INDEX_SIZE,
    image::SLACK,
    maps::{COUNTERS_IN_PAGE, HOST_COUNTERS, Settings, feature, mark},
};

use super::support::pull_function;

const OBJECT: &[u8] = aya::include_bytes_aligned!("../redirector.bpf.o");

static PREPARED: Mutex<Option<JoinHandle<EbpfLoader<'static>>>> = Mutex::new(None);

/// Has the next load's loader made in the background. aya reads the kernel's BTF for each, which
/// takes half as long as the verifier, though the program has no use for it.
pub fn prepare_loader() {
    *lock(&PREPARED) = thread::Builder::new().spawn(new_loader).ok();
}

fn new_loader() -> EbpfLoader<'static> {
    let mut loader = EbpfLoader::new();
    loader.btf(None);
    loader
}

/// The root program that is to call ours.
pub struct Root<'a> {
    pub array_pin: &'a Path,
    pub has_frags: bool,
}

/// Gives the program, and the maps to take.
pub fn load(
    settings: &Settings,
    image_size: u32,
    buckets_size: Option<u32>,
    trie_entries: u32,
    root: Option<Root>,
) -> anyhow::Result<(OwnedFd, Ebpf)> {
    let load = || {
        // Words, as the ELF reader needs them aligned.
        let mut words = vec![0u64; OBJECT.len().div_ceil(8)];
        let object = &mut bytemuck::cast_slice_mut(&mut words)[..OBJECT.len()];
        object.copy_from_slice(OBJECT);
        set_value_size(object, "IMAGE", image_size)?;
        set_value_size(object, "BUCKETS", buckets_size.unwrap_or(8))?;
        set_value_size(
            object,
            "CACHE_INDEX",
            cache_index_size(settings).unwrap_or(8),
        )?;
        fill_in_marks(object, settings)?;
        let prepared = lock(&PREPARED).take().and_then(|it| it.join().ok());
        let mut loader = prepared.unwrap_or_else(new_loader);
        if let Some(root) = root {
            loader.map_pin_path("CHAIN", root.array_pin);
            if !root.has_frags {
                drop_frags(object);
            }
        }
        let mut ebpf = loader
            .override_global("SETTINGS", bytemuck::bytes_of(settings), true)
            .map_max_entries("ROUTES", trie_entries)
            .map_max_entries("HOST_ANSWERS", counter_pages(settings).max(1))
            .load(object)?;
        let program: &mut Xdp = ebpf
            .program_mut("redirector")
            .context("the XDP object has no program")?
            .try_into()?;
        program.load()?;
        anyhow::Ok((program.fd()?.as_fd().try_clone_to_owned()?, ebpf))
    };
    load().map_err(name_remedy)
}

pub fn cache_index_size(settings: &Settings) -> Option<u32> {
    (settings.features & feature::RECURSION != 0).then_some(INDEX_SIZE + SLACK)
}

pub fn counter_pages(settings: &Settings) -> u32 {
    match settings.features & feature::HOST_METRICS {
        0 => 0,
        _ => (HOST_COUNTERS / COUNTERS_IN_PAGE) as u32,
    }
}

/// A map that is one large value is read with a single mask. aya can change a map's number of entries,
/// but not that value's size, so it is set in the object's `bpf_map_def`.
fn set_value_size(object: &mut [u8], map: &str, size: u32) -> anyhow::Result<()> {
    const VALUE_SIZE_OFFSET: usize = 8;
    let elf = ElfFile64::<Endianness>::parse(OBJECT).ok();
    let definition = elf.and_then(|elf| {
        let symbol = elf.symbol_by_name(map)?;
        let (section, _) = elf
            .section_by_index(symbol.section_index()?)
            .ok()?
            .file_range()?;
        Some((section + symbol.address()) as usize)
    });
    let field = definition.and_then(|start| {
        object
            .get_mut(start + VALUE_SIZE_OFFSET..)?
            .first_chunk_mut()
    });
    *field.with_context(|| format!("the XDP object has no map {map}"))? = size.to_le_bytes();
    Ok(())
}

/// aya takes multi-buffer support from the section's name, so that is cut short to `xdp`, both in the
/// ELF's strings and in the BTF's.
fn drop_frags(object: &mut [u8]) {
    const NAME: &[u8] = b"xdp.frags\0";
    let windows = OBJECT.windows(NAME.len()).enumerate();
    for (start, _) in windows.filter(|(_, window)| *window == NAME) {
        object[start + "xdp".len()] = 0;
    }
}

fn fill_in_marks(object: &mut [u8], settings: &Settings) -> anyhow::Result<()> {
    const AND: u8 = 0x57;
    const MOVE: u8 = 0xb7;
    const CALL_KERNEL_FUNCTION: [u8; 2] = [0x85, 0x20];
    let pull = (settings.features & feature::PULL != 0)
        .then(pull_function)
        .flatten();
    let elf = ElfFile64::<Endianness>::parse(OBJECT)
        .ok()
        .context("the XDP object is damaged")?;
    let code = elf.sections().filter(|it| it.kind() == SectionKind::Text);
    for (start, size) in code.filter_map(|section| section.file_range()) {
        for instruction in object[start as usize..][..size as usize]
            .as_chunks_mut::<8>()
            .0
        {
            let [opcode, _, _, _, immediate @ ..] = *instruction;
            let value = match (opcode, i32::from_le_bytes(immediate), pull) {
                (AND, mark::IMAGE_MASK, _) => settings.image_mask,
                (MOVE, marked, _) if marked & !0xffff == mark::FEATURES => {
                    u32::from(marked as u32 & 0xffff & settings.features != 0)
                }
                (MOVE, mark::PULL, Some(id)) => {
                    instruction[..2].copy_from_slice(&CALL_KERNEL_FUNCTION);
                    id
                }
                _ => continue,
            };
            instruction[4..].copy_from_slice(&value.to_le_bytes());
        }
    }
    Ok(())
}

fn name_remedy(error: anyhow::Error) -> anyhow::Error {
    let errno = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    match errno {
        Some(libc::EPERM) => {
            anyhow::anyhow!("it needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
        }
        Some(libc::ENOMEM) => {
            error.context("the kernel has no memory for the maps; lower [xdp] index-budget")
        }
        _ => {
            // The verifier's log can have thousands of lines, and the reason is at its end.
            let text = format!("{error:#}");
            let lines: Vec<_> = text.lines().collect();
            let end = lines[lines.len().saturating_sub(8)..].join("; ");
            anyhow::anyhow!(
                "the kernel refused it (it needs Linux 6.1 or later, and CAP_PERFMON besides CAP_BPF): {end}"
            )
        }
    }
}
