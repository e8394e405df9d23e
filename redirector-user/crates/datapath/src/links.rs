//! Where the program runs: its links to interfaces, or its slot behind another's root program.

use std::{
    collections::BTreeMap,
    fs, io,
    os::fd::{AsFd, OwnedFd},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use anyhow::{Context, anyhow};
use nix::errno::Errno;
use redirector_routing::config::xdp::{Chain, Mode, Xdp};

use crate::{
    devices::Devices,
    fitness,
    kernel::{self, Maps, syscall},
    pins::{Pins, ensure_bpffs},
    report::{AttachMode, InterfaceReport},
    slots::Slots,
};

/// To try native mode, generic XDP must come off first, and the driver may then reset its queues.
const KEPT_GENERIC: &str = "it was chosen earlier, and is kept because a change of mode can lose \
                            queries; stop the router and start it to try native mode";

pub struct Links {
    pin_dir: PathBuf,
    /// Opened when there first is an interface: a router without any must leave others' pins alone.
    pins: Option<anyhow::Result<Pins>>,
    links: BTreeMap<String, Link>,
    slots: Slots,
    /// The program that the links or the slot run.
    running: Weak<Maps>,
    took_over: bool,
}

struct Link {
    fd: OwnedFd,
    mode: AttachMode,
    /// Why the mode is not native, where that was tried.
    fallback_cause: Option<String>,
}

impl Links {
    pub fn new(pin_dir: &Path) -> Self {
        Self {
            pin_dir: pin_dir.to_owned(),
            pins: None,
            links: BTreeMap::new(),
            slots: Slots::default(),
            running: Weak::new(),
            took_over: false,
        }
    }

    /// Finds the links that an earlier agent left.
    pub fn open(&mut self, xdp: &Xdp) {
        if self.pins.is_none() && xdp.is_on() {
            self.take_over(Pins::open(&self.pin_dir));
        }
    }

    fn take_over(&mut self, pins: anyhow::Result<Pins>) {
        if let Ok(pins) = &pins {
            (self.links, self.slots) = (pinned_links(pins), Slots::open(pins));
        }
        self.took_over = !self.is_empty();
        self.pins = Some(pins);
    }

    pub fn is_empty(&self) -> bool {
        self.links.is_empty() && self.slots.is_empty()
    }

    /// Makes exactly the configured interfaces, or the slot, run the program. Without one, which comes with its
    /// cause, none is left running an older table.
    pub fn reconcile(
        &mut self,
        xdp: &Xdp,
        devices: &Devices,
        program: Result<&Arc<Maps>, &str>,
    ) -> Vec<InterfaceReport> {
        self.open(xdp);
        let is_new = program.is_ok_and(|maps| !self.running.ptr_eq(&Arc::downgrade(maps)));
        let choices: BTreeMap<_, _> = (xdp.interfaces.iter())
            .map(|name| (name, Choice::new(devices, name, xdp.mode)))
            .collect();
        for (name, link) in std::mem::take(&mut self.links) {
            let is_wanted = (choices.get(&name)).is_some_and(|it| it.modes.contains(&link.mode))
                && link.is_on(&name);
            // The swap is atomic: each packet meets the old program or the new.
            let runs = |maps: &Arc<Maps>| {
                !is_new || syscall::link_update(link.fd.as_fd(), maps.program()).is_ok()
            };
            if is_wanted && program.is_ok_and(runs) {
                self.links.insert(name, link);
            } else {
                self.remove(&name, &link);
            }
        }
        let chained = (xdp.chain.as_ref()).map(|chain| self.fill_slot(chain, program));
        if chained
            .as_ref()
            .is_none_or(|it| it.mode == AttachMode::None)
        {
            self.slots.clear();
        }
        if is_new || program.is_err() {
            self.switch_to(program.ok());
        }
        let report = |name: &String| {
            let attached = program
                .map_err(str::to_owned)
                .and_then(|maps| self.attach(name, &choices[name], maps));
            let (mode, error) = attached.unwrap_or_else(|cause| (AttachMode::None, Some(cause)));
            InterfaceReport {
                name: name.clone(),
                mode,
                error,
            }
        };
        xdp.interfaces.iter().map(report).chain(chained).collect()
    }

    pub fn detach_all(mut self) {
        self.slots.clear();
        self.links
            .iter()
            .for_each(|(name, link)| self.remove(name, link));
        if let Some(Ok(pins)) = &self.pins {
            pins.replace_routes(None);
        }
    }

    /// Whether an earlier agent had left links or a slot.
    pub fn took_over(&self) -> bool {
        self.took_over
    }

    pub fn is_pinned(&self) -> bool {
        matches!(self.pins, Some(Ok(_))) && !self.is_empty()
    }

    pub fn pin_error(&self) -> Option<String> {
        let cause = self.pins.as_ref()?.as_ref().err()?;
        (!self.links.is_empty()).then(|| format!("{cause:#}"))
    }

    /// Lets go of the program before, which no link runs any more.
    fn switch_to(&mut self, program: Option<&Arc<Maps>>) {
        let ours = std::mem::replace(
            &mut self.running,
            program.map(Arc::downgrade).unwrap_or_default(),
        )
        .upgrade();
        let pinned = self
            .pins
            .iter()
            .flatten()
            .find_map(|pins| pins.replace_routes(program.map(Arc::as_ref)));
        if let Some(trie) = pinned.or_else(|| ours?.routes().try_clone_to_owned().ok()) {
            kernel::empty_in_background(trie);
        }
    }

    fn fill_slot(&mut self, chain: &Chain, program: Result<&Arc<Maps>, &str>) -> InterfaceReport {
        let filled = match (program, &self.pins) {
            (Err(cause), _) => Err(anyhow!("{cause}")),
            (Ok(maps), Some(Ok(pins))) => self.slots.fill(chain, pins, maps),
            // A slot outlives a crash, and without its pin could never be told from someone else's.
            (_, Some(Err(cause))) => Err(anyhow!("xdp.chain needs its pin-dir: {cause:#}")),
            (_, None) => Err(anyhow!("xdp.chain needs its pin-dir")),
        };
        InterfaceReport {
            name: format!("{}[{}]", chain.array.display(), chain.index),
            mode: match filled {
                Ok(()) => AttachMode::Chained,
                Err(_) => AttachMode::None,
            },
            error: filled.err().map(|cause| format!("{cause:#}")),
        }
    }

    fn attach(
        &mut self,
        name: &str,
        choice: &Choice,
        maps: &Maps,
    ) -> Result<(AttachMode, Option<String>), String> {
        if let Some(link) = self.links.get(name) {
            return Ok(link.state(choice));
        }
        let link = Link::create(name, choice, maps)?;
        if let Some(Ok(pins)) = &self.pins
            && let Err(cause) = syscall::pin(link.fd.as_fd(), &link_pin(pins, name, link.mode))
        {
            tracing::warn!(
                "{name}: cannot pin XDP in {}, so it stops with the agent: {cause}",
                pins.dir.display()
            );
        }
        let state = link.state(choice);
        self.links.insert(name.to_owned(), link);
        Ok(state)
    }

    fn remove(&self, name: &str, link: &Link) {
        // Neither can fail in a way that leaves the program on the interface. Closing alone would
        // detach it too, but only after a delay.
        let _ = syscall::link_detach(link.fd.as_fd());
        if let Some(Ok(pins)) = &self.pins {
            let _ = fs::remove_file(link_pin(pins, name, link.mode));
        }
    }
}

/// Detaches what an agent left answering, and gives the names of the interfaces or the slot.
pub fn unload(pin_dir: &Path) -> anyhow::Result<Vec<String>> {
    let unreadable = || format!("cannot read {}; run this as root", pin_dir.display());
    if !pin_dir.try_exists().with_context(unreadable)? || ensure_bpffs(pin_dir).is_err() {
        return Ok(Vec::new());
    }
    let mut links = Links::new(pin_dir);
    links.take_over(Ok(Pins::open(pin_dir)?));
    let interfaces = links.links.keys().cloned();
    let names = interfaces.chain(links.slots.names()).collect();
    links.detach_all();
    Ok(names)
}

/// These names are how the next release finds its links, so they must not change. A bpffs allows no
/// dot in a name, and an interface's name has no colon.
fn link_pin(pins: &Pins, interface: &str, mode: AttachMode) -> PathBuf {
    pins.path(&format!("{mode}-{}", interface.replace('.', ":")))
}

fn pinned_links(pins: &Pins) -> BTreeMap<String, Link> {
    let open = |(name, path): (String, PathBuf)| {
        let (mode, interface) = name.split_once('-')?;
        let link = Link {
            mode: *BEST_FIRST.iter().find(|known| known.to_string() == mode)?,
            fd: syscall::open_pin(&path).ok()?,
            fallback_cause: None,
        };
        Some((interface.replace(':', "."), link))
    };
    pins.entries().filter_map(open).collect()
}

const BEST_FIRST: &[AttachMode] = &[AttachMode::Native, AttachMode::Generic];

/// The modes that an interface may have, best first.
struct Choice {
    modes: &'static [AttachMode],
    /// Why some that were asked for are left out.
    objection: Option<String>,
}

impl Choice {
    fn new(devices: &Devices, name: &str, mode: Mode) -> Self {
        let device = devices.named(name);
        let (modes, objection): (&[_], _) = match (device.and_then(fitness::against_xdp), mode) {
            (Some(objection), _) => (&[], Some(objection)),
            (None, Mode::Native) => (&[AttachMode::Native], None),
            (None, Mode::Generic) => (&[AttachMode::Generic], None),
            (None, Mode::Auto) => {
                match device.and_then(|it| fitness::against_native(devices, it)) {
                    Some(objection) => (&[AttachMode::Generic], Some(objection)),
                    None => (BEST_FIRST, None),
                }
            }
        };
        Self { modes, objection }
    }
}

impl Link {
    fn create(name: &str, choice: &Choice, maps: &Maps) -> Result<Self, String> {
        let index = nix::net::if_::if_nametoindex(name)
            .map_err(|_| format!("there is no interface {name}; `ip link` lists them"))?;
        let mut cause = None;
        for &mode in choice.modes {
            match syscall::link_create(maps.program(), index, mode == AttachMode::Native) {
                Ok(fd) => {
                    return Ok(Self {
                        fd,
                        mode,
                        fallback_cause: cause,
                    });
                }
                Err(error) => cause = Some(explain_refusal(name, mode, &error)),
            }
        }
        Err(cause.or(choice.objection.clone()).unwrap_or_default())
    }

    /// The mode, and why it is not the best that was asked for.
    fn state(&self, choice: &Choice) -> (AttachMode, Option<String>) {
        let cause = match choice.modes.first() == Some(&self.mode) {
            true => choice.objection.clone(),
            false => self.fallback_cause.clone().or(Some(KEPT_GENERIC.into())),
        };
        (self.mode, cause)
    }

    /// False once the interface has been deleted, even if another has its name.
    fn is_on(&self, name: &str) -> bool {
        let index = nix::net::if_::if_nametoindex(name).ok();
        index.is_some() && syscall::link_interface(self.fd.as_fd()).ok() == index
    }
}

fn explain_refusal(name: &str, mode: AttachMode, error: &io::Error) -> String {
    match Errno::from_raw(error.raw_os_error().unwrap_or_default()) {
        Errno::EBUSY | Errno::EEXIST => format!(
            "another XDP program is attached to {name}, and is left alone; `ip link show {name}` shows it, \
             and `redirector unload` removes one of ours"
        ),
        Errno::EOPNOTSUPP => {
            format!("the driver of {name} has no {mode} XDP, or none with its present offloads")
        }
        Errno::ERANGE | Errno::EINVAL => format!(
            "the driver of {name} refuses {mode} XDP, most often for too large an MTU, for LRO, or for having \
             too few free queues; `dmesg` may tell which ({error})"
        ),
        Errno::EPERM => format!("attaching to {name} needs CAP_NET_ADMIN"),
        _ => format!("cannot attach to {name} in {mode} mode: {error}"),
    }
}
