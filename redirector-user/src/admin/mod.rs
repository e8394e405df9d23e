//! The read-only listener for operators.
