//! Update streams and their control (RFC 8895 §6, §7).
//!
//! Nothing is queued for a subscriber. When it has room for more, it gets the change from what it
//! was last sent to what is current. If it stops reading, the listener's timeout ends it.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use http::{HeaderValue, StatusCode, header};
use redirector_cdni::{alto::is_identifier, base::lock};
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use super::{
    directory::{Resource, UPDATES},
    error::{AltoError, optional, required, strings},
    events,
    publication::{Publication, Query},
};
use crate::{
    peers::downstream::{blocking::blocking, busy::busy, document::Document},
    transport::server::{Body, Response, reply, text},
};

/// For each uCDN, which may have many routers.
const MAX_STREAMS: usize = 256;
const MAX_SUBSTREAMS: usize = 16;
/// Over a stream's life, as an ID may never be used again.
const MAX_IDS: usize = 1024;
const MAX_WAITING_COMMANDS: usize = 8;
/// For each uCDN, the bytes of filtered responses that are kept to make patches from.
const MAX_KEPT: usize = 64 << 20;

/// One uCDN's open streams.
pub struct Streams {
    open: Mutex<HashMap<String, Control>>,
    room: Arc<Semaphore>,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            open: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_KEPT)),
        }
    }
}

struct Control {
    used: BTreeSet<String>,
    active: BTreeSet<String>,
    commands: mpsc::Sender<Command>,
}

struct Command {
    add: Vec<Substream>,
    remove: Vec<String>,
}

struct Substream {
    id: String,
    resource: Resource,
    query: Query,
    is_incremental: bool,
    /// The version that the client says it has.
    tag: Option<String>,
    sent: Option<Sent>,
}

struct Sent {
    digest: String,
    /// Absent if the next change goes as a full replacement.
    document: Option<Arc<Document>>,
    _room: Option<OwnedSemaphorePermit>,
}

impl Streams {
    pub fn open(
        self: Arc<Self>,
        request: &Value,
        mut publications: watch::Receiver<Option<Arc<Publication>>>,
    ) -> Result<Response, AltoError> {
        let substreams = read_additions(request)?;
        if substreams.is_empty() {
            return Err(AltoError::missing("add"));
        }
        let mut streams = lock(&self.open);
        if streams.len() >= MAX_STREAMS || substreams.len() > MAX_SUBSTREAMS {
            return Ok(busy("there are too many streams or substreams"));
        }
        // Only this uCDN can reach its streams, so the ID need not be secret.
        let id = format!("{:032x}", fastrand::u128(..));
        let ids: BTreeSet<_> = substreams.iter().map(|it| it.id.clone()).collect();
        let (commands, received) = mpsc::channel(MAX_WAITING_COMMANDS);
        let control = Control {
            used: ids.clone(),
            active: ids,
            commands,
        };
        streams.insert(id.clone(), control);
        drop(streams);

        publications.mark_changed();
        let first = events::control(&json!({ "control-uri": format!("{UPDATES}/{id}") }));
        let stream = Stream {
            streams: self,
            id,
            publications,
            commands: received,
            substreams,
            directory: None,
            keep_alive: Duration::from_secs(1),
            round: None,
            ready: [first].into(),
        };
        let events = futures_util::stream::unfold(stream, |mut stream| async {
            Some((stream.next().await?, stream))
        });
        let mut response = reply(StatusCode::OK, "text/event-stream", Bytes::new());
        let headers = response.headers_mut();
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        // Without this, nginx as a proxy would hold events back.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        Ok(response.map(|_| Body::stream(events.boxed())))
    }

