//! Reading keys, against the files that BIND's tools write.

use std::{fs, path::PathBuf, process::Command, sync::Arc};

use domain::utils::{base16, base64};
use redirector_cdni::base::name::Name;
use redirector_routing::keys::{Key, Keys, NewKey, Roles, show_time};
use ring::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};

const ZONE: &str = "cdn.example";
const DAY: u64 = 86_400;
/// In 2065, after the present that dnssec-keygen writes.
const T: u64 = 3_000_000_000;

struct Folder(tempfile::TempDir);

fn zone() -> Name {
    ZONE.parse().unwrap()
}

fn tags(keys: &[Arc<Key>]) -> Vec<u16> {
    sorted(keys.iter().map(|key| key.tag()))
}

fn sorted(tags: impl IntoIterator<Item = u16>) -> Vec<u16> {
    let mut tags: Vec<_> = tags.into_iter().collect();
    tags.sort_unstable();
    tags
}

fn tag(stem: &str) -> u16 {
    stem.rsplit('+').next().unwrap().parse().unwrap()
}

/// That many days after `T`.
fn day(days: u64) -> String {
    show_time(T + days * DAY).replace(|it: char| !it.is_ascii_digit(), "")
}

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        let output = command.args(words).current_dir(&self.0).output();
        let output = output.expect("install bind9-utils");
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    fn keygen(&self, options: &str) -> String {
        self.run(&format!("dnssec-keygen -q {options} {ZONE}"))
    }

    fn file(&self, stem: &str, ending: &str) -> PathBuf {
        self.0.path().join(format!("{stem}.{ending}"))
    }

    fn write(&self, new: &NewKey) {
        fs::write(self.file(&new.stem, "key"), &new.public).unwrap();
        fs::write(self.file(&new.stem, "private"), &new.private).unwrap();
    }

    fn keys(&self) -> Keys {
        Keys::load(self.0.path(), &zone()).unwrap()
    }

    fn at(&self, days: u64) -> Roles {
        self.keys().at(T + days * DAY, true).unwrap()
    }

    #[track_caller]
    fn is_refused(&self, reason: &str) {
        let roles = Keys::load(self.0.path(), &zone()).and_then(|keys| keys.at(T, true));
        let error = format!("{:#}", roles.unwrap_err());
        assert!(error.contains(reason), "{error}");
    }

    #[track_caller]
    fn agrees_on_the_ds(&self, stem: &str, ds: &[u8]) {
        let (tag, digest) = (
            u16::from_be_bytes([ds[0], ds[1]]),
            base16::encode_string(&ds[4..]),
        );
        let ours = format!("{ZONE}. IN DS {tag} {} {} {digest}", ds[2], ds[3]);
        assert_eq!(ours, self.run(&format!("dnssec-dsfromkey -2 {stem}")));
    }
}

fn verifies(key: &Key) -> bool {
    let (public, made) = (&key.dnskey()[4..], key.sign(b"data").unwrap());
    let outcome = match key.algorithm() {
        8 => {
            let (e, n) = public[1..].split_at(public[0].into());
            RsaPublicKeyComponents { n, e }.verify(
                &signature::RSA_PKCS1_2048_8192_SHA256,
                b"data",
                &made,
            )
        }
        13 => UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, [&[4], public].concat())
            .verify(b"data", &made),
        _ => UnparsedPublicKey::new(&signature::ED25519, public).verify(b"data", &made),
    };
    outcome.is_ok()
}

#[test]
fn one_key_of_any_algorithm_and_format_signs_everything() {
    for options in [
        "-a 13 -f KSK",
        "-a 15 -f KSK -L 60",
        "-a 8 -b 2048 -f KSK",
        "-a 13 -f KSK -C",
        "-k default",
    ] {
        let folder = Folder::new();
        let stem = folder.keygen(options);
        for other in ["sub.cdn.example", "cdn.example.net"] {
            folder.run(&format!("dnssec-keygen -q -a 14 {other}"));
        }
        let roles = folder.at(0);
        assert_eq!(tags(&roles.key_signers), [tag(&stem)], "{options}");
        assert_eq!(roles.zone_signers, roles.key_signers);
        assert_eq!((&roles.cdnskey, roles.until), (&roles.dnskey, None));
        assert!(verifies(&roles.zone_signers[0]));
        folder.agrees_on_the_ds(&stem, &roles.cds[0]);
        let without = folder.keys().at(T, false).unwrap();
        assert!(without.cds.is_empty() && without.cdnskey.is_empty());
    }
}

#[test]
fn a_new_key_is_read_by_bind_and_has_its_cds_a_week_later() {
    let (folder, new) = (Folder::new(), NewKey::generate(&zone(), T).unwrap());
    folder.write(&new);
    assert!(folder.at(6).cds.is_empty());
    assert_eq!(folder.at(0).until, Some(T + 7 * DAY));
    folder.agrees_on_the_ds(&new.stem, &folder.at(7).cds[0]);
    folder.run(&format!("dnssec-settime -D sync {} {}", day(9), new.stem));
    assert!(folder.at(8).cds.len() == 1 && folder.at(9).cds.is_empty());
}

