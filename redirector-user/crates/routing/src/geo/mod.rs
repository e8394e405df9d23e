//! Geo databases, which resolve ASNs, countries and subdivisions to addresses.

mod geofeed;
mod layer;
mod mmdb;
pub mod names;

use std::path::{Path, PathBuf};

use anyhow::Context;
use redirector_cdni::{
    base::{prefix::Range, text},
    fci::Place,
};

use self::layer::Layer;
use crate::file::read_bytes;

#[derive(Debug, Default)]
pub struct Geo {
    /// Each place's ranges are in order, and do not overlap.
    pub places: foldhash::HashMap<Place, Vec<Range>>,
    /// The kinds of place that some database has.
    kinds: Vec<std::mem::Discriminant<Place>>,
    warnings: Vec<String>,
    /// The databases that it was made of, in order.
    pub versions: Vec<(PathBuf, String)>,
}

/// One MaxMind-format database or geofeed.
pub struct Database {
    path: PathBuf,
    version: String,
    layer: Layer,
    warnings: Vec<String>,
}

impl Database {
    /// `version` is the caller's name for the bytes.
    pub fn read(path: &Path, version: &str, bytes: Vec<u8>) -> anyhow::Result<Self> {
        let (layer, warnings) = read(path, bytes).with_context(|| Self::unreadable(path))?;
        Ok(Self {
            path: path.to_owned(),
            version: version.to_owned(),
            layer,
            warnings,
        })
    }

    pub fn unreadable(path: &Path) -> String {
        format!("cannot read the geo database {}", path.display())
    }
}

impl Geo {
    /// Reads the files, without giving them versions.
    pub fn load(paths: &[PathBuf]) -> anyhow::Result<Self> {
        let read = |path: &PathBuf| {
            let bytes = read_bytes(path).with_context(|| Database::unreadable(path))?;
            Database::read(path, "", bytes)
        };
        let databases: anyhow::Result<_> = paths.iter().map(read).collect();
        databases.map(Self::merge)
    }

    /// Where the databases disagree, the earlier wins.
    pub fn merge(databases: Vec<Database>) -> Self {
        let (mut warnings, mut layers, mut versions) = (Vec::new(), Vec::new(), Vec::new());
        for database in databases {
            let name = format!("geo database {}", database.path.display());
            let own = database.warnings.iter();
            warnings.extend(own.map(|warning| format!("{name}: {warning}")));
            layers.push(database.layer);
            versions.push((database.path, database.version));
        }
        Self {
            warnings,
            versions,
            ..Self::from_layers(layers)
        }
    }

    pub fn version(&self, path: &Path) -> Option<&String> {
        let found = self.versions.iter().find(|(own, _)| own == path);
        found.map(|(_, version)| version)
    }

    fn from_layers(layers: Vec<Layer>) -> Self {
        let kinds: foldhash::HashSet<_> = layers
            .iter()
            .flat_map(Layer::places)
            .map(std::mem::discriminant)
            .collect();
        let merged = layers
            .into_iter()
            .reduce(|earlier, later| earlier.over(&later));
        Self {
            places: merged
                .map(|layer| layer.ranges_by_place())
                .unwrap_or_default(),
            kinds: kinds.into_iter().collect(),
            ..Self::default()
        }
    }

    /// A place's addresses, or `None` if no database knows places of its kind.
    pub fn ranges(&self, place: &Place) -> Option<&[Range]> {
        let known = || self.kinds.contains(&std::mem::discriminant(place));
        let ranges = self.places.get(place).map(Vec::as_slice);
        ranges.or_else(|| known().then_some(&[]))
    }

