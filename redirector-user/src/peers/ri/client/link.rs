//! One exchange with a dCDN, in the protocol that it speaks.

use std::{net::IpAddr, sync::Arc, time::Duration};

use http::{HeaderName, HeaderValue, StatusCode, header};
use redirector_cdni::base::{endpoint::Host, prefix::from_bits};
use redirector_routing::config::{
    ri::{Format, ProviderId, Proxy, Ri},
    tls::Access,
};
use url::Url;

use super::{forward, vet::is_loopback};
use crate::{
    peers::ri::{
        model::{
            Answer, Asker, Failure, HttpQuestion, Question, Redirect, Refusal, Reply, Request, code,
        },
        wire::{self, open_caching},
    },
    transport::client::{self, Client, Response, redacted},
};

/// The caller's deadline ends an exchange long before.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Bounds what a client can make us send.
const MAX_REQUEST: usize = 16 << 10;

/// All that a dCDN's replies depend on. When it changes, they are forgotten.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub ri: Ri,
    pub access: Access,
    pub provider_id: Option<ProviderId>,
    /// Part of the key of its answers in the kernel.
    pub slot: u16,
}

pub struct Link {
    pub settings: Settings,
    http: Option<(Url, Client)>,
}

impl Link {
    pub fn new(settings: Settings) -> Self {
        let Ri { url, proxy, .. } = &settings.ri;
        let url = url.as_ref().or_else(|| proxy.as_ref()?.http.as_ref());
        Self {
            http: url.map(|url| (url.clone(), Client::new(url, &settings.access))),
            settings,
        }
    }

    /// For `status`.
    pub fn location(&self) -> Option<String> {
        let url = self.http.as_ref().map(|(url, _)| redacted(url));
        url.or_else(|| Some(self.proxy()?.dns?.to_string()))
    }

    pub fn is_local(&self) -> bool {
        let by_http = (self.http.iter()).filter_map(|(url, _)| url.host_str()?.parse().ok());
        let by_dns = (self.proxy().and_then(|proxy| proxy.dns)).map(|at| Host::Address(at.ip()));
        by_http.chain(by_dns).all(|host| is_loopback(&host))
    }

    /// Fails if the request cannot be put to this dCDN at all.
    pub fn carries(&self, request: &Request) -> Result<(), Refusal> {
        let is_spoken = self.proxy().is_none_or(|proxy| match request.question {
            Question::Dns { dns_only, .. } => proxy.dns.is_some() && !dns_only,
            Question::Http(_) => proxy.http.is_some(),
        });
        let has_shape =
            self.settings.ri.format == Format::Rfc7975 || open_caching::can_ask(&request.question);
        if !is_spoken || !has_shape {
            let reason = "Redirection protocol not supported";
            return Err(Refusal::new(code::REDIRECTION_PROTOCOL, reason));
        }
        if request.size() > MAX_REQUEST {
            return Err(Refusal::new(code::BAD_REQUEST, "the request is too long"));
        }
        Ok(())
    }

    pub async fn exchange(&self, request: &Request, asker: Asker) -> Result<Reply, Failure> {
        match (self.proxy(), &request.question, &self.http) {
            (None, _, Some((url, client))) => self.post(client, url, request, asker).await,
            (Some(proxy), Question::Http(question), Some((url, client))) => {
                forward_http(client, url, proxy, question, from_bits(asker.source)).await
            }
            (
                Some(Proxy {
                    domain: Some(domain),
                    dns: Some(server),
                    ..
                }),
                Question::Dns { name, qtype, .. },
                _,
            ) => forward::query(*server, (name, domain), *qtype, asker).await,
            _ => Ok(Refusal::new(code::REDIRECTION_PROTOCOL, "").into()),
        }
    }

    fn proxy(&self) -> Option<&Proxy> {
        self.settings.ri.proxy.as_ref()
    }