#[test]
fn a_scalar_without_its_leading_zero_is_padded_and_never_shown() {
    let mut keys = std::iter::repeat_with(|| NewKey::generate(&zone(), T).unwrap());
    let scalar = |new: &NewKey| {
        let text = new
            .private
            .lines()
            .find_map(|it| it.strip_prefix("PrivateKey: "));
        base64::decode::<Vec<u8>>(text.unwrap()).unwrap()
    };
    let mut new = keys.find(|new| scalar(new)[0] == 0).unwrap();
    let [whole, short] = [0, 1].map(|from| base64::encode_string(&scalar(&new)[from..]));
    new.private = new.private.replace(&whole, &short);
    let folder = Folder::new();
    folder.write(&new);
    let key = &folder.at(0).zone_signers[0];
    assert!(verifies(key));
    assert_eq!(
        format!("{key:?}"),
        format!("Key({}, algorithm 13)", tag(&new.stem))
    );
}

#[test]
fn a_zsk_rolls_over_by_its_times_under_a_ksk() {
    let folder = Folder::new();
    let ksk = tag(&folder.keygen("-a 13 -f KSK"));
    let old = tag(&folder.keygen(&format!("-a 13 -I {} -D {}", day(20), day(30))));
    let new = tag(&folder.keygen(&format!("-a 13 -P {} -A {}", day(10), day(20))));
    folder.keygen("-a 13 -G");
    for (days, published, signer) in [(0, 2, old), (10, 3, old), (20, 3, new), (30, 2, new)] {
        let roles = folder.at(days);
        assert_eq!((roles.dnskey.len(), roles.cds.len()), (published, 1));
        assert_eq!(tags(&roles.key_signers), [ksk]);
        assert_eq!(tags(&roles.zone_signers), [signer]);
        assert_eq!(roles.until, (days < 30).then_some(T + (days + 10) * DAY));
        let warnings = folder.keys().warnings(T + days * DAY);
        assert_eq!(warnings.len(), usize::from(days == 10), "{warnings:?}");
    }
}

#[test]
fn every_algorithm_signs_everything() {
    let folder = Folder::new();
    let [ksk, zsk, other] =
        ["-a 13 -f KSK", "-a 13", "-a 15 -f KSK"].map(|it| tag(&folder.keygen(it)));
    assert_eq!(tags(&folder.at(0).key_signers), sorted([ksk, other]));
    assert_eq!(tags(&folder.at(0).zone_signers), sorted([zsk, other]));
    folder.keygen(&format!("-a 8 -P {} -A {}", day(1), day(2)));
    folder.is_refused("algorithm 8 has a published key but no active one");
}

#[test]
fn a_state_file_overrules_the_times() {
    let folder = Folder::new();
    let kept = folder.keygen("-a 13 -f KSK");
    let stem = folder.keygen("-k default");
    assert_eq!(tags(&folder.at(0).zone_signers), [tag(&stem)]);
    assert_eq!(folder.at(0).key_signers.len(), 2);
    folder.run(&format!(
        "dnssec-settime -s -k omnipresent now -r hidden now -z hidden now -d hidden now {stem}"
    ));
    let roles = folder.at(0);
    assert_eq!((roles.dnskey.len(), roles.cds.len()), (2, 1));
    assert_eq!(tags(&roles.key_signers), [tag(&kept)]);
    assert_eq!(tags(&roles.zone_signers), [tag(&kept)]);
    assert!(folder.keys().warnings(T)[0].contains("only BIND moves on"));
}

#[test]
fn times_that_would_leave_no_key_signing_are_refused() {
    let folder = Folder::new();
    folder.keygen("-a 13");
    folder.is_refused("now, no key with the SEP flag");
    folder.keygen(&format!("-a 13 -f KSK -I {}", day(100)));
    let gap = format!(
        "from {}, no key with the SEP flag",
        show_time(T + 100 * DAY)
    );
    folder.is_refused(&gap);
    let late = folder.keygen(&format!("-a 13 -f KSK -P {} -A {}", day(1), day(101)));
    folder.is_refused(&gap);
    folder.run(&format!("dnssec-settime -A {} {late}", day(100)));
    assert_eq!(tags(&folder.at(100).key_signers), [tag(&late)]);
}

#[test]
fn unusable_files_are_refused_with_the_remedy() {
    Folder::new().is_refused("make the first with `redirector dnssec keygen cdn.example`");
    for (options, reason) in [
        ("-a 8 -b 1024", "it has 1024 bits"),
        ("-a 14", "its algorithm is 14"),
        ("-a 13 -R +1d", "dnssec-settime -R none"),
    ] {
        let folder = Folder::new();
        folder.keygen(&format!("-f KSK {options}"));
        folder.is_refused(reason);
    }
    for algorithm in ["-a 13", "-a 15", "-a 8"] {
        let folder = Folder::new();
        let [ksk, zsk] = ["-f KSK", ""].map(|flag| folder.keygen(&format!("{algorithm} {flag}")));
        fs::remove_file(folder.file(&ksk, "private")).unwrap();
        folder.is_refused(&format!(
            "{ksk}: its .private file is missing; restore that"
        ));
        fs::copy(folder.file(&zsk, "private"), folder.file(&ksk, "private")).unwrap();
        folder.is_refused("do not belong together");
        fs::copy(folder.file(&zsk, "key"), folder.file(&ksk, "key")).unwrap();
        folder.is_refused(&format!("its files hold the key {zsk}"));
        fs::write(folder.file(&ksk, "key"), "cdn.example. DNSKEY 257 3").unwrap();
        folder.is_refused("does not hold one DNSKEY record");
    }
}
