//! Compiles the XDP programs, to the same bytes from any checkout.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use redirector_lab::{cargo, workspace};

use crate::shell;

const CHECKED_IN: &str = "redirector-user/crates/datapath/src/redirector.bpf.o";
const SOURCES: [&str; 2] = ["common/src", "redirector-ebpf/src"];

const TARGET: &str = "bpfel-unknown-none";
const CARGO: &str = "/usr/bin/cargo";
const RUSTC: &str = "/usr/bin/rustc";
const LLVM: &str = "/usr/lib/llvm-22";
const LINKER_VERSION: &str = "0.13.0";

#[derive(clap::Args)]
pub struct Options {
    /// Write nothing, and fail if the checked-in object is stale
    #[arg(long)]
    pub check: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let built = compile(
        "redirector-ebpf",
        &["-Clink-arg=--cpu-features=+allows-misaligned-mem-access"],
    )?;
    let origin = Origin::current()?;
    origin.stamp(&built)?;
    let built = fs::read(built)?;

    let path = workspace().join(CHECKED_IN);
    let old = fs::read(&path).unwrap_or_default();
    if old == built {
        eprintln!("{CHECKED_IN} is up to date");
    } else if options.check {
        // Debian updates its compiler, and another compiler makes other bytes of the same source.
        ensure!(
            !contains(&old, &origin.toolchain) && contains(&old, &origin.sources),
            "{CHECKED_IN} is stale: run `cargo xtask build` and commit it"
        );
        eprintln!("{CHECKED_IN} is from these sources, by another compiler than this machine's");
    } else {
        fs::create_dir_all(path.parent().context("the object has no folder")?)?;
        fs::write(&path, &built)?;
        eprintln!("Wrote {CHECKED_IN} ({} bytes)", built.len());
    }
    Ok(())
}

/// Builds a BPF crate, and returns the path of its object, with BTF and without DWARF.
pub fn compile(package: &str, rustc_flags: &[&str]) -> Result<PathBuf> {
    shell::install(&["bpf"])?;
    let linker = linker()?;
    // Fetched first, so that the registry's folder exists to be remapped.
    let list = ["tree", "--quiet", "--package", package];
    shell::run(cargo(CARGO).args(list).stdout(Stdio::null()))?;

    let target_dir = workspace().join("target/bpf");
    let mut flags = vec![
        r#"--cfg=bpf_target_arch="x86_64""#.to_owned(),
        "-Ctarget-cpu=v3".to_owned(),
        "-Clink-arg=--btf".to_owned(),
        format!("-Clinker={}", linker.display()),
        remap(workspace(), "."),
    ];
    for registry in fs::read_dir(cargo_home()?.join("registry/src"))? {
        flags.push(remap(&registry?.path(), "registry"));
    }
    shell::run(
        cargo(CARGO)
            .args([
                "rustc",
                "--package",
                package,
                "--profile",
                "bpf",
                "--target",
                TARGET,
            ])
            .args(["-Zbuild-std=core", "--target-dir"])
            .arg(&target_dir)
            .arg("--")
            .args(rustc_flags)
            .env("RUSTC", RUSTC)
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_INCREMENTAL", "0")
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
            // `cargo run` put the libraries of rustup's compiler there.
            .env_remove("LD_LIBRARY_PATH"),
    )?;

    let object = target_dir.join(format!("{package}.o"));
    let linked = target_dir.join(TARGET).join("bpf").join(package);
    shell::run(objcopy().arg("--strip-debug").arg(linked).arg(&object))?;
    Ok(object)
}

/// Finds bpf-linker, or builds it.
fn linker() -> Result<PathBuf> {
    let home = cargo_home()?;
    let linker = home.join("bin/bpf-linker");
    if version(&linker).is_ok_and(|version| version.ends_with(LINKER_VERSION)) {
        return Ok(linker);
    }
    eprintln!(
        "Installing bpf-linker {LINKER_VERSION} in {}",
        home.display()
    );
    shell::run(
        cargo("cargo")
            .args([
                "install",
                "bpf-linker",
                "--version",
                LINKER_VERSION,
                "--locked",
                "--force",
            ])
            .args(["--no-default-features", "--features", "llvm-22", "--root"])
            .arg(home)
            .env("LLVM_PREFIX", LLVM)
            .env("PATH", format!("{LLVM}/bin:{}", env::var("PATH")?)),
    )?;
    Ok(linker)
}

/// What an object was made from. It is kept in a section that loaders ignore.
struct Origin {
    toolchain: String,
    sources: String,
}

impl Origin {
    fn current() -> Result<Self> {
        let mut sum = flate2::Crc::new();
        for folder in SOURCES {
            add_sources(&workspace().join(folder), &mut sum)?;
        }
        let (rustc, llvm) = (
            version(Path::new(RUSTC))?,
            version(&llvm_tool("llvm-config"))?,
        );
        Ok(Self {
            toolchain: format!("{rustc}, LLVM {llvm}, bpf-linker {LINKER_VERSION}\n"),
            sources: format!("sources {:08x}\n", sum.sum()),
        })
    }

    fn stamp(&self, object: &Path) -> Result<()> {
        let note = object.with_extension("origin");
        fs::write(&note, format!("{}{}", self.toolchain, self.sources))?;
        shell::run(
            objcopy()
                .arg(format!("--add-section=.origin={}", note.display()))
                .arg(object),
        )
    }
}

fn add_sources(folder: &Path, sum: &mut flate2::Crc) -> Result<()> {
    let entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            add_sources(&path, sum)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sum.update(&fs::read(path)?);
        }
    }
    Ok(())
}

fn cargo_home() -> Result<PathBuf> {
    let default = || Some(env::home_dir()?.join(".cargo"));
    env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(default)
        .context("set CARGO_HOME")
}

fn remap(from: &Path, to: &str) -> String {
    format!("--remap-path-prefix={}={to}", from.display())
}

fn objcopy() -> Command {
    Command::new(llvm_tool("llvm-objcopy"))
}

fn llvm_tool(name: &str) -> PathBuf {
    Path::new(LLVM).join("bin").join(name)
}

fn version(program: &Path) -> Result<String> {
    let output = Command::new(program)
        .arg("--version")
        .env_remove("LD_LIBRARY_PATH")
        .output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

fn contains(object: &[u8], text: &str) -> bool {
    object
        .windows(text.len())
        .any(|window| window == text.as_bytes())
}
