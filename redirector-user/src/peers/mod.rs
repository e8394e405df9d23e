//! What is done with other CDNs besides reading their advertisements: the downstream role, and
//! recursion.

pub mod downstream;

pub mod ri;
