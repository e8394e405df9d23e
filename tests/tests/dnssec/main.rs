//! Signed zones, as validators and operators see them.

mod commands;
