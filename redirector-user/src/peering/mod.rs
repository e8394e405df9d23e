//! The listener that other CDNs call.
