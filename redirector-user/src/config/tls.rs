//! The `tls` tables, of listeners and of peers.
