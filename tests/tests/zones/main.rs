//! Zones from files and from primaries, against BIND and Knot.

mod advice;
mod faults;
mod files;
mod primary;
mod transfers;
