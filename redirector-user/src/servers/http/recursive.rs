//! Requests for which the dCDN that was drawn must be asked (RFC 7975).

use std::net::IpAddr;

use redirector_cdni::base::{name::Name, prefix::to_bits};
use redirector_routing::table::{Choice, Offer, location::Wanted};

use crate::{
    peers::ri::{self, Answer, Asker, HttpQuestion, Question, Redirect, Winner},
    transport::server::Request,
};

/// The offer that serves, with its redirect if it was asked. No offer stands for the host's default.
pub async fn resolve<'a>(
    ri: &ri::Client,
    (choice, drawn): (Choice<'a>, &'a Offer),
    request: &Request,
    wanted: Wanted<'_>,
    client: IpAddr,
) -> (Option<&'a Offer>, Option<Redirect>) {
    let question = HttpQuestion::new(
        (wanted.scheme, Name::from_wire(wanted.host), wanted.rest),
        request.method(),
        request.version(),
        request.headers(),
    );
    let request = ri::Request::own(Question::Http(question));
    let offers = ri::Client::order(choice, drawn);
    let resolution = ri.resolve(&offers, &request, Asker::at(to_bits(client)));
    match resolution.await.winner {
        Winner::Asked(offer, answer) => match &*answer {
            Answer::Http(redirect) => (Some(offer), Some(redirect.clone())),
            Answer::Dns { .. } => (None, None),
        },
        Winner::Advertised(offer) => (Some(offer), None),
        Winner::Nobody(_) => (None, None),
    }
}
