//! The layers of `docs/architecture.md` that the compiler does not enforce.

use std::fs;
use std::process::Command;

use anyhow::Result;
use redirector_lab::{cargo, output, workspace};

#[test]
fn the_three_crates_have_no_tokio_beneath_them() -> Result<()> {
    let arguments = "tree --locked --workspace --edges=normal --prefix=none --invert=tokio";
    let above = output(cargo("cargo").args(arguments.split(' ')))?;
    let is_above = |name| above.contains(&format!("redirector-{name} "));
    assert!(is_above("user"), "{above}");
    assert!(
        !["cdni", "routing", "datapath"].into_iter().any(is_above),
        "{above}"
    );
    Ok(())
}

#[test]
fn rooms_import_only_from_rooms_before_them() -> Result<()> {
    let source = workspace().join("redirector-user/src");
    let root = fs::read_to_string(source.join("lib.rs"))?;
    let declared = root
        .lines()
        .filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    let rooms: Vec<_> = declared.collect();
    assert_eq!(rooms.len(), 7, "{rooms:?}");
    for (index, room) in rooms[..6].iter().enumerate() {
        // Any path through a later room's name, however the import is nested.
        let path = format!(r"\b({})::", rooms[index + 1..].join("|"));
        let mut grep = Command::new("grep");
        let found = grep
            .args(["-rnE", "--include=*.rs", &path])
            .arg(source.join(room))
            .output()?;
        let lines = String::from_utf8(found.stdout)?;
        assert_eq!(
            found.status.code(),
            Some(1),
            "{room} imports from a later room:\n{lines}"
        );
    }
    Ok(())
}
