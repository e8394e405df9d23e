//! The program's place in another's program array, for `[xdp] chain`.

use std::{fs, path::PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use redirector_routing::config::xdp::Chain;

use crate::{
    kernel::{Maps, ProgramArray, syscall},
    pins::Pins,
};

/// The slots that hold a program of ours: one, except while it moves.
#[derive(Default)]
pub struct Slots(Vec<Slot>);

struct Slot {
    array: ProgramArray,
    index: u32,
    program_id: u32,
    /// A pin of the array, whose name has the other two. It is how the next agent, and `unload`, tell
    /// our program from someone else's, so its form must not change.
    pin: PathBuf,
}

impl Slots {
    /// Finds what an earlier agent left.
    pub fn open(pins: &Pins) -> Self {
        let open = |(name, pin): (String, PathBuf)| {
            let (index, program_id) = name.strip_prefix("slot-")?.split_once('-')?;
            Some(Slot {
                array: ProgramArray::open(&pin).ok()?,
                index: index.parse().ok()?,
                program_id: program_id.parse().ok()?,
                pin,
            })
        };
        let mut slots = Self(pins.entries().filter_map(open).collect());
        slots.keep(Slot::is_ours);
        slots
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        let name = |slot: &Slot| format!("slot {} of program array {}", slot.index, slot.array.id);
        self.0.iter().map(name)
    }

    /// Leaves the program in the configured slot, and none of ours in any other.
    pub fn fill(&mut self, chain: &Chain, pins: &Pins, maps: &Maps) -> anyhow::Result<()> {
        self.keep(Slot::is_ours);
        let (array, index) = (ProgramArray::open(&chain.array)?, chain.index);
        let shown = chain.array.display();
        for (key, slot) in [("index", Some(index)), ("next", chain.next)] {
            ensure!(
                slot.is_none_or(|slot| slot < array.slots),
                "{shown} has only the slots 0 to {}; change xdp.chain.{key}",
                array.slots - 1
            );
        }
        ensure!(
            maps.array_id() == Some(array.id),
            "{shown} has just been replaced; the router is about to follow"
        );
        let program_id = syscall::program_id(maps.program())?;
        let pin = pins.path(&format!("slot-{index}-{program_id}"));
        let is_here = |slot: &Slot| (slot.array.id, slot.index) == (array.id, index);
        match array.occupant(index)? {
            Some(other) if !self.0.iter().any(is_here) => bail!(
                "slot {index} of {shown} holds another program, which is left alone; \
                 `bpftool prog show id {other}` shows it; choose a free xdp.chain.index"
            ),
            Some(ours) if ours == program_id => {}
            _ => {
                // The pin goes first, so that no crash leaves a program that nobody knows for ours.
                syscall::pin(array.fd(), &pin)
                    .with_context(|| format!("cannot pin {}", pin.display()))?;
                let put = array.put(index, maps.program());
                self.0.push(Slot {
                    array,
                    index,
                    program_id,
                    pin: pin.clone(),
                });
                put.map_err(|cause| match cause.raw_os_error() {
                    Some(libc::EINVAL) => anyhow!(
                        "{shown} takes only programs that are loaded as its root was; load the root \
                         with the attach type BPF_XDP, as libbpf does for SEC(\"xdp\"), and under the \
                         present net.core.bpf_jit_enable"
                    ),
                    _ => anyhow!("cannot write slot {index} of {shown}: {cause}"),
                })?;
            }
        }
        self.keep(|slot| slot.pin == pin);
        Ok(())
    }

    pub fn clear(&mut self) {
        self.keep(|_| false);
    }

    fn keep(&mut self, is_wanted: impl Fn(&Slot) -> bool) {
        for slot in self.0.extract_if(.., |slot| !is_wanted(slot)) {
            if slot.is_ours() {
                // The one failure is that it is empty already.
                let _ = slot.array.clear(slot.index);
            }
            let _ = fs::remove_file(slot.pin);
        }
    }
}

impl Slot {
    /// False once anyone has cleared or overwritten it.
    fn is_ours(&self) -> bool {
        let occupant = self.array.occupant(self.index);
        occupant.is_ok_and(|id| id == Some(self.program_id))
    }
}