    async fn post(
        &self,
        client: &Client,
        url: &Url,
        request: &Request,
        asker: Asker,
    ) -> Result<Reply, Failure> {
        let Settings {
            ri, provider_id, ..
        } = &self.settings;
        let mut body = wire::request::write(request, asker, provider_id.as_ref(), ri);
        let (sent, accepted) = match ri.format {
            Format::Rfc7975 => (wire::REQUEST_TYPE, wire::RESPONSE_TYPE),
            Format::OpenCaching => {
                open_caching::reshape(&mut body);
                (open_caching::REQUEST_TYPE, open_caching::RESPONSE_TYPE)
            }
        };
        let post = client::Request::post(url.clone(), sent, body.to_string());
        let response = client.send(post.accept(accepted).timeout(TIMEOUT)).await?;
        let (status, retry_after) = (response.status, response.retry_after());
        let fresh_for = fresh_for(&response);
        let body = response.bytes(wire::MAX_BODY).await?;
        // The RFC prescribes no status for an error, so the body is read whatever it is.
        match wire::response::read(&body, &request.question, fresh_for) {
            read if status.is_success() => read.map_err(Failure::Invalid),
            Ok(reply) if reply.outcome.is_err() && retry_after.is_none() => Ok(reply),
            _ if is_about_the_request(status) => Ok(refusal(code::BAD_REQUEST, status)),
            _ => Err(client::Error::Status {
                status,
                retry_after,
            }
            .into()),
        }
    }
}

/// The draft's case 4: the URL goes behind the dCDN's, and the client into X-Forwarded-For.
async fn forward_http(
    client: &Client,
    base: &Url,
    proxy: &Proxy,
    question: &HttpQuestion,
    address: IpAddr,
) -> Result<Reply, Failure> {
    let prefix = format!("{}/{}/", base.as_str().trim_end_matches('/'), question.host);
    // With `..`, a client could aim our credentials at another path.
    let url = Url::parse(&format!("{prefix}{}", question.rest)).ok();
    let Some(url) = url.filter(|url| url.as_str().starts_with(&prefix)) else {
        return Ok(Refusal::new(code::BAD_REQUEST, "the path leaves its host").into());
    };
    let mut get = client::Request::get(url).no_redirects().timeout(TIMEOUT);
    let named = proxy.domain.as_ref().filter(|_| base.domain().is_none());
    let own = [
        ("x-forwarded-for".to_owned(), address.to_string()),
        ("x-forwarded-proto".to_owned(), question.scheme.to_string()),
    ];
    let host = named.map(|domain| ("host".to_owned(), domain.to_string()));
    for (name, value) in question.headers.iter().chain(&own).chain(&host) {
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
            get = get.header(name, value);
        }
    }
    let response = client.send(get).await?;
    let (status, retry_after) = (response.status, response.retry_after());
    let (fresh_for, headers) = (fresh_for(&response), response.headers.clone());
    // A short body is read, so that the connection can be used again.
    let _ = response.bytes(4096).await;
    let location = match (status.as_u16(), headers.get(header::LOCATION)) {
        (300..400, Some(location)) => location.clone(),
        (200..400, _) => return Err(Failure::Invalid(format!("{status} without a Location"))),
        (403 | 404 | 410, _) => return Ok(refusal(code::NO_METADATA, status)),
        _ if is_about_the_request(status) => return Ok(refusal(code::BAD_REQUEST, status)),
        _ => {
            return Err(client::Error::Status {
                status,
                retry_after,
            }
            .into());
        }
    };
    let headers = (headers.iter()).map(|(name, value)| (name.clone(), value.clone()));
    let redirect = Redirect {
        status,
        location,
        headers: headers.collect(),
    };
    Ok(Reply {
        outcome: Ok(Arc::new(Answer::Http(redirect))),
        scope: Vec::new(),
        fresh_for,
    })
}

fn fresh_for(response: &Response) -> Duration {
    response.cache_control().fresh_for.unwrap_or_default()
}

/// A client can provoke these, so they must not open the circuit breaker.
fn is_about_the_request(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 413 | 414 | 422 | 431)
}

fn refusal(code: u16, status: StatusCode) -> Reply {
    Refusal::new(code, format!("status {status}")).into()
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        match error {
            client::Error::TooLarge(_) | client::Error::Encoding(_) => {
                Self::Invalid(error.to_string())
            }
            _ => Self::Unreachable {
                retry_after: error.retry_after(),
                cause: error.to_string(),
            },
        }
    }
}
