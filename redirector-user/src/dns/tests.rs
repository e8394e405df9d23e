//! The responder, against a compiled table.
