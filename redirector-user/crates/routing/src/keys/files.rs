//! Reads a folder of key files, as `dnssec-keygen` writes them.

use std::{
    collections::BTreeSet,
    io::ErrorKind,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use domain::utils::base64;
use redirector_cdni::base::name::Name;

use super::{
    fields::Fields,
    key::{Key, PROTOCOL},
    roles::{Keys, Timed},
    timing::Timing,
};
use crate::file::read_text;

/// Of one zone, retired ones included.
const MAX_KEYS: usize = 64;
const ENDINGS: [&str; 3] = ["key", "private", "state"];

impl Keys {
    /// Reads a zone's keys. The folder may hold other zones' too.
    pub fn load(folder: &Path, zone: &Name) -> Result<Self> {
        let place = folder.display();
        let stems = stems(folder, zone).map_err(|cause| {
            anyhow!("cannot read the keys of {zone} in {place}: {cause}; this user needs access to that folder")
        })?;
        ensure!(
            !stems.is_empty(),
            "{place} has no key for {zone}; copy its key files there, or make the first with `redirector dnssec keygen {zone}`"
        );
        ensure!(
            stems.len() <= MAX_KEYS,
            "{place} has more than {MAX_KEYS} keys for {zone}; remove the files of retired ones"
        );
        let read = |stem: &String| {
            read(folder, stem, zone)
                .with_context(|| format!("the key {}", folder.join(stem).display()))
        };
        Ok(Self {
            zone: zone.clone(),
            all: stems.iter().map(read).collect::<Result<_>>()?,
        })
    }
}

/// What to watch: the folder, and each file that a key in it has or may get.
pub fn paths(folder: &Path, zone: &Name) -> Vec<PathBuf> {
    let stems = stems(folder, zone).unwrap_or_default();
    let files =
        (stems.iter()).flat_map(|stem| ENDINGS.map(|end| folder.join(format!("{stem}.{end}"))));
    files.chain([folder.to_owned()]).collect()
}

/// A key's file names without their endings.
pub(super) fn stem(zone: &Name, key: &Key) -> String {
    format!("K{zone}.+{:03}+{:05}", key.algorithm(), key.tag())
}

/// It stops at one more than the limit. A missing folder has none.
fn stems(folder: &Path, zone: &Name) -> std::io::Result<BTreeSet<String>> {
    let (start, mut stems) = (format!("k{zone}.+"), BTreeSet::new());
    let entries = match folder.read_dir() {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(stems),
        entries => entries?,
    };
    for entry in entries {
        if let Some((stem, ending)) = entry?
            .file_name()
            .to_str()
            .and_then(|it| it.rsplit_once('.'))
            && ["key", "private"].contains(&ending)
            && stem.to_ascii_lowercase().starts_with(&start)
            && stems.insert(stem.to_owned())
            && stems.len() > MAX_KEYS
        {
            break;
        }
    }
    Ok(stems)
}

fn read(folder: &Path, stem: &str, zone: &Name) -> Result<Timed> {
    let [public, private, state] = ENDINGS.map(|ending| {
        let path = folder.join(format!("{stem}.{ending}"));
        let text = (path.try_exists().unwrap_or(true)).then(|| read_text(&path));
        text.transpose().map_err(|cause| {
            anyhow!("cannot read its .{ending} file: {cause}; the user that runs the router needs to read it")
        })
    });
    let public =
        public?.context("its .key file is missing; restore that, or remove the .private file")?;
    let private = private?.context(
        "its .private file is missing; restore that, as every key signs here, a KSK too, or remove the .key file",
    )?;
    let timed = parse(zone, &public, &private, &state?.unwrap_or_default())?;
    let expected = self::stem(zone, &timed.key);
    ensure!(
        stem.eq_ignore_ascii_case(&expected),
        "its files hold the key {expected}; restore them, or give them that name"
    );
    Ok(timed)
}

/// Takes the texts of a key's three files.
pub(super) fn parse(zone: &Name, public: &str, private: &str, state: &str) -> Result<Timed> {
    let Some((owner, flags, algorithm, public)) = dnskey(public) else {
        bail!("its .key file does not hold one DNSKEY record; restore the file");
    };
    ensure!(owner == *zone, "it is a key of {owner}; remove its files");
    let key = Key::new(flags, algorithm, &public, Fields(private))?;
    Ok(Timed {
        timing: Timing::read(key.is_sep(), Fields(private), Fields(state))?,
        key: Arc::new(key),
    })
}

/// The record's owner, flags, algorithm and public key.
fn dnskey(text: &str) -> Option<(Name, u16, u8, Vec<u8>)> {
    let lines = text.lines().filter_map(|line| line.split(';').next());
    let words = lines.flat_map(str::split_whitespace);
    let mut words = words.filter(|word| !["(", ")"].contains(word));
    let owner = words.next()?.parse().ok()?;
    // A TTL and a class may come first.
    (words.by_ref().take(3)).find(|word| word.eq_ignore_ascii_case("DNSKEY"))?;
    let flags = words.next()?.parse().ok()?;
    words.next().filter(|word| word.parse() == Ok(PROTOCOL))?;
    let algorithm = words.next()?.parse().ok()?;
    let public = base64::decode(&words.collect::<String>()).ok()?;
    Some((owner, flags, algorithm, public))
}
