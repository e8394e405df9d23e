//! The program's attachments to interfaces, and their pins, which let it outlive the agent.

use std::{
    collections::BTreeMap,
    fs, io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::DirBuilderExt,
    },
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use anyhow::{Context, bail, ensure};
use nix::{
    errno::Errno,
    sys::statfs::{BPF_FS_MAGIC, statfs},
};
use redirector_routing::config::xdp::{Mode, Xdp};

use crate::{
    kernel::{self, Maps, syscall},
    report::{AttachMode, InterfaceReport},
};

/// The pin of the route trie, which lets the next agent free it gently.
const ROUTES_PIN: &str = "routes";

pub struct Links {
    pin_dir: PathBuf,
    /// Opened when there first is an interface: a router without any must leave others' pins alone.
    pins: Option<anyhow::Result<Pins>>,
    links: BTreeMap<String, Link>,
    /// The program that the links run.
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
            running: Weak::new(),
            took_over: false,
        }
    }

    /// Finds the links that an earlier agent left.
    pub fn open(&mut self, xdp: &Xdp) {
        if self.pins.is_none() && !xdp.interfaces.is_empty() {
            let pins = Pins::open(&self.pin_dir);
            self.links = pins.as_ref().map(Pins::links).unwrap_or_default();
            self.took_over = !self.links.is_empty();
            self.pins = Some(pins);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
    }

    /// Makes exactly the configured interfaces run the program. Without one, which comes with its
    /// cause, none is left running an older table.
    pub fn reconcile(
        &mut self,
        xdp: &Xdp,
        program: Result<&Arc<Maps>, &str>,
    ) -> Vec<InterfaceReport> {
        self.open(xdp);
        let is_new = program.is_ok_and(|maps| !self.running.ptr_eq(&Arc::downgrade(maps)));
        for (name, link) in std::mem::take(&mut self.links) {
            let is_wanted = xdp.interfaces.contains(&name)
                && modes(xdp.mode).contains(&link.mode)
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
        if is_new || program.is_err() {
            self.switch_to(program.ok());
        }
        let report = |name: &String| {
            let attached = program
                .map_err(str::to_owned)
                .and_then(|maps| self.attach(name, xdp.mode, maps));
            let (mode, error) = attached.unwrap_or_else(|cause| (AttachMode::None, Some(cause)));
            InterfaceReport {
                name: name.clone(),
                mode,
                error,
            }
        };
        xdp.interfaces.iter().map(report).collect()
    }

    pub fn detach_all(self) {
        self.links
            .iter()
            .for_each(|(name, link)| self.remove(name, link));
        if let Some(Ok(pins)) = &self.pins {
            let _ = fs::remove_file(pins.dir.join(ROUTES_PIN));
        }
    }

    /// Whether an earlier agent had left links.
    pub fn took_over(&self) -> bool {
        self.took_over
    }

    pub fn is_pinned(&self) -> bool {
        matches!(self.pins, Some(Ok(_))) && !self.links.is_empty()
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

    fn attach(
        &mut self,
        name: &str,
        mode: Mode,
        maps: &Maps,
    ) -> Result<(AttachMode, Option<String>), String> {
        if let Some(link) = self.links.get(name) {
            return Ok((link.mode, link.fallback_cause.clone()));
        }
        let link = Link::create(name, mode, maps)?;
        if let Some(Ok(pins)) = &self.pins
            && let Err(cause) = syscall::pin(link.fd.as_fd(), &pins.path(name, link.mode))
        {
            tracing::warn!(
                "{name}: cannot pin XDP in {}, so it stops with the agent: {cause}",
                pins.dir.display()
            );
        }
        let state = (link.mode, link.fallback_cause.clone());
        self.links.insert(name.to_owned(), link);
        Ok(state)
    }

    fn remove(&self, name: &str, link: &Link) {
        // Neither can fail in a way that leaves the program on the interface. Closing alone would
        // detach it too, but only after a delay.
        let _ = syscall::link_detach(link.fd.as_fd());
        if let Some(Ok(pins)) = &self.pins {
            let _ = fs::remove_file(pins.path(name, link.mode));
        }
    }
}

/// Detaches what an agent left answering, and gives the interfaces' names.
pub fn unload(pin_dir: &Path) -> anyhow::Result<Vec<String>> {
    let unreadable = || format!("cannot read {}; run this as root", pin_dir.display());
    if !pin_dir.try_exists().with_context(unreadable)? || ensure_bpffs(pin_dir).is_err() {
        return Ok(Vec::new());
    }
    let pins = Pins::open(pin_dir)?;
    let links = Links {
        links: pins.links(),
        pins: Some(Ok(pins)),
        ..Links::new(pin_dir)
    };
    let names = links.links.keys().cloned().collect();
    links.detach_all();
    Ok(names)
}

fn modes(mode: Mode) -> &'static [AttachMode] {
    match mode {
        Mode::Auto => &[AttachMode::Native, AttachMode::Generic],
        Mode::Native => &[AttachMode::Native],
        Mode::Generic => &[AttachMode::Generic],
    }
}

impl Link {
    fn create(name: &str, mode: Mode, maps: &Maps) -> Result<Self, String> {
        let index = nix::net::if_::if_nametoindex(name)
            .map_err(|_| format!("there is no interface {name}; `ip link` lists them"))?;
        let mut cause = None;
        for &mode in modes(mode) {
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
        Err(cause.unwrap_or_default())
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

/// A directory on a bpffs that this process alone uses.
struct Pins {
    dir: PathBuf,
    _lock: fs::File,
}

impl Pins {
    fn open(dir: &Path) -> anyhow::Result<Self> {
        ensure_bpffs(dir)?;
        let unusable = || {
            format!(
                "cannot use the pin-dir {}; make it writable for this user",
                dir.display()
            )
        };
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .with_context(unusable)?;
        nix::unistd::access(dir, nix::unistd::AccessFlags::W_OK).with_context(unusable)?;
        let lock = fs::File::open(dir).with_context(unusable)?;
        if lock.try_lock().is_err() {
            bail!(
                "a running router uses the pin-dir {}; stop it, or give each its own",
                dir.display()
            );
        }
        Ok(Self {
            dir: dir.to_owned(),
            _lock: lock,
        })
    }

    /// These names are how the next release finds its links, so they must not change. A bpffs allows
    /// no dot in a name, and an interface's name has no colon.
    fn path(&self, interface: &str, mode: AttachMode) -> PathBuf {
        self.dir
            .join(format!("{mode}-{}", interface.replace('.', ":")))
    }

    fn links(&self) -> BTreeMap<String, Link> {
        let open = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let (mode, interface) = name.split_once('-')?;
            let mode = *modes(Mode::Auto)
                .iter()
                .find(|known| known.to_string() == mode)?;
            let fd = syscall::open_pin(&entry.path()).ok()?;
            Some((
                interface.replace(':', "."),
                Link {
                    fd,
                    mode,
                    fallback_cause: None,
                },
            ))
        };
        fs::read_dir(&self.dir)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(open)
            .collect()
    }

    /// Pins a program's trie, and gives the one that was pinned.
    fn replace_routes(&self, maps: Option<&Maps>) -> Option<OwnedFd> {
        let path = self.dir.join(ROUTES_PIN);
        let old = syscall::open_pin(&path).ok();
        // Without the pin, the trie is merely freed all at once.
        let _ = fs::remove_file(&path);
        let _ = maps.map(|maps| syscall::pin(maps.routes(), &path));
        old
    }
}

fn ensure_bpffs(dir: &Path) -> anyhow::Result<()> {
    let file_system = dir.ancestors().find_map(|ancestor| statfs(ancestor).ok());
    ensure!(
        file_system.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC),
        "the pin-dir {} is not on a bpffs; mount one with `mount -t bpf bpf /sys/fs/bpf`",
        dir.display()
    );
    Ok(())
}
