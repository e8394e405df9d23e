//! The DNS server for all that XDP passes up.
