//! Making queries, sending them from XDP, and checking what comes back.

mod check;
mod flood;
#[expect(dead_code, reason = "some constants are for the XDP program alone")]
mod layout;
mod load;
mod xdp;

pub use check::Scrutiny;
pub use flood::{Flood, Ordinary};
pub use load::{Load, Queries};
pub use xdp::{Generator, Hookup, Pace, Reflector};
