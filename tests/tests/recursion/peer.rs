//! A dCDN that says what a test tells it to.

use anyhow::Result;
use redirector_lab::Netns;
use redirector_lab::peers::http::{Reply, Request, Server};
use serde_json::json;

pub fn saying(reply: Reply) -> Result<Server> {
    scripted(None, move |_| reply.clone())
}

/// On the loopback interface of a namespace, or of the machine.
pub fn scripted(
    netns: Option<&Netns>,
    script: impl Fn(&Request) -> Reply + Send + Sync + 'static,
) -> Result<Server> {
    let peer = Server::start(netns, "127.0.0.1:0")?;
    peer.script(script);
    Ok(peer)
}

pub fn reply(body: impl ToString) -> Reply {
    Reply::new(body).header("Content-Type: application/cdni; ptype=redirection-response")
}

/// A CNAME for the usual host, which may be reused in `scope` for `seconds`.
pub fn cname(target: &str, scope: &[&str], seconds: u32) -> Reply {
    let dns = json!({ "rcode": 0, "name": crate::support::HOST, "cname": [target], "ttl": 20 });
    reply(json!({ "dns": dns, "scope": { "iprange": scope } })).max_age(seconds)
}
