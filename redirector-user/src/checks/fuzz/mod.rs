//! The bodies of the fuzz targets. Their entry points and seeds are in the repository's `fuzz/`.
//!
//! Each panics at a fault, and gives `None` for an input that was refused. Where a target has
//! several parsers, the input's first line names one.

mod advertisement;
mod alto;
mod config;
mod dns;
mod fixture;
mod http;
mod ri;
mod text;
#[cfg(any(fuzzing, feature = "kernel-tests"))]
mod xdp;

#[cfg(any(fuzzing, feature = "kernel-tests"))]
pub use self::xdp::run as xdp;
pub use self::{advertisement::run as advertisement, dns::run as dns};

/// What is read from this host's files.
pub fn local(input: &[u8]) -> Option<()> {
    config::run(input).or_else(|| text::run(input))
}

/// What clients and other CDNs send over HTTP.
pub fn peer(input: &[u8]) -> Option<()> {
    alto::run(input)
        .or_else(|| http::run(input))
        .or_else(|| ri::run(input))
}

/// The parser's name, and its input.
fn named(input: &[u8]) -> Option<(&str, &[u8])> {
    let (name, rest) = cut(input, b"\n")?;
    Some((str::from_utf8(name).ok()?, rest))
}

/// The two documents of an input, on either side of a line `--`.
fn pair(input: &[u8]) -> Option<(&[u8], &[u8])> {
    cut(input, b"\n--\n")
}

fn cut<'a>(input: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = input.windows(mark.len()).position(|it| it == mark)?;
    Some((&input[..at], &input[at + mark.len()..]))
}

/// A message that quotes its input must stay one line, which cannot steer a terminal.
#[track_caller]
fn assert_printable(message: &str) {
    assert!(!message.contains(char::is_control), "{message:?}");
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    /// Seeds must be accepted, or fuzzing would start from inputs that go nowhere.
    fn replay(target: &str, run: fn(&[u8]) -> Option<()>) {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz");
        let seeds = fs::read_dir(root.join("seeds").join(target)).unwrap();
        let findings = fs::read_dir(root.join("findings").join(target));
        let seeds = seeds.map(|file| (file, true));
        for (file, is_seed) in seeds.chain(findings.into_iter().flatten().map(|it| (it, false))) {
            let path = file.unwrap().path();
            println!("{}", path.display());
            let accepted = run(&fs::read(path).unwrap()).is_some();
            assert!(accepted || !is_seed, "the seed was refused");
        }
    }

    macro_rules! replay {
        ($($target:ident),*) => {$(
            #[test]
            fn $target() {
                replay(stringify!($target), super::$target);
            }
        )*};
    }

    replay!(advertisement, dns, local, peer);
    #[cfg(feature = "kernel-tests")]
    replay!(xdp);
}
