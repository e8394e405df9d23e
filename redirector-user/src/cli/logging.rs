//! The agent's log.

#[derive(clap::Args)]
pub struct Args {}

pub fn start(_: &Args) -> anyhow::Result<()> {
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stderr());
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(is_terminal)
        .with_target(false);
    log.try_init().map_err(anyhow::Error::from_boxed)
}
