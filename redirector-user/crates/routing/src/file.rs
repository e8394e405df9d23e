//! Reads the files that the configuration names.

use std::{fs::File, path::Path};

use redirector_cdni::base::text::{self, MAX_DOCUMENT, TextError};

/// Reads a file in any of the forms that [`text::decode`] takes.
pub fn read_text(path: &Path) -> Result<String, TextError> {
    text::decode(read_bytes(path)?)
}

/// Reads a file as it is, up to the document limit.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, TextError> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    if size > MAX_DOCUMENT as u64 {
        return Err(TextError::TooLarge);
    }
    text::read_bounded(file, size as usize)?.ok_or(TextError::TooLarge)
}
