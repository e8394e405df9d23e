//! Coverage, the guard, and the commands on a dCDN's versions.

mod coverage;
mod fleet;
mod geo;
mod holds;
mod site;
mod targets;
mod versions;
