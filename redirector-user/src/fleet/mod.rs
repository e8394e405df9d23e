//! State that the nodes of a fleet share, on NATS JetStream.

mod status;

pub use self::status::{FleetStatus, Node, Served};
