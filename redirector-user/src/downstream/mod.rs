//! The downstream role.