    /// The lines that were dropped, or read other than by the letter.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

/// Tells the format by content, whatever the file's name.
fn read(path: &Path, bytes: Vec<u8>) -> anyhow::Result<(Layer, Vec<String>)> {
    let bytes = text::gunzip(bytes)?;
    if mmdb::has_marker(&bytes) {
        return Ok((mmdb::read(&bytes)?, Vec::new()));
    }
    let name = path.to_string_lossy().to_ascii_lowercase();
    anyhow::ensure!(
        !name.ends_with(".mmdb") && !name.ends_with(".mmdb.gz"),
        "it lacks the metadata that ends a MaxMind-format database; is it cut off?"
    );
    geofeed::read(&geofeed::decode(bytes)?)
}

#[cfg(any(test, feature = "testing"))]
impl Geo {
    pub fn of(places: impl IntoIterator<Item = (Place, Vec<Range>)>) -> Self {
        Self {
            places: places.into_iter().collect(),
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(files: &[&[u8]]) -> anyhow::Result<Geo> {
        let folder = tempfile::tempdir().unwrap();
        let write = |(number, bytes): (usize, &&[u8])| {
            let path = folder.path().join(format!("{number}.db"));
            std::fs::write(&path, bytes).unwrap();
            path
        };
        Geo::load(&files.iter().enumerate().map(write).collect::<Vec<_>>())
    }

    fn prefixes(geo: &Geo, code: &str) -> String {
        let place = Place::country(code)
            .or_else(|| Place::subdivision(code))
            .unwrap();
        let ranges = geo.ranges(&place).unwrap().iter();
        format!(
            "{:?}",
            ranges
                .flat_map(|range| range.prefixes())
                .collect::<Vec<_>>()
        )
    }

    #[test]
    fn a_missing_place_differs_from_a_missing_kind() {
        let geo = load(&[b"192.0.2.0/24,US,,,\n"]).unwrap();
        assert_eq!(prefixes(&geo, "us"), "[192.0.2.0/24]");
        assert_eq!(prefixes(&geo, "fr"), "[]");
        assert_eq!(geo.ranges(&Place::Asn(64496)), None);
        assert_eq!(geo.ranges(&Place::Subdivision("us-ny".into())), None);
    }

    #[test]
    fn the_longest_prefix_wins_and_ipv6_does_not_cover_ipv4() {
        let feed = b"192.0.2.0/24,US,US-NY\n192.0.2.128/25,FR\n192.0.2.64/26,ZZ\n::/0,DE\n";
        let geo = load(&[feed]).unwrap();
        assert_eq!(prefixes(&geo, "us"), "[192.0.2.0/26]");
        assert_eq!(prefixes(&geo, "us-ny"), "[192.0.2.0/26]");
        assert_eq!(prefixes(&geo, "fr"), "[192.0.2.128/25]");
        assert!(!prefixes(&geo, "de").contains('.'));
    }

    #[test]
    fn the_earlier_database_wins_and_a_later_one_adds_detail() {
        let earlier = b"192.0.2.0/26,FR\n192.0.2.64/26,\n192.0.2.128/26,US\n";
        let geo = load(&[earlier, b"192.0.2.0/24,US,US-NY\n"]).unwrap();
        assert_eq!(prefixes(&geo, "fr"), "[192.0.2.0/26]");
        assert_eq!(prefixes(&geo, "us"), "[192.0.2.128/25]");
        assert_eq!(prefixes(&geo, "us-ny"), "[192.0.2.128/25]");
    }

    #[test]
    fn spreadsheets_read_as_plain_feeds() {
        for feed in [
            &b"# ours\n\n192.0.2.0/24,us,us-ny,New York, # a comment\n"[..],
            b"\xef\xbb\xbfsep=;\r\nip_prefix;alpha2code;region\r\n;;\r\n\" 192.0.2.0/24 \";\"US\";NY\r\n",
            b"192.0.2.0/24\tUS\tUS-NY\tZ\xfcrich\r",
            b"198.51.100.0/24,FR,,\"Paris\n192.0.2.0/24,,US-NY # no country\n",
        ] {
            let geo = load(&[feed]).unwrap();
            assert_eq!(prefixes(&geo, "us"), "[192.0.2.0/24]");
            assert_eq!(prefixes(&geo, "us-ny"), "[192.0.2.0/24]");
            assert_eq!(geo.warnings(), [""; 0]);
        }
    }

    #[test]
    fn bad_lines_are_dropped_by_number() {
        let feed = format!(
            "192.0.2.0/24,US\r\n192.0.2.0/24,FR\r\n198.51.100.0/24,USA\r\n{}",
            "x,US\r\n".repeat(99)
        );
        let geo = load(&[feed.as_bytes()]).unwrap();
        assert_eq!(prefixes(&geo, "us"), "[192.0.2.0/24]");
        let warnings = geo.warnings();
        assert!(
            warnings[0].ends_with("line 2 is dropped: line 1 has 192.0.2.0/24 already; keep one")
        );
        assert!(warnings[1].contains("line 3 is dropped: \"USA\" is not"));
        assert!(warnings.len() == 6 && warnings[5].ends_with("96 more lines have faults"));
    }

    #[test]
    fn a_file_with_no_usable_line_is_refused() {
        for file in [
            &b""[..],
            b"# nothing\n",
            b"<html>\n<p>Not found\n",
            b"\0\x01\xff\xfe",
            b"192.0.2.0/24 US\n",
        ] {
            let error = format!("{:#}", load(&[file]).unwrap_err());
            assert!(error.contains("0.db: "), "{error}");
        }
    }
}
