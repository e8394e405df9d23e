//! The subscriptions of SVTA's Open Caching API: where a uCDN wants its advertisement pushed.

use std::{collections::BTreeMap, sync::Arc};

use http::{HeaderValue, StatusCode, header};
use redirector_cdni::base::json;
use redirector_routing::config::{downstream::Ucdn, tls::check_url};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::{Mutex, watch};
use url::Url;

use super::{
    blocking::blocking,
    busy::busy,
    document::{MEDIA_TYPE, fingerprint},
};
use crate::{
    live::{
        Reports,
        state::{Kind, Store},
    },
    transport::server::{Response, reply, text},
};

const SUBSCRIBERS: Kind = Kind::new("subscribers", 1);
/// Of one uCDN.
const MAX_SUBSCRIPTIONS: usize = 64;
pub const MAX_REQUEST: usize = 4 << 10;

/// By id.
pub type Subscriptions = BTreeMap<String, Subscription>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Subscription {
    pub target: Url,
    /// The digest of the advertisement when it was made. After a restart, that is not known.
    #[serde(skip)]
    pub since: Option<String>,
}

/// One uCDN's subscriptions.
pub struct Subscribers {
    ucdn: String,
    store: Store,
    pub standing: watch::Sender<Subscriptions>,
    /// Changes reach the disk in the order in which they count.
    turn: Mutex<()>,
}

impl Subscribers {
    /// Blocks, to read one small record.
    pub fn recall(ucdn: &str, store: Store, reports: &Reports) -> Arc<Self> {
        let stored = store.read(SUBSCRIBERS, ucdn, reports);
        Arc::new(Self {
            ucdn: ucdn.to_owned(),
            standing: watch::Sender::new(stored.map(|it| it.meta).unwrap_or_default()),
            store,
            turn: Mutex::default(),
        })
    }

    /// The same target always has the same id, so a uCDN that repeats its call piles nothing up.
    pub async fn add(self: Arc<Self>, ucdn: &Ucdn, body: &[u8], since: Option<String>) -> Response {
        let target = match read_target(body) {
            Ok(target) => target,
            Err(why) => return text(StatusCode::BAD_REQUEST, why),
        };
        if let Err(why) = check_target(ucdn, &target) {
            return text(StatusCode::FORBIDDEN, why);
        }
        let id = fingerprint(target.as_str().as_bytes());
        let changed = self.change(move |all| {
            if all.len() >= MAX_SUBSCRIPTIONS && !all.contains_key(&id) {
                let why =
                    format!("there are {MAX_SUBSCRIPTIONS} subscriptions already; delete one");
                return text(StatusCode::FORBIDDEN, why);
            }
            let location = HeaderValue::try_from(format!("/OC/FCI/subscription/{id}"));
            let subscription = all.entry(id).or_insert(Subscription { target, since });
            let mut response = subscription.describe(StatusCode::CREATED);
            (response.headers_mut()).extend(location.map(|it| (header::LOCATION, it)));
            response
        });
        changed.await
    }

    pub fn show(&self, id: &str) -> Response {
        let standing = self.standing.borrow();
        (standing.get(id)).map_or_else(unknown, |it| it.describe(StatusCode::OK))
    }

    pub async fn delete(self: Arc<Self>, id: &str) -> Response {
        let id = id.to_owned();
        let deleted = |_| Response::default();
        (self.change(move |all| all.remove(&id).map_or_else(unknown, deleted))).await
    }

    /// A change counts if its response is a success, and it is stored.
    async fn change(
        self: Arc<Self>,
        change: impl FnOnce(&mut Subscriptions) -> Response + Send + 'static,
    ) -> Response {
        blocking(move || {
            let _turn = self.turn.blocking_lock();
            let mut all = self.standing.borrow().clone();
            let response = change(&mut all);
            if response.status().is_success() {
                if let Err(cause) = self.store.write(SUBSCRIBERS, &self.ucdn, &all, &[]) {
                    tracing::warn!("uCDN {}: {cause:#}", self.ucdn);
                    return busy("the subscription cannot be stored now");
                }
                self.standing.send_replace(all);
            }
            response
        })
        .await
    }
}

impl Subscription {
    fn describe(&self, status: StatusCode) -> Response {
        let body = json!({ "notificationTarget": self.target, "notificationType": "fci" });
        reply(status, MEDIA_TYPE, body.to_string())
    }
}

/// Asked again before each push, as the configuration may have changed.
pub fn check_target(ucdn: &Ucdn, target: &Url) -> Result<(), &'static str> {
    if !ucdn.push_origins.iter().any(|it| it.0 == target.origin()) {
        return Err("the target's origin is not among this uCDN's `push-origins`");
    }
    check_url(target, ucdn.insecure)
}

fn read_target(body: &[u8]) -> Result<Url, &'static str> {
    let body = json::parse(body).map_err(|_| "the body is not JSON")?;
    if !body["notificationType"].is_null() && body["notificationType"] != "fci" {
        return Err("`notificationType` must be \"fci\"");
    }
    let target = body["notificationTarget"].as_str();
    (target.and_then(|it| it.parse().ok())).ok_or("`notificationTarget` must be an absolute URL")
}

fn unknown() -> Response {
    text(StatusCode::NOT_FOUND, "there is no such subscription")
}
