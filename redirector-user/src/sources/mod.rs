//! Where advertisements and the other inputs come from.
