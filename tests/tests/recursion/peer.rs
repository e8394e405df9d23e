//! A dCDN that says what a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::Result;
use redirector_lab::Netns;
use serde_json::{Value, json};

/// A request that the peer got.
#[derive(Clone, Debug)]
pub struct Asked {
    pub head: String,
    pub body: Value,
}

/// A whole HTTP response.
#[derive(Clone)]
pub struct Said {
    status: u16,
    headers: String,
    body: String,
}

type Script = Arc<dyn Fn(&Asked) -> Said + Send + Sync>;

pub struct Peer {
    pub address: SocketAddr,
    asked: Arc<Mutex<Vec<Asked>>>,
    script: Arc<Mutex<Script>>,
}

impl Peer {
    pub fn saying(said: Said) -> Result<Self> {
        Self::start(None, move |_| said.clone())
    }

    /// On the loopback interface of a namespace, or of the machine.
    pub fn start(
        netns: Option<&Netns>,
        script: impl Fn(&Asked) -> Said + Send + Sync + 'static,
    ) -> Result<Self> {
        let bind = || Ok(TcpListener::bind("127.0.0.1:0")?);
        let listener = netns.map_or_else(bind, |netns| netns.enter(bind))?;
        let peer = Self {
            address: listener.local_addr()?,
            asked: Arc::default(),
            script: Arc::new(Mutex::new(Arc::new(script))),
        };
        let (asked, script) = (Arc::clone(&peer.asked), Arc::clone(&peer.script));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (asked, script) = (Arc::clone(&asked), Arc::clone(&script));
                thread::spawn(move || converse(stream, &asked, &script));
            }
        });
        Ok(peer)
    }

    pub fn url(&self) -> String {
        format!("http://{}/ri", self.address)
    }

    pub fn say(&self, said: Said) {
        *self.script.lock().unwrap() = Arc::new(move |_| said.clone());
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.asked.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.asked.lock().unwrap().len()
    }
}

fn converse(stream: TcpStream, log: &Mutex<Vec<Asked>>, script: &Mutex<Script>) -> Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            anyhow::ensure!(stream.read_line(&mut head)? > 0, "the connection is closed");
        }
        let mut body = vec![0; header(&head, "content-length").map_or(Ok(0), str::parse)?];
        stream.read_exact(&mut body)?;
        let body = serde_json::from_slice(&body).unwrap_or_default();
        let asked = Asked { head, body };
        log.lock().unwrap().push(asked.clone());
        let script = Arc::clone(&script.lock().unwrap());
        let Said {
            status,
            headers,
            body,
        } = script(&asked);
        let length = body.len();
        let response =
            format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {length}\r\n\r\n{body}");
        stream.get_mut().write_all(response.as_bytes())?;
    }
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    headers.find_map(|(key, value)| key.eq_ignore_ascii_case(name).then_some(value))
}

impl Said {
    pub fn new(body: impl ToString) -> Self {
        Self {
            status: 200,
            headers: "Content-Type: application/cdni; ptype=redirection-response\r\n".into(),
            body: body.to_string(),
        }
    }

    /// A CNAME for the usual host, which may be reused in `scope` for `seconds`.
    pub fn cname(target: &str, scope: &[&str], seconds: u32) -> Self {
        let dns = json!({ "rcode": 0, "name": crate::support::HOST, "cname": [target], "ttl": 20 });
        Self::new(json!({ "dns": dns, "scope": { "iprange": scope } })).max_age(seconds)
    }

    pub fn status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    pub fn header(mut self, line: &str) -> Self {
        self.headers += &format!("{line}\r\n");
        self
    }

    pub fn max_age(self, seconds: u32) -> Self {
        self.header(&format!("Cache-Control: public, max-age={seconds}"))
    }
}