    /// §7.5. A request with any error changes nothing.
    pub fn control(&self, id: &str, request: &Value) -> Result<Response, AltoError> {
        let (add, remove) = (
            read_additions(request)?,
            optional(request, "remove", strings)?,
        );
        let mut streams = lock(&self.open);
        let Some(control) = streams.get_mut(id).filter(|it| !it.active.is_empty()) else {
            return Ok(text(StatusCode::NOT_FOUND, "this stream is closed"));
        };
        let added: BTreeSet<_> = add.iter().map(|it| it.id.clone()).collect();
        let reused: Vec<_> = added.intersection(&control.used).cloned().collect();
        if !reused.is_empty() {
            return Err(AltoError::invalid("add", reused));
        }
        let is_unknown = |id: &&str| !control.used.contains(*id) && !added.contains(*id);
        let unknown: Vec<_> = remove
            .iter()
            .flatten()
            .copied()
            .filter(is_unknown)
            .collect();
        let removes_all = remove.as_ref().is_some_and(Vec::is_empty);
        if !unknown.is_empty() || removes_all && !add.is_empty() {
            return Err(AltoError::invalid("remove", unknown));
        }
        let is_removed = |id: &String| removes_all || remove.iter().flatten().any(|it| it == id);
        let (remove, active): (Vec<_>, Vec<_>) =
            control.active.union(&added).cloned().partition(is_removed);
        let has_room =
            active.len() <= MAX_SUBSTREAMS && control.used.len() + added.len() <= MAX_IDS;
        if !has_room || control.commands.try_send(Command { add, remove }).is_err() {
            return Ok(busy(
                "this stream has too many substreams, or is not being read",
            ));
        }
        control.used.extend(added);
        control.active = active.into_iter().collect();
        let mut response = Response::default();
        *response.status_mut() = StatusCode::NO_CONTENT;
        Ok(response)
    }
}

/// §6.5
fn read_additions(request: &Value) -> Result<Vec<Substream>, AltoError> {
    let read = |(id, addition): (&String, &Value)| {
        if !is_identifier(id) {
            return Err(AltoError::invalid("add", id.as_str()));
        }
        let name = required(addition, "resource-id", Value::as_str)?;
        let resource =
            Resource::named(name).ok_or_else(|| AltoError::invalid("resource-id", name))?;
        let input = match resource.accepts() {
            Some(_) => required(addition, "input", Some)?,
            None => &Value::Null,
        };
        Ok(Substream {
            id: id.clone(),
            resource,
            query: Query::read(resource, input)?,
            is_incremental: optional(addition, "incremental-changes", Value::as_bool)?
                .unwrap_or(true),
            tag: optional(addition, "tag", Value::as_str)?.map(str::to_owned),
            sent: None,
        })
    };
    let additions = optional(request, "add", Value::as_object)?;
    additions.into_iter().flatten().map(read).collect()
}

struct Stream {
    streams: Arc<Streams>,
    id: String,
    publications: watch::Receiver<Option<Arc<Publication>>>,
    commands: mpsc::Receiver<Command>,
    substreams: Vec<Substream>,
    /// The digest of the directory that the client chose its substreams from.
    directory: Option<String>,
    keep_alive: Duration,
    /// While substreams are being brought to one version: the next of them, and the version.
    round: Option<(usize, Arc<Publication>)>,
    ready: VecDeque<Bytes>,
}

impl Stream {
    async fn next(&mut self) -> Option<Bytes> {
        while self.ready.is_empty() && !self.substreams.is_empty() {
            if let Some((at, publication)) = self.round.take() {
                self.catch_up(at, publication).await;
                continue;
            }
            tokio::select! {
                changed = self.publications.changed() => match changed {
                    Ok(()) => self.start_round()?,
                    Err(_) => self.stop_all("this uCDN is no longer configured"),
                },
                command = self.commands.recv() => self.obey(command?),
                () = tokio::time::sleep(self.keep_alive) => return Some(events::KEEP_ALIVE),
            }
        }
        self.ready.pop_front()
    }

    fn start_round(&mut self) -> Option<()> {
        let publication = self.publications.borrow_and_update().clone()?;
        self.keep_alive = publication.keep_alive;
        let directory = &publication.directory.digest;
        if self.directory.get_or_insert_with(|| directory.clone()) == directory {
            self.substreams.sort_by_key(|substream| substream.resource);
            self.round = Some((0, publication));
        } else {
            self.stop_all("the resources' dependencies have changed; read the directory again");
        }
        Some(())
    }

