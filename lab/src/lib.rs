//! Throwaway networks and processes for the tests, the demo and the benchmark.
//!
//! Everything has a name or a port of its own, so tests run in parallel. Everything cleans up when
//! it is dropped, and a janitor process removes what a Ctrl-C or a crash leaves behind. No
//! namespace has a route out. Namespaces and bpffs need root; the rest does not.
//!
//! ```no_run
//! use redirector_lab::dns::Query;
//! use redirector_lab::{Link, Router, fci};
//!
//! # fn main() -> anyhow::Result<()> {
//! let link = Link::new()?;
//! let mut router = Router::in_netns(&link.server)?; // or Router::on_loopback()
//! let offer = fci::redirect("a.dcdn.example").cidrs(["198.18.0.0/16"]);
//! router.write("a.json", fci::advertisement([offer]))?;
//! router.configure(
//!     r#"
//!     dns.listen = $DNS
//!     xdp = { interfaces = ["eth0"], mode = "native", pin-dir = $PIN_DIR }
//!     zone = [{ name = "cdn.example", nameservers = ["ns.example"] }]
//!     host = [{ name = "v.cdn.example", dns-default = "d.example" }]
//!     dcdn = [{ name = "a", fci = { file = "a.json" } }]
//!     "#,
//! )?;
//! router.start()?;
//!
//! router.pause()?; // From here on only XDP can answer.
//! let reply = link.client_v4().udp(&Query::new("v.cdn.example").subnet("198.18.1.0/24"))?;
//! assert_eq!((reply.target(), reply.scope()), (Some("a.dcdn.example"), Some(16)));
//! # Ok(())
//! # }
//! ```
//!
//! | For | Use |
//! |---|---|
//! | Hosts | [`Netns`]; [`Link`] for a server and a client; [`Bridge`] for more; [`veth`]; [`xdp`]; [`Qemu`] with a [`Kernel`] |
//! | The product | [`Router`], [`binary`], [`Bpffs`], [`Tmpfs`] |
//! | Other programs | [`Process`], [`output`], [`scratch_dir`], [`free_port`], [`wait_until`], [`set_clock_by`] |
//! | Asking | [`dns::Query`], [`dns::Client`], [`dns::Reply`]; [`frame`] for raw Ethernet |
//! | Input | [`fci`], [`Table`], [`Authority`], [`gzip`], [`replace_file`] |
//! | Second opinions | [`Model`], [`peers::gdnsd`], [`peers::knot`], [`dns::Unbound`] |

pub mod dns;
pub mod fci;
pub mod fleet;
pub mod frame;
pub mod peers;
pub mod xdp;

mod cargo;
mod clock;
mod debian;
mod files;
mod janitor;
mod kernel;
mod netns;
mod network;
mod ports;
mod process;
mod qemu;
mod router;
mod tables;
mod tls;
mod wait;

pub use cargo::{binary, build_binary, cargo, workspace, xtask};
pub use clock::set_clock_by;
pub use files::{Bpffs, Tmpfs, gzip, replace_file, scratch_dir};
pub use kernel::{Build, Kernel};
pub use netns::Netns;
pub use network::{Bridge, Host, Link, veth};
pub use nix::sys::signal::Signal;
pub use ports::free_port;
pub use process::{Process, keep_logs_quiet, output};
pub use qemu::{Machine, Qemu};
pub use router::Router;
pub use tables::{Model, Table, address_in, is_private};
pub use tls::{Authority, Identity};
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
