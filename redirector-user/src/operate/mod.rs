//! What the operator sees and runs: reports, the wiring of the agent, and the commands.

mod status;

mod admin;

mod agent;

pub mod cli;