    /// One substream at a time, so that a stream holds one large event at most.
    async fn catch_up(&mut self, at: usize, publication: Arc<Publication>) {
        let is_last = at + 1 == self.substreams.len();
        self.round = (!is_last).then(|| (at + 1, Arc::clone(&publication)));
        let mut substream = self.substreams.remove(at);
        let room = Arc::clone(&self.streams.room);
        let (event, substream) =
            blocking(move || (substream.catch_up(&publication, room), substream)).await;
        self.substreams.insert(at, substream);
        self.ready.extend(event);
    }

    fn obey(&mut self, Command { add, remove }: Command) {
        if !add.is_empty() {
            let started: Vec<_> = add.iter().map(|substream| &substream.id).collect();
            self.ready
                .push_back(events::control(&json!({ "started": started })));
            self.substreams.extend(add);
            self.publications.mark_changed();
        }
        if !remove.is_empty() {
            self.substreams
                .retain(|substream| !remove.contains(&substream.id));
            self.ready
                .push_back(events::control(&json!({ "stopped": remove })));
        }
    }

    fn stop_all(&mut self, why: &str) {
        let stopped: Vec<_> = self.substreams.drain(..).map(|it| it.id).collect();
        let message = json!({ "stopped": stopped, "description": why });
        self.ready.push_back(events::control(&message));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        lock(&self.streams.open).remove(&self.id);
    }
}

impl Substream {
    /// The event that brings the client up to date, if it is not.
    fn catch_up(&mut self, publication: &Publication, room: Arc<Semaphore>) -> Option<Bytes> {
        let new = publication.render(&self.query);
        let old = self.sent.take();
        let is_held = match &old {
            Some(old) => old.digest == new.digest,
            None => self.tag.is_some() && self.tag == new.tag,
        };
        let base = old.and_then(|old| old.document);
        let event = (!is_held).then(|| events::update(&self.id, base.as_deref(), &new));
        // A filtered response is this substream's own. All subscribers share the others.
        let own = self.resource.accepts().map_or(0, |_| new.bytes.len());
        let room = (u32::try_from(own).ok().filter(|_| self.is_incremental))
            .and_then(|bytes| room.try_acquire_many_owned(bytes).ok());
        self.sent = Some(Sent {
            digest: new.digest.clone(),
            document: room.is_some().then_some(new),
            _room: room,
        });
        event
    }
}

#[cfg(test)]
mod tests {
    use redirector_routing::config::Config;

    use super::*;
    use crate::peers::downstream::{hosts, offer::Offer};

    fn publication(footprint: &str) -> Publication {
        let config = Config::example(&format!(
            "surrogate = [{{ name = 'cache', dns-target = '192.0.2.1' }}]
             [[ucdn]]
             name = 'partner'
             hosts = ['v.ucdn.example']
             fallback = '//back.ucdn.example'
             dns-target = 'partner.cdn.example'
             footprints = ['{footprint}', '203.0.113.0/24']"
        ))
        .unwrap();
        let ucdn = &config.ucdns[0];
        let accepted = hosts::accept(&config, ucdn, &hosts::configured(ucdn));
        let offer = Offer::read(&config, ucdn, &accepted.hosts).unwrap();
        Publication::new(offer, Arc::default(), Duration::MAX)
    }

    #[test]
    fn a_filtered_response_that_finds_no_room_is_sent_whole_next_time() {
        let [before, after] = ["192.0.2.0/24", "198.51.100.0/24"].map(publication);
        let addition =
            json!({ "resource-id": "filtered-cdni", "input": { "cdni-capabilities": [] } });
        for (bytes, media_type) in [(MAX_KEPT, "json-patch"), (10, "alto-cdni")] {
            let room = Arc::new(Semaphore::new(bytes));
            let mut substream = read_additions(&json!({ "add": { "s": addition } }))
                .unwrap()
                .remove(0);
            let mut event = |publication| substream.catch_up(publication, Arc::clone(&room));
            assert!(event(&before).is_some() && event(&before).is_none());
            let start = format!("event: application/{media_type}+json,s");
            assert!(
                event(&after).unwrap().starts_with(start.as_bytes()),
                "{media_type}"
            );
            drop(substream);
            assert_eq!(room.available_permits(), bytes);
        }
    }
}
