//! Every configuration that the project shows must pass `redirector check`, every link must lead somewhere, and
//! the tutorial must work.
//!
//! The tests of `init` and of the package check theirs.

mod fragment;
mod markdown;
mod tutorial;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use redirector_lab::{binary, output, scratch_dir, workspace};

#[test]
fn the_examples_are_valid() -> Result<()> {
    let examples = files(&workspace().join("examples"), "toml")?;
    ensure!(!examples.is_empty());
    examples.iter().try_for_each(|example| check(example))
}

#[test]
fn the_manuals_configurations_are_valid() -> Result<()> {
    let (mut count, mut faults) = (0, Vec::new());
    for page in pages()? {
        let text = fs::read_to_string(&page)?;
        let blocks = markdown::blocks(&text);
        for block in blocks.iter().filter(|it| it.language == "toml") {
            count += 1;
            if let Err(cause) = check_fragment(&block.text) {
                faults.push(format!("{}:{}: {cause:#}", page.display(), block.line));
            }
        }
    }
    ensure!(count > 0 && faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

#[test]
fn completing_a_fragment_hides_no_mistake() {
    for wrong in [
        "[dns]\nlisen = []",
        "[[host]]\nname = 'a.example'",
        "[xdp]\nmode = 'fast'",
    ] {
        assert!(check_fragment(wrong).is_err(), "{wrong}");
    }
    check_fragment("[xdp]\nmode = 'native'").unwrap();
}

#[test]
fn links_between_pages_lead_somewhere() -> Result<()> {
    let mut broken = Vec::new();
    for page in pages()? {
        let text = fs::read_to_string(&page)?;
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            if !target.exists() || !anchor.is_empty() && !has_heading(&target, anchor)? {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    ensure!(broken.is_empty(), "{}", broken.join("\n"));
    Ok(())
}

fn check_fragment(block: &str) -> Result<()> {
    let dir = scratch_dir()?;
    let path = dir.path().join("redirector.toml");
    let config = fragment::complete(block, dir.path())?;
    fs::write(&path, &config)?;
    for zone in fragment::signed_zones(&config)? {
        let keygen = ["dnssec", "keygen", &zone, "-c"];
        output(Command::new(binary()?).args(keygen).arg(&path))?;
    }
    check(&path)
}

fn check(config: &Path) -> Result<()> {
    output(Command::new(binary()?).args(["check", "-c"]).arg(config)).map(drop)
}

fn has_heading(page: &Path, anchor: &str) -> Result<bool> {
    let slug = |line: &str| {
        let words = line
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    let text = fs::read_to_string(page)?;
    Ok(text
        .lines()
        .any(|line| line.starts_with('#') && slug(line) == anchor))
}

fn pages() -> Result<Vec<PathBuf>> {
    let mut pages = files(&workspace().join("docs"), "md")?;
    for entry in fs::read_dir(workspace())? {
        pages.extend(Some(entry?.path()).filter(|path| has_extension(path, "md")));
    }
    Ok(pages)
}

fn files(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            found.extend(files(&path, extension)?);
        } else if has_extension(&path, extension) {
            found.push(path);
        }
    }
    Ok(found)
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|it| it == extension)
}
