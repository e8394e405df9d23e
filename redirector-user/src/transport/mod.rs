//! HTTP and TLS between CDNs.
