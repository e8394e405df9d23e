//! Room that is set aside, so that a full disk still takes the small records that steer.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    sync::Mutex,
};

use redirector_cdni::base::lock;

const FILE: &str = "reserve";
const SIZE: u64 = 64 << 10;

static TURN: Mutex<()> = Mutex::new(());

/// Takes as much of the reserve as there is room for.
pub fn fill(state_dir: &Path) {
    let _turn = lock(&TURN);
    let _ = grow(&state_dir.join(FILE));
}

/// Frees the reserve for one write. The record that it replaces gives the room back.
pub fn spend(state_dir: &Path, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let (_turn, path) = (lock(&TURN), state_dir.join(FILE));
    let _ = fs::remove_file(&path);
    let outcome = write();
    let _ = grow(&path);
    outcome
}

fn grow(path: &Path) -> io::Result<()> {
    let missing = SIZE.saturating_sub(path.metadata().map_or(0, |file| file.len()));
    if missing == 0 {
        return Ok(());
    }
    // Random, or a file system that compresses would set nothing aside.
    let mut bytes = vec![0; missing as usize];
    fastrand::fill(&mut bytes);
    let mut options = OpenOptions::new();
    let mut file = options.append(true).create(true).mode(0o600).open(path)?;
    file.write_all(&bytes)
}
