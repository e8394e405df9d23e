//! `redirector dnssec`: makes a zone's key, and prints its DS records.

use std::{
    fmt,
    fs::{self, File, OpenOptions, Permissions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::Context;
use domain::utils::{base16, base64};
use nix::unistd::{User, geteuid};
use redirector_cdni::base::name::Name;
use redirector_routing::{
    config::Config,
    keys::{Key, Keys, NewKey, show_time},
};
use serde::Serialize;

use super::{
    init::SERVICE_STATE,
    output::{Output, note, say},
};
use crate::live::state::unix_now;

const SERVICE_USER: &str = "redirector";
/// What `ProtectHome` and `PrivateTmp` hide from the packaged service.
const HIDDEN: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make one more key for a zone, which signs all of it at once
    Keygen {
        /// A zone that has `dnssec` in the configuration
        zone: Name,
    },
    /// Print a zone's DS records, for its registrar
    Ds {
        /// A zone that has `dnssec` in the configuration
        zone: Name,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Serialize)]
struct Delegation {
    zone: Name,
    ds: Vec<Ds>,
}

/// With the key itself, as some registrars ask for that.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Ds {
    key_tag: u16,
    algorithm: u8,
    digest_type: u8,
    digest: String,
    public_key: String,
}

/// A user and a group.
type Owner = (u32, u32);

pub fn run(config: &Path, command: Command) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    let now = unix_now();
    match command {
        Command::Keygen { zone } => keygen(&config, &zone, now),
        Command::Ds { zone, output } => {
            let keys = Keys::load(folder(&config, &zone)?, &zone)?;
            keys.at(now, false)?;
            for warning in keys.warnings(now) {
                note(format_args!("warning: {warning}"));
            }
            let ds = keys.entry_points(now).map(|key| Ds::of(key, &zone));
            let ds = ds.collect();
            output.show(&Delegation { zone, ds })
        }
    }
}

fn folder<'a>(config: &'a Config, zone: &Name) -> anyhow::Result<&'a Path> {
    let settings = config.zones.iter().find(|it| it.name == *zone);
    let settings = settings
        .with_context(|| format!("{} has no [[zone]] named {zone}", config.path.display()))?;
    let dnssec = settings.dnssec.as_ref().with_context(|| {
        format!(
            "{zone} has no folder for keys; add `dnssec = {{ keys = \"keys\" }}` to its [[zone]]"
        )
    })?;
    Ok(&dnssec.keys)
}

fn keygen(config: &Config, zone: &Name, now: u64) -> anyhow::Result<()> {
    let (folder, owner) = (folder(config, zone)?, agents_user(config));
    let paths =
        |new: &NewKey| ["private", "key"].map(|end| folder.join(format!("{}.{end}", new.stem)));
    // Two keys may have one tag, and so one name.
    let mut new = NewKey::generate(zone, now)?;
    while paths(&new).iter().any(|path| path.exists()) {
        new = NewKey::generate(zone, now)?;
    }
    let [private, public] = paths(&new);
    let files = [
        (&private, &*new.private, 0o600),
        (&public, &new.public, 0o644),
    ];
    write(folder, files, owner).with_context(|| {
        format!(
            "cannot write a key to {}; run this as a user who may",
            folder.display()
        )
    })?;

    if owner.is_some_and(|owner| !can_enter(folder, owner)) {
        note(format_args!(
            "warning: the router's user cannot enter {}; open the way there with chown or chmod",
            folder.display()
        ));
    }
    if is_service(config) && HIDDEN.iter().any(|hidden| folder.starts_with(hidden)) {
        note("warning: the service's sandbox hides that folder; keep keys below /etc/redirector");
    }
    say(format_args!(
        "Wrote {} and its .key file. Keep a copy, and give every node the same.\n\
         A running router that signs {zone} takes the key by itself; otherwise reload it.\n\
         `redirector dnssec ds {zone}` prints the DS records for the registrar.",
        private.display()
    ))?;
    let mut zones = config.zones.iter().filter(|it| it.name == *zone);
    if zones.any(|it| it.dnssec.as_ref().is_some_and(|it| it.cds)) {
        let time = show_time(new.sync_publish);
        say(format_args!(
            "From {time}, CDS records ask the parent for this key's DS."
        ))?;
    }
    Ok(())
}

fn is_service(config: &Config) -> bool {
    config.state_dir == Path::new(SERVICE_STATE)
}

/// Who must own the key, if root makes it for another: the owner of the state, or the package's user.
fn agents_user(config: &Config) -> Option<Owner> {
    let owner = match config.state_dir.metadata() {
        Ok(state) => (state.uid(), state.gid()),
        Err(_) => {
            let user = User::from_name(SERVICE_USER)
                .ok()?
                .filter(|_| is_service(config))?;
            (user.uid.as_raw(), user.gid.as_raw())
        }
    };
    (geteuid().is_root() && owner.0 != 0).then_some(owner)
}

/// Writes both files or neither, and replaces none.
fn write(folder: &Path, files: [(&PathBuf, &str, u32); 2], owner: Option<Owner>) -> io::Result<()> {
    // The modes are set apart, so that no umask shuts the agent out.
    let hand_over = |file: &File, mode| {
        file.set_permissions(Permissions::from_mode(mode))?;
        owner.map_or(Ok(()), |(user, group)| {
            fchown(file, Some(user), Some(group))
        })
    };
    if !folder.exists() {
        fs::create_dir_all(folder)?;
        hand_over(&File::open(folder)?, 0o700)?;
    }
    let mut made = Vec::new();
    let written = files.into_iter().try_for_each(|(path, text, mode)| {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        made.push(path);
        hand_over(&file, mode)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()
    });
    if written.is_err() {
        made.iter().for_each(|path| drop(fs::remove_file(path)));
    }
    written.and_then(|()| File::open(folder)?.sync_all())
}

/// By the modes alone.
fn can_enter(folder: &Path, (user, group): Owner) -> bool {
    let mut above = folder.ancestors().filter_map(|it| it.metadata().ok());
    above.all(|it| match () {
        () if it.uid() == user => it.mode() & 0o100 != 0,
        () if it.gid() == group => it.mode() & 0o010 != 0,
        () => it.mode() & 0o001 != 0,
    })
}

impl Ds {
    fn of(key: &Key, zone: &Name) -> Self {
        let data = key.ds(zone);
        Self {
            key_tag: key.tag(),
            algorithm: key.algorithm(),
            digest_type: data[3],
            digest: base16::encode_string(&data[4..]),
            public_key: base64::encode_string(&key.dnskey()[4..]),
        }
    }
}

impl fmt::Display for Delegation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ds.iter().try_for_each(|ds| {
            let (zone, tag) = (&self.zone, ds.key_tag);
            writeln!(
                f,
                "{zone}. IN DS {tag} {} {} {}",
                ds.algorithm, ds.digest_type, ds.digest
            )
        })
    }
}
