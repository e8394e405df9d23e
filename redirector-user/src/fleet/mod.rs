//! State shared between nodes.
