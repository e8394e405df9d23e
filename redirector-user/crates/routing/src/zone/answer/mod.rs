//! Answers from the zones' static records. XDP is given these same bytes ahead of time, so it and
//! userspace cannot disagree.

mod compress;
mod prepare;
mod search;

pub use self::{
    compress::Wire,
    prepare::{ABSENT, Denial, Prepared, prepare},
};
