//! FCI.RedirectTarget (RFC 8804 §2).

use percent_encoding::percent_encode_byte;

use super::{
    json::{Kind, Node, Object, Result},
    model::{HttpTarget, RedirectTarget},
    reader::Reader,
};
use crate::base::{
    endpoint::{Endpoint, Host, Scheme},
    name::Pattern,
    text::excerpt,
};

const MAX_PATH_PREFIX: usize = 1024;

/// Gives `None` if reading on would apply the target to more hosts than were meant.
pub fn redirect_target(reader: &mut Reader, value: &Node<'_>) -> Result<Option<RedirectTarget>> {
    let object = value.object()?;
    let mut target = RedirectTarget::default();
    if let Some(node) = optional(reader, &object, "dns-target")? {
        target.dns_target = dns_target(&node)?;
    }
    if let Some(node) = optional(reader, &object, "http-target")? {
        target.http_target = http_target(reader, &node)?;
    }
    if let Some(list) = object.get("redirecting-hosts")? {
        let hosts = reader.list(&list, |reader, node| {
            redirecting_host(reader, node).map(Some)
        })?;
        if !hosts.is_empty() && hosts.iter().all(Option::is_none) {
            return Ok(None);
        }
        target.redirecting_hosts = hosts.into_iter().flatten().collect();
    } else if let Some(written) = object.misspelling_of("redirecting-hosts") {
        let message = format_args!(
            "skipped, as it has {written:?} but no \"redirecting-hosts\" and would cover every host"
        );
        reader.warn("with misspelt redirecting-hosts", value, message);
        return Ok(None);
    }
    Ok(Some(target))
}

/// An optional member, with a warning if it seems to be there under a misspelt key.
fn optional<'a>(
    reader: &mut Reader,
    object: &Object<'a>,
    key: &'static str,
) -> Result<Option<Node<'a>>> {
    let member = object.get(key)?;
    if member.is_none()
        && let Some(written) = object.misspelling_of(key)
    {
        let message = format_args!("{written:?} is ignored; is it a misspelling of \"{key}\"?");
        reader.warn("misspelt members", object.node, message);
    }
    Ok(member)
}

/// An Endpoint's name. Its port plays no part in routing.
pub fn redirecting_host(reader: &mut Reader, node: &Node<'_>) -> Result<Option<Pattern>> {
    let text = node.string()?;
    let parent = text.strip_prefix("*.");
    let endpoint: Endpoint = parent
        .unwrap_or(&text)
        .parse()
        .map_err(|cause| node.error(cause))?;
    match endpoint.host {
        Host::Name(name) => Ok(Some(Pattern {
            name,
            wildcard: parent.is_some(),
        })),
        Host::Address(address) => {
            let message = format_args!("{address} is ignored, as only names are steered");
            reader.warn("addresses among redirecting-hosts", node, message);
            Ok(None)
        }
    }
}

/// RFC 8804 §2.4, which says to ignore a port.
fn dns_target(node: &Node<'_>) -> Result<Option<Host>> {
    Ok(host_of(node)?.map(|endpoint| endpoint.host))
}

/// RFC 8804 §2.5.
fn http_target(reader: &mut Reader, node: &Node<'_>) -> Result<Option<HttpTarget>> {
    let Some(host) = host_of(node)? else {
        return Ok(None);
    };
    let mut target = HttpTarget {
        host,
        scheme: None,
        path_prefix: "/".into(),
        include_redirecting_host: false,
    };
    if node.kind() == Kind::Object {
        let object = node.object()?;
        if let Some(node) = optional(reader, &object, "scheme")? {
            target.scheme = scheme(&node)?;
        }
        if let Some(node) = optional(reader, &object, "path-prefix")? {
            target.path_prefix = path_prefix(&node.string()?).map_err(|cause| node.error(cause))?;
        }
        if let Some(node) = optional(reader, &object, "include-redirecting-host")? {
            let text = node.scalar("true or false")?.to_ascii_lowercase();
            target.include_redirecting_host = text
                .parse()
                .map_err(|_| node.error("write true or false"))?;
        }
    }
    Ok(Some(target))
}

/// A target's host, or `None` for an empty target, which is a withdrawal (RFC 8804 §2.3).
fn host_of(target: &Node<'_>) -> Result<Option<Endpoint>> {
    let endpoint = |node: &Node<'_>| match &*node.string()? {
        "" => Ok(None),
        url if url.contains("://") => Err(node.error(format!(
            "{:?} is a URL; write only its host here, such as \"cdn.example\"",
            excerpt(url)
        ))),
        text => text.parse().map(Some).map_err(|cause| node.error(cause)),
    };
    if target.kind() == Kind::String {
        return endpoint(target);
    }
    match target.object()? {
        object if object.is_empty() => Ok(None),
        object => endpoint(&object.require("host")?),
    }
}

fn scheme(node: &Node<'_>) -> Result<Option<Scheme>> {
    match node.string()?.to_ascii_lowercase().as_str() {
        "" => Ok(None),
        "http" => Ok(Some(Scheme::Http)),
        "https" => Ok(Some(Scheme::Https)),
        other => Err(node.error(format!(
            "{:?} cannot be used; write \"http\" or \"https\"",
            excerpt(other)
        ))),
    }
}

/// Makes a path that starts and ends with `/`, and has only what RFC 3986 §3.3 allows.
fn path_prefix(text: &str) -> std::result::Result<String, String> {
    if text.len() > MAX_PATH_PREFIX {
        return Err(format!("shorten it to at most {MAX_PATH_PREFIX} bytes"));
    }
    if let Some(odd) = text
        .chars()
        .find(|&c| c.is_control() || matches!(c, '?' | '#' | '\\'))
    {
        return Err(format!(
            "a path cannot hold {odd:?}; remove or percent-encode it"
        ));
    }
    let mut path = String::from("/");
    let bytes = text.strip_prefix('/').unwrap_or(text).as_bytes();
    for (position, &byte) in bytes.iter().enumerate() {
        let digits = bytes.get(position + 1..position + 3);
        let escape = byte == b'%' && digits.is_some_and(|d| d.iter().all(u8::is_ascii_hexdigit));
        if escape || byte.is_ascii_alphanumeric() || b"/-._~!$&'()*+,;=:@".contains(&byte) {
            path.push(byte.into());
        } else {
            path.push_str(percent_encode_byte(byte));
        }
    }
    if !path.ends_with('/') {
        path.push('/');
    }
    Ok(path)
}
