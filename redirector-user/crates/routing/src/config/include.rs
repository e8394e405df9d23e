//! `include`: more tables, from other files.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use redirector_cdni::base::text::MAX_DOCUMENT;
use serde::Deserialize;
use toml::de::DeTable;

use super::{
    dcdn::Dcdn,
    dns::Zone,
    downstream::{Surrogate, Ucdn},
    error::{ConfigError, Invalid},
    host::{Host, MAX_HOSTS},
    model::Config,
    origins::{File, Origins},
    places::{parse, read},
    size,
};

/// One for each host.
const MAX_FILES: usize = MAX_HOSTS;
const LISTS: [&str; 5] = ["host", "zone", "dcdn", "ucdn", "surrogate"];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Included {
    host: Vec<Arc<Host>>,
    zone: Vec<Zone>,
    dcdn: Vec<Arc<Dcdn>>,
    ucdn: Vec<Ucdn>,
    surrogate: Vec<Surrogate>,
}

/// The number of tables in each list that an included file may add to.
pub fn lengths(config: &Config) -> [(&'static str, usize); 5] {
    let lengths = [
        config.hosts.len(),
        config.zones.len(),
        config.dcdns.len(),
        config.ucdns.len(),
        config.surrogates.len(),
    ];
    std::array::from_fn(|index| (LISTS[index], lengths[index]))
}

/// Appends the tables of each file that a pattern matches.
pub fn follow(config: &mut Config, origins: &mut Origins) -> Result<(), ConfigError> {
    // By their real paths, so that no file is read twice.
    let mut seen = BTreeSet::from_iter(config.path.canonicalize());
    let mut bytes = 0;
    for (index, pattern) in config.include.clone().iter().enumerate() {
        let invalid = |message| Invalid::new(format!("include.{index}"), message);
        let paths = matches(origins.folder(), pattern).map_err(|it| origins.error(&invalid(it)))?;
        let count = paths.len();
        for path in paths {
            let real = path.canonicalize().map_err(|cause| {
                origins.error(&invalid(format!("cannot read {}: {cause}", path.display())))
            })?;
            if !seen.insert(real) {
                continue;
            }
            let (text, path) = read(&path)?;
            bytes += text.len();
            if count.max(seen.len() - 1) > MAX_FILES || bytes > MAX_DOCUMENT {
                let limits = format!("{MAX_FILES} files, and {} MiB", MAX_DOCUMENT >> 20);
                return Err(origins.error(&invalid(format!("include at most {limits} in all"))));
            }
            append(config, origins, File { path, text })?;
        }
    }
    Ok(())
}

fn append(config: &mut Config, origins: &mut Origins, file: File) -> Result<(), ConfigError> {
    let included: Included =
        parse(&file.text, &file.path).map_err(|cause| misplaced(&file).unwrap_or(cause))?;
    config.hosts.extend(included.host);
    config.zones.extend(included.zone);
    config.dcdns.extend(included.dcdn);
    config.ucdns.extend(included.ucdn);
    config.surrogates.extend(included.surrogate);
    origins.add(file, &lengths(config));
    Ok(())
}

/// The nearest valid key would mislead where a key belongs in the main file, or lacks its heading.
fn misplaced(file: &File) -> Option<ConfigError> {
    if size::excess(&file.text).is_some() {
        return None;
    }
    let table = DeTable::parse(&file.text).ok()?.into_inner();
    let strays = table
        .keys()
        .filter(|key| !LISTS.contains(&&**key.get_ref()));
    let key = strays.min_by_key(|key| key.span().start)?;
    let lists = LISTS.map(|list| format!("[[{list}]]")).join(", ");
    let message = format!(
        "`{}` cannot stand here; an included file holds only these tables: {lists}",
        key.get_ref()
    );
    let offset = Some(key.span().start);
    Some(ConfigError::at(&file.path, &file.text, offset, &message))
}

/// In the order of their names. Wildcards pass over folders, and over what editors and others hide.
fn matches(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
    let Some(wildcard) = pattern.find(['*', '?', '[']) else {
        let path = folder.join(pattern);
        return match path.is_dir() {
            true => {
                let meant = Path::new(pattern).join("*.toml");
                Err(format!("{pattern:?} is a folder; write {meant:?}"))
            }
            false => Ok(vec![path]),
        };
    };
    let start = pattern[..wildcard].rfind('/').map_or(0, |slash| slash + 1);
    let (base, rest) = (folder.join(&pattern[..start]), &pattern[start..]);
    let unreadable = |path: &Path, cause: &std::io::Error| {
        format!("cannot read the folder {}: {cause}", path.display())
    };
    // An empty folder has no customers yet. A missing one would drop them all unnoticed.
    base.read_dir().map_err(|cause| unreadable(&base, &cause))?;
    let name = base
        .to_str()
        .ok_or("the folder's path is not UTF-8; rename it")?;
    let whole = Path::new(&glob::Pattern::escape(name)).join(rest);
    let options = glob::MatchOptions {
        case_sensitive: false,
        ..Default::default()
    };
    let found = glob::glob_with(&whole.to_string_lossy(), options)
        .map_err(|cause| format!("{pattern:?} is not a pattern: {}", cause.msg))?;
    // The crate's own option for this panics on a name that is not UTF-8.
    let is_hidden = |path: &Path| {
        let mut parts = path.strip_prefix(&base).into_iter().flatten();
        parts.any(|part| part.as_encoded_bytes().starts_with(b".") && part != "..")
    };
    let is_special = |path: &Path| path.metadata().is_ok_and(|it| !it.is_file());
    found
        .filter(|found| match found {
            Ok(path) => !is_hidden(path) && !is_special(path),
            Err(cause) => !is_hidden(cause.path()),
        })
        .take(MAX_FILES + 1)
        .map(|found| found.map_err(|cause| unreadable(cause.path(), cause.error())))
        .collect()
}

#[cfg(test)]
mod tests {
    use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

    use super::*;

    const MAIN: &str = "dns.listen = ['192.0.2.53:53']
        zone = [{ name = 'cdn.example', nameservers = ['ns.example'] }]
        host = [{ name = 'main.cdn.example', dns-default = 'd.example' }]";

    fn host(label: &str) -> String {
        format!("[[host]]\nname = '{label}.cdn.example'\ndns-default = 'd.example'\n")
    }

    /// The folder is left out of an error. Its name would be a pattern, if it were taken for one.
    fn load(patterns: &str, files: &[(&str, &str)]) -> Result<Config, String> {
        let dir = tempfile::Builder::new().prefix(".[a]*").tempdir().unwrap();
        let main = format!("include = [{patterns}]\n{MAIN}");
        for (name, text) in [("r.toml", &*main)].iter().chain(files) {
            let path = dir.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        fs::write(dir.path().join(OsStr::from_bytes(b"caf\xe9")), "").unwrap();
        let folder = format!("{}/", dir.path().display());
        Config::load(&dir.path().join("r.toml")).map_err(|it| it.to_string().replace(&folder, ""))
    }

    #[test]
    fn each_visible_file_is_read_once_in_the_order_of_patterns_and_names() {
        let files = [
            ("d/b.toml", &*host("b")),
            ("d/a.toml", &(host("a1") + &host("a2"))),
            ("d/empty.toml", "# left"),
            ("d/.#a.toml", "?"),
            ("d/a.toml~", "?"),
            ("d/..data/a.toml", "?"),
            ("d/deep.toml/c.toml", &host("c")),
            ("z.TOML", &host("z")),
        ];
        let patterns = "'*.toml', './d/*.toml', 'd/*.none', 'd/../d/**/*.toml', 'd/b.toml'";
        let hosts = load(patterns, &files).unwrap().hosts;
        let labels = hosts
            .iter()
            .map(|it| it.name.to_string().replace(".cdn.example", ""));
        assert_eq!(Vec::from_iter(labels), ["main", "z", "a1", "a2", "b", "c"]);
    }

    #[test]
    fn relative_paths_start_at_their_own_file() {
        let text = "[[zone]]\nname = 'a.example'\nfile = 'a.zone'
            [[dcdn]]\nname = 'a'\nfci.file = 'a.json'\nhealth.ca = 'a.pem'
            [[ucdn]]\nname = 'u'\nadvertisement = 'u.json'";
        let surrogate = "[[surrogate]]\nname = 's'\ndns-target = 's.example'\nhealth.ca = 's.pem'";
        let config = load("'*/*.toml'", &[("d/a.toml", text), ("e/s.toml", surrogate)]).unwrap();
        let ca = |index: usize| config.dcdns[index].health.clone().unwrap().ca;
        for (path, expected) in [
            (config.zones[1].file.clone(), "d/a.zone"),
            (config.dcdns[0].fci.clone().unwrap().file, "d/a.json"),
            (ca(0), "d/a.pem"),
            (config.ucdns[0].advertisement.clone(), "d/u.json"),
            (ca(1), "e/s.pem"),
        ] {
            assert_eq!(path, Some(config.path.with_file_name(expected)));
        }
    }

    #[test]
    fn an_error_names_its_file_and_line() {
        let twice = "is configured twice; remove one (the other is in";
        for (text, expected) in [
            (
                host("b") + &host("c") + "ttl = 3000000000",
                "7: host.ttl: the most",
            ),
            (
                host("b") + "tll = 1",
                "4: unknown key `tll`; the nearest valid key is `ttl`",
            ),
            (host("b") + "ttl =", "4: "),
            (host("b") + "[dns]", "4: `dns` cannot stand here"),
            ("include = []".into(), "1: `include` cannot stand here"),
            (
                host("b") + &host("A"),
                &format!("5: host.name: a.cdn.example {twice} d/a.toml, line 2)"),
            ),
            (
                host("main"),
                &format!("2: host.name: main.cdn.example {twice} r.toml, line 4)"),
            ),
            (
                "[[zone]]\nname = 'cdn.example'".into(),
                &format!("2: zone.name: cdn.example {twice} r.toml, line 3)"),
            ),
        ] {
            let files = [("d/a.toml", &*host("a")), ("d/b.toml", &text)];
            let error = load("'d/*.toml'", &files).unwrap_err();
            assert!(
                error.starts_with(&format!("d/b.toml, line {expected}")),
                "{error}"
            );
        }
    }

    #[test]
    fn a_pattern_that_cannot_be_meant_is_refused() {
        for (pattern, expected) in [
            ("'e/*.toml'", "cannot read the folder e/"),
            ("'d/b.toml'", "cannot read d/b.toml"),
            ("'d'", r#""d" is a folder; write "d/*.toml""#),
            ("'d/[.toml'", r#""d/[.toml" is not a pattern"#),
        ] {
            let error = load(pattern, &[("d/a.toml", "")]).unwrap_err();
            assert!(
                error.starts_with(&format!("r.toml, line 1: include: {expected}")),
                "{error}"
            );
        }
    }
}
