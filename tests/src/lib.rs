//! Tests of the `redirector` binary: one folder of `tests/` for each area, on the harness of
//! `redirector-lab`. They need root and outside programs, so `cargo xtask test` runs them.
