//! `redirector peer`: asking another CDN. It needs no configuration and no running router.

use std::{io::Write, path::PathBuf};

use redirector_cdni::base::printable::masked;
use redirector_routing::config::tls::{Access, PeerTls, check_url};
use url::Url;

use crate::{
    peers::downstream::{self, Entity, Finding},
    transport::client::Client,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Ask an ALTO server's property map what it offers at some addresses
    Query(Query),
}

#[derive(clap::Args)]
struct Query {
    /// The server's directory, such as https://dcdn.example:8443/alto/directory
    url: Url,
    /// Addresses or prefixes; also AS numbers (as64496), countries (fr) and subdivisions (us-ny)
    #[arg(required = true, value_name = "ADDRESS")]
    entities: Vec<Entity>,
    /// A file with the bearer token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authorities that vouch for the server, instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    certificate: Option<PathBuf>,
    /// The client certificate's key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// Allow plain HTTP beyond loopback
    #[arg(long)]
    insecure: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Command::Query(query) = args.command;
    check_url(&query.url, true).map_err(anyhow::Error::msg)?;
    anyhow::ensure!(
        check_url(&query.url, query.insecure).is_ok(),
        "plain HTTP beyond loopback needs --insecure"
    );
    let access = Access {
        token_file: query.token_file,
        tls: PeerTls {
            ca: query.ca,
            certificate: query.certificate,
            key: query.key,
            ..PeerTls::default()
        },
        insecure: query.insecure,
        origins: Vec::new(),
    };
    Client::check(&access)?;
    let client = Client::new(&query.url, &access);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let findings = runtime.block_on(downstream::query(&client, &query.url, &query.entities))?;
    let report = match query.json {
        true => format!("{:#}\n", serde_json::json!({ "entities": findings })),
        false => findings.iter().map(describe).collect(),
    };
    match std::io::stdout().write_all(report.as_bytes()) {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => Err(cause.into()),
        _ => Ok(()),
    }
}

fn describe(finding: &Finding) -> String {
    let mut text = format!("{}\n", finding.entity);
    for capability in &finding.capabilities {
        let kind = capability["capability-type"].as_str().unwrap_or("?");
        let line = format!("{kind} {}", capability["capability-value"]);
        text += &format!("  {}\n", masked(&line, "\u{fffd}"));
    }
    if finding.capabilities.is_empty() {
        text += "  nothing is offered\n";
    }
    text
}
