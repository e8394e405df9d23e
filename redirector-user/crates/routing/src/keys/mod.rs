//! A zone's DNSSEC keys: BIND's files, and what each key does at a given time.
//!
//! Times are seconds since 1970.

mod fields;
mod files;
mod generate;
mod key;
mod roles;
mod timing;

pub use self::{
    fields::show_time,
    files::paths,
    generate::NewKey,
    key::Key,
    roles::{Keys, Roles},
};
