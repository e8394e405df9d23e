//! Routers in native XDP that share their state on a real NATS cluster, each in a namespace.

mod faults;
mod login;
mod records;
mod scene;
mod sharing;
