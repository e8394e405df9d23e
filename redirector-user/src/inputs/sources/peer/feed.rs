//! What following a dCDN takes: its client, its timing, and somewhere to put what it says.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};
use redirector_cdni::{alto, base::text::MAX_DOCUMENT};
use redirector_routing::config::{dcdn::Fci, tls::Access};
use url::Url;

use crate::{
    inputs::sources::{
        delivery::{Delivery, Origin},
        intake::Intake,
        raw::printable,
        shared::Lease,
    },
    live::state::unix_now,
    transport::client::{
        self, Client, Request, Response,
        poll::{Fetched, Schedule, retry_after},
    },
};

/// A stream sends a keep-alive this often (RFC 8895 §6.8).
const TIMEOUT: Duration = Duration::from_secs(15);
/// A body may take this many timeouts, if it never stalls for one.
pub const SLOW_BODY: u32 = 20;

pub struct Feed<'a> {
    pub intake: &'a Arc<Intake>,
    pub lease: Option<&'a Lease>,
    pub fci: &'a Fci,
    pub client: Client,
}

/// A warning about a dCDN's source, which stands for as long as this does.
pub struct Notice {
    intake: Arc<Intake>,
    subject: String,
}

impl<'a> Feed<'a> {
    pub fn new(
        intake: &'a Arc<Intake>,
        lease: Option<&'a Lease>,
        fci: &'a Fci,
        url: &Url,
        access: &Access,
    ) -> Self {
        Self {
            intake,
            lease,
            fci,
            client: Client::new(url, access),
        }
    }

    pub fn timeout(&self) -> Duration {
        self.fci.timeout.map_or(TIMEOUT, |timeout| timeout.0)
    }

    /// It leaves room for two failures within `max-age`.
    pub fn schedule(&self) -> Schedule {
        let longest = self.fci.max_age.map_or(Duration::MAX, |age| age.0 / 3);
        Schedule::new(self.fci.interval.map(|interval| interval.0), longest)
    }

    /// Sends a request that must succeed.
    pub async fn send(&self, request: Request) -> anyhow::Result<Response> {
        let conditional = request.headers.contains_key(header::IF_NONE_MATCH);
        let timeout = self.timeout();
        let request = request.timeout(timeout).slow_body(timeout * SLOW_BODY);
        let response = self.client.send(request).await?;
        let status = response.status;
        if status.is_success() || (conditional && status == StatusCode::NOT_MODIFIED) {
            return Ok(response);
        }
        let retry_after = response.retry_after();
        let error = anyhow::Error::new(client::Error::Status {
            status,
            retry_after,
        });
        if response.media_type() == alto::media::ERROR
            && let Ok(body) = response.bytes(16 << 10).await
            && let Some(detail) = alto::error_in(&body)
        {
            return Err(error.context(detail));
        }
        Err(error)
    }

    /// Gets a document, unless it still has this ETag.
    pub async fn fetch(
        &self,
        request: Request,
        etag: Option<HeaderValue>,
    ) -> anyhow::Result<Fetched> {
        let response = self.send(request.unless(etag.clone())).await?;
        Ok(Fetched::read(response, etag, MAX_DOCUMENT).await?)
    }

    /// Validates what the peer gave, and puts it in force.
    pub async fn deliver(&self, delivery: Delivery) -> anyhow::Result<()> {
        match self.lease {
            Some(lease) => lease.publish(delivery).await,
            None => Ok(self
                .intake
                .take(delivery, Origin::Followed)
                .await
                .map(drop)?),
        }
    }

    /// Notes that the peer still stands by what was last accepted.
    pub fn confirm(&self) {
        match self.lease {
            Some(lease) => lease.confirm(),
            None => self.intake.confirm(unix_now()),
        }
    }

    pub fn fail(&self, cause: &anyhow::Error) {
        match self.lease {
            Some(lease) => lease.fail(cause, retry_after(cause).is_some()),
            None => self.intake.fail(cause),
        }
    }

    pub fn notice(&self, topic: &str) -> Notice {
        Notice {
            intake: Arc::clone(self.intake),
            subject: format!("{topic} {}", self.intake.name),
        }
    }
}

impl Notice {
    pub fn set(&self, warning: Option<String>) {
        let reports = &self.intake.context.live.reports;
        match warning.map(|warning| format!("dCDN {}: {warning}", self.intake.name)) {
            Some(warning) => reports.warn(&self.subject, printable(&warning)),
            None => reports.clear_warning(&self.subject),
        }
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        self.set(None);
    }
}
