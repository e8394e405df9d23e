//! The file that each table of the configuration came from.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::error::{ConfigError, Invalid, line_at, offset_of};

pub struct File {
    /// Absolute.
    pub path: PathBuf,
    pub text: String,
}

pub struct Origins {
    /// The main file is the first.
    files: Vec<File>,
    /// For each table of a list, its file and its position in that file's list.
    lists: BTreeMap<&'static str, Vec<(usize, usize)>>,
}

impl Origins {
    pub fn new(main: File, lengths: &[(&'static str, usize)]) -> Self {
        let (files, lists) = Default::default();
        let mut origins = Self { files, lists };
        origins.add(main, lengths);
        origins
    }

    /// `lengths` has the length of each list, now that the file has added to it.
    pub fn add(&mut self, file: File, lengths: &[(&'static str, usize)]) {
        let number = self.files.len();
        self.files.push(file);
        for &(list, length) in lengths {
            let tables = self.lists.entry(list).or_default();
            tables.extend((0..length - tables.len()).map(|position| (number, position)));
        }
    }

    /// Where the main file's relative paths start.
    pub fn folder(&self) -> &Path {
        self.files[0].folder()
    }

    /// Where the relative paths in a table of a list start.
    pub fn folder_of(&self, list: &str, index: usize) -> &Path {
        let file = self.find(list, index).map_or(0, |(_, file, _)| file);
        self.files[file].folder()
    }

    pub fn error(&self, invalid: &Invalid) -> ConfigError {
        let mut message = invalid.to_string();
        if let Some(other) = invalid.other_key() {
            let (file, offset) = self.locate(other);
            message += &format!(
                " (the other is in {})",
                line_at(&file.path, &file.text, offset)
            );
        }
        let (file, offset) = self.locate(invalid.key());
        ConfigError::at(&file.path, &file.text, offset, &message)
    }

    fn locate(&self, key: &str) -> (&File, Option<usize>) {
        let in_list = || {
            let (list, rest) = key.split_once('.')?;
            let (index, rest) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
            let (list, file, position) = self.find(list, index.parse().ok()?)?;
            Some((file, format!("{list}.{position}{rest}")))
        };
        let (file, key) = in_list().unwrap_or_else(|| (0, key.to_owned()));
        let file = &self.files[file];
        (file, offset_of(&file.text, &key))
    }

    /// A table's list as it is written, its file, and its position there.
    fn find<'a>(&self, list: &'a str, index: usize) -> Option<(&'a str, usize, usize)> {
        let tables = self.lists.get(list)?;
        match tables.get(index) {
            Some(&(file, position)) => Some((list, file, position)),
            // The surrogates' stand-ins follow the dCDNs.
            None if list == "dcdn" => self.find("surrogate", index - tables.len()),
            None => None,
        }
    }
}

impl File {
    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }
}
