//! Health and capacity of dCDNs.
