//! A dCDN's HTTPS server, which does whatever a test tells it to.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Instant,
};

use anyhow::{Context, Result};
use redirector_lab::{Identity, PATIENCE, free_port, wait_for};
use rustls::{
    ServerConfig, ServerConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use serde_json::Value;

type Handler = Arc<dyn Fn(Call) -> Result<()> + Send + Sync>;

pub struct Peer {
    address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    tls: Mutex<Arc<ServerConfig>>,
    handlers: Mutex<HashMap<String, Handler>>,
    requests: Mutex<Vec<Request>>,
    stopped: AtomicBool,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// Without the query.
    pub path: String,
    pub body: Value,
    pub time: Instant,
    headers: HashMap<String, String>,
}

/// A request that waits for its response. Dropping it cuts the connection.
pub struct Call {
    pub request: Request,
    socket: StreamOwned<ServerConnection, TcpStream>,
}

/// The calls to one path, for a test to answer itself.
pub struct Calls(mpsc::Receiver<Call>);

impl Peer {
    pub fn start(identity: &Identity) -> Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", free_port()?))?;
        let peer = Self {
            address: listener.local_addr()?,
            shared: Arc::new(Shared {
                tls: Mutex::new(tls(identity)?),
                handlers: Mutex::default(),
                requests: Mutex::default(),
                stopped: AtomicBool::new(false),
            }),
        };
        let shared = Arc::clone(&peer.shared);
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                if shared.stopped.load(Ordering::Relaxed) {
                    return;
                }
                let shared = Arc::clone(&shared);
                thread::spawn(move || drop(shared.serve(socket)));
            }
        });
        Ok(peer)
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.address)
    }

    pub fn present(&self, identity: &Identity) -> Result<()> {
        *self.shared.tls.lock().unwrap() = tls(identity)?;
        Ok(())
    }

    pub fn on(&self, path: &str, handler: impl Fn(Call) -> Result<()> + Send + Sync + 'static) {
        let mut handlers = self.shared.handlers.lock().unwrap();
        handlers.insert(path.to_owned(), Arc::new(handler));
    }

    /// Serves a document, with an ETag that it honours.
    pub fn serve(&self, path: &str, body: impl ToString) {
        let (body, etag) = (body.to_string(), format!("\"{}\"", fastrand::u64(..)));
        self.on(path, move |call| {
            match call.request.header("if-none-match") == Some(&etag) {
                true => call.reply(304, &[], ""),
                false => call.reply(200, &[("etag", &etag)], &body),
            }
        });
    }

    pub fn calls(&self, path: &str) -> Calls {
        let (sender, receiver) = mpsc::channel();
        self.on(path, move |call| Ok(sender.send(call)?));
        Calls(receiver)
    }

    pub fn requests(&self, path: &str) -> Vec<Request> {
        let mut requests = self.shared.requests.lock().unwrap().clone();
        requests.retain(|request| request.path == path);
        requests
    }

    /// Waits for `count` more requests, and returns them.
    pub fn next_requests(&self, path: &str, count: usize) -> Result<Vec<Request>> {
        let before = self.requests(path).len();
        wait_for(&format!("{count} requests for {path}"), || {
            let requests = self.requests(path);
            let new = requests.get(before..before + count);
            Ok(new.context("too few")?.to_vec())
        })
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn serve(&self, socket: TcpStream) -> Result<()> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let connection = ServerConnection::new(self.tls.lock().unwrap().clone())?;
        let mut socket = StreamOwned::new(connection, socket);
        let request = Request::read(&mut BufReader::new(&mut socket))?;
        let handler = self.handlers.lock().unwrap().get(&request.path).cloned();
        self.requests.lock().unwrap().push(request.clone());
        let call = Call { request, socket };
        match handler {
            Some(handler) => handler(call),
            None => call.reply(404, &[], ""),
        }
    }
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    fn read(reader: &mut impl BufRead) -> Result<Self> {
        let mut lines = reader.by_ref().lines().map_while(Result::ok);
        let first = lines.next().context("no request")?;
        let header = |line: String| {
            let (name, value) = line.split_once(": ")?;
            Some((name.to_lowercase(), value.to_owned()))
        };
        let headers: HashMap<_, _> = lines.map_while(header).collect();
        let length = headers.get("content-length").map_or(Ok(0), |n| n.parse())?;
        let mut body = vec![0; length];
        reader.read_exact(&mut body)?;
        let mut words = first.split([' ', '?']).map(str::to_owned);
        Ok(Self {
            method: words.next().context("no method")?,
            path: words.next().context("no path")?,
            body: serde_json::from_slice(&body).unwrap_or_default(),
            time: Instant::now(),
            headers,
        })
    }
}

impl Call {
    pub fn reply(
        mut self,
        status: u16,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Result<()> {
        let length = body.as_ref().len().to_string();
        self.head(status, &[headers, &[("content-length", &length)]].concat())?;
        self.write(body)
    }

    pub fn head(&mut self, status: u16, headers: &[(&str, &str)]) -> Result<()> {
        let mut head = format!("HTTP/1.1 {status} \r\nconnection: close\r\n");
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
        }
        self.write(head + "\r\n")
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.socket.write_all(bytes.as_ref())?;
        Ok(self.socket.flush()?)
    }

    /// Sends an event, with its data over many lines.
    pub fn event(&mut self, name: &str, data: &Value) -> Result<()> {
        let data = format!("{data:#}").replace('\n', "\r\ndata: ");
        self.write(format!("event: {name}\r\ndata: {data}\r\n\r\n"))
    }

    /// Says nothing until the router hangs up.
    pub fn wait_for_hangup(mut self) -> Result<()> {
        match self.socket.read(&mut [0]) {
            Err(cause) if cause.kind() == std::io::ErrorKind::WouldBlock => Err(cause.into()),
            _ => Ok(()),
        }
    }
}

impl Calls {
    pub fn next(&self) -> Result<Call> {
        self.0.recv_timeout(PATIENCE).context("no call came")
    }

    /// The next call, answered with the head of an event stream.
    pub fn next_stream(&self) -> Result<Call> {
        let mut call = self.next()?;
        call.head(200, &[("content-type", "text/event-stream")])?;
        Ok(call)
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
fn tls(identity: &Identity) -> Result<Arc<ServerConfig>> {
    let certificate = CertificateDer::from_pem_slice(identity.certificate.as_bytes())?;
    let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?;
    let builder = ServerConfig::builder().with_no_client_auth();
    Ok(Arc::new(builder.with_single_cert(vec![certificate], key)?))
}
