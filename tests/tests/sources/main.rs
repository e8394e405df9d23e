//! The sources of advertisements: files, pulls, ALTO and pushes, their faults, and stored state.
//!
//! Routers run on loopback without XDP, against servers on real TLS sockets.

mod alto;
mod faults;
mod files;
mod includes;
mod pull;
mod push;
mod site;
mod state;
