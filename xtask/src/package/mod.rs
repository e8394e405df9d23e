//! Builds the Debian package and the tarball, which hold the same files.

mod tree;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use redirector_lab::{build_binary, output, workspace};

use self::tree::Tree;
use crate::shell;

const CONFIG: &str = "/etc/redirector/redirector.toml";

#[derive(clap::Args)]
pub struct Options {
    /// Package this binary, instead of making a release build
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// The Debian revision, which tells packages of one release apart
    #[arg(long, value_name = "N", default_value_t = 1)]
    revision: u32,
    /// Where to put the two files [default: target/dist]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    shell::install(&["dist"])?;
    let binary = match &options.binary {
        Some(binary) => std::path::absolute(binary)?,
        None => build_binary(
            "redirector",
            &["--release", "--locked", "--package", "redirector-user"],
        )?,
    };
    let out = (options.out.clone()).unwrap_or_else(|| workspace().join("target/dist"));
    fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;

    let work = tempfile::tempdir()?;
    let made = work.path().join("made");
    output(Command::new(&binary).arg("package-files").arg(&made))?;
    output(
        Command::new("strip")
            .arg(&binary)
            .arg("-o")
            .arg(made.join("redirector")),
    )?;
    let version = output(Command::new(&binary).arg("--version"))?;
    let version = version.split_whitespace().last().context("no version")?;

    let package = debian(
        work.path(),
        &made,
        &out,
        &format!("{}-{}", version.replace('-', "~"), options.revision),
    )?;
    println!("{}", package.display());
    println!("{}", tarball(work.path(), &made, &out, version)?.display());
    Ok(())
}

fn debian(work: &Path, made: &Path, out: &Path, version: &str) -> Result<PathBuf> {
    let root = Tree(work.join("debian"));
    Tree(root.0.join("usr")).install(made, "/usr", "vendor-completions")?;
    root.copy(&made.join("redirector.toml"), &CONFIG[1..])?;

    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let size = output(
        Command::new("du")
            .args(["-sk", "--apparent-size"])
            .arg(&root.0),
    )?;
    let source = workspace().join("scripts/service/debian");
    let control = fs::read_to_string(source.join("control"))?
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture.trim())
        .replace("@SIZE@", size.split_whitespace().next().unwrap_or("0"))
        .replace("@GLIBC@", &glibc_version(&made.join("redirector"))?);
    root.write("DEBIAN/control", control)?;
    root.write("DEBIAN/conffiles", format!("{CONFIG}\n"))?;
    let sums = "find usr -type f -print0 | sort -z | xargs -0 md5sum";
    root.write(
        "DEBIAN/md5sums",
        output(Command::new("sh").args(["-c", sums]).current_dir(&root.0))?,
    )?;
    for script in ["postinst", "prerm", "postrm"] {
        root.copy(&source.join(script), &format!("DEBIAN/{script}"))?;
    }
    root.set_modes()?;

    let package = out.join(format!("redirector_{version}_{}.deb", architecture.trim()));
    let mut build = Command::new("dpkg-deb");
    build.args(["--root-owner-group", "-Zgzip", "-z6", "--build"]);
    output(build.arg(&root.0).arg(&package))?;
    Ok(package)
}

/// It unpacks into /usr/local, where systemd, man and the shells look too.
fn tarball(work: &Path, made: &Path, out: &Path, version: &str) -> Result<PathBuf> {
    let name = format!("redirector-{version}-{}-linux", std::env::consts::ARCH);
    let prefix = Tree(work.join(&name));
    prefix.install(made, "/usr/local", "site-functions")?;
    prefix.set_modes()?;

    let tarball = out.join(format!("{name}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "--sort=name", "-czf"]);
    output(tar.arg(&tarball).arg("-C").arg(work).arg(name))?;
    Ok(tarball)
}

/// The newest version of glibc's symbols that the binary asks for.
fn glibc_version(binary: &Path) -> Result<String> {
    let headers = output(Command::new("objdump").arg("--private-headers").arg(binary))?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.parse::<u32>().ok();
    let newest = headers.split_whitespace().filter_map(minor).max();
    Ok(format!(
        "2.{}",
        newest.context("the binary does not use glibc")?
    ))
}
