//! The read-only listener for operators.
//!
//! `/`, `/metrics`, `/healthz` and `/readyz` are public. What lies under `/page/` is the page's own.

mod history;
mod metrics;
mod vitals;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use http::{HeaderValue, Method, StatusCode, header};
use redirector_cdni::base::{
    name::Name,
    prefix::{Prefix, from_bits},
};
use redirector_common::outcome::Outcome;
use redirector_routing::compiler::Explanation;
use serde::Serialize;
use serde_json::json;
use tokio::{sync::Semaphore, task::spawn_blocking};

use self::history::History;
pub use self::vitals::Vitals;
use crate::{
    live::Live,
    operate::status::Status,
    transport::server::{
        Connection, Handler, Limits, Request, Response, Server, not_allowed, reply, text,
    },
};

const LIMITS: Limits = Limits {
    connections: 256,
    timeout: Duration::from_secs(120),
};
/// How long a request waits for its turn.
const QUEUE_TIME: Duration = Duration::from_secs(5);
/// Even if a peer's text were taken for markup, it could run and load nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Path, media type and content.
const FILES: [(&str, &str, &str); 4] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("page/index.html"),
    ),
    (
        "/page/style.css",
        "text/css; charset=utf-8",
        include_str!("page/style.css"),
    ),
    (
        "/page/script.js",
        "text/javascript; charset=utf-8",
        include_str!("page/script.js"),
    ),
    (
        "/page/icon.svg",
        "image/svg+xml",
        include_str!("page/icon.svg"),
    ),
];

struct Admin {
    vitals: Arc<Vitals>,
    history: Arc<History>,
    /// One report and one explanation at a time, so that visitors cannot take the router's CPUs.
    /// They are apart, so that explanations never hold up a scrape.
    reporting: Arc<Semaphore>,
    explaining: Arc<Semaphore>,
}

/// Listens from before the first table, so that a long load shows as alive but not ready.
pub fn start(address: SocketAddr, vitals: &Arc<Vitals>) -> anyhow::Result<()> {
    let admin = Admin {
        vitals: Arc::clone(vitals),
        history: History::start(vitals),
        reporting: Arc::new(Semaphore::new(1)),
        explaining: Arc::new(Semaphore::new(1)),
    };
    let bound = Server::new(LIMITS).listen(&[address], admin);
    bound.map(drop).context("admin.listen")
}

impl Handler for Admin {
    async fn handle(&self, request: Request, _: &Connection) -> Response {
        let mut response = match *request.method() {
            Method::GET | Method::HEAD => self.get(request.uri()).await,
            _ => not_allowed("GET, HEAD"),
        };
        for (name, value) in [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-store"),
        ] {
            (response.headers_mut()).insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl Admin {
    async fn get(&self, uri: &http::Uri) -> Response {
        let vitals = Arc::clone(&self.vitals);
        match uri.path() {
            "/healthz" => verdict("ok", vitals.stuck()),
            "/readyz" => verdict("ready", vitals.unready()),
            "/metrics" => {
                let report = move |live: &Live| metrics::scrape(live, &vitals);
                self.work(&self.reporting, report).await
            }
            "/page/state" => {
                let history = Arc::clone(&self.history);
                let report = move |live: &Live| page_state(live, &vitals, &history);
                self.work(&self.reporting, report).await
            }
            "/page/explain" => {
                let query = uri.query().unwrap_or_default().to_owned();
                let report = move |live: &Live| match explain(live, &query) {
                    Ok(explanation) => json_reply(&explanation),
                    Err(cause) => text(StatusCode::BAD_REQUEST, format_args!("{cause:#}")),
                };
                self.work(&self.explaining, report).await
            }
            path => match FILES.iter().find(|(known, ..)| *known == path) {
                Some(&(_, media_type, content)) => reply(StatusCode::OK, media_type, content),
                None => text(
                    StatusCode::NOT_FOUND,
                    "try /, /metrics, /healthz or /readyz",
                ),
            },
        }
    }

    async fn work(
        &self,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(&Live) -> Response + Send + 'static,
    ) -> Response {
        let unavailable = |why| text(StatusCode::SERVICE_UNAVAILABLE, why);
        let Some(live) = self.vitals.live().cloned() else {
            return unavailable("the router is starting");
        };
        let turn = tokio::time::timeout(QUEUE_TIME, Arc::clone(turns).acquire_owned());
        let Ok(turn) = turn.await else {
            return unavailable("too many requests are waiting; try again");
        };
        // The turn goes with the work, which runs on even if the client leaves.
        let done = spawn_blocking(move || {
            let _turn = turn;
            work(&live)
        });
        (done.await).unwrap_or_else(|_| unavailable("the router is stopping"))
    }
}

fn verdict(well: &str, fault: Option<String>) -> Response {
    match fault {
        None => text(StatusCode::OK, well),
        Some(fault) => text(StatusCode::SERVICE_UNAVAILABLE, fault),
    }
}

fn page_state(live: &Live, vitals: &Vitals, history: &History) -> Response {
    let reasons = Outcome::ALL.iter().filter(|it| it.is_passed_up());
    json_reply(&json!({
        "status": Status::of(live),
        "node": nix::unistd::gethostname().unwrap_or_default().to_string_lossy(),
        "uptime": vitals.uptime().as_secs(),
        "unready": vitals.unready(),
        "history": history.rates(),
        "reasons": reasons.map(|it| it.label()).collect::<Vec<_>>(),
        "example": live.current().config.hosts.first().map(|host| host.name.to_string()),
    }))
}

fn explain(live: &Live, query: &str) -> anyhow::Result<Explanation> {
    let field = |key: &str| {
        let mut fields = url::form_urlencoded::parse(query.as_bytes());
        let value = fields.find_map(|(name, value)| (name == key).then_some(value));
        value.with_context(|| format!("the {key} is missing"))
    };
    let name: Name = field("host")?.trim().parse().context("host")?;
    let client: Prefix = field("address")?.trim().parse().context("address")?;
    live.explain(&name, from_bits(client.first()))
}

fn json_reply(value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).unwrap_or_default();
    reply(StatusCode::OK, "application/json", body)
}
