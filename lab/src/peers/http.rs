//! An HTTP or HTTPS server that does whatever a test tells it to.
//!
//! A path can have a handler, which gets the connection and may break any rule. All other paths
//! get the script's [`Reply`], on a connection that stays open; at first that is 404.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, Weak, mpsc};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;
use socket2::SockRef;

use crate::netns::Netns;
use crate::tls::Identity;
use crate::wait::{PATIENCE, wait_for, wait_until};

type Handler = Arc<dyn Fn(Call) -> Result<()> + Send + Sync>;
type Script = Arc<dyn Fn(&Request) -> Reply + Send + Sync>;

trait Socket: Read + Write + Send {}
impl<T: Read + Write + Send> Socket for T {}

/// It stops listening when it is dropped.
pub struct Server {
    pub address: SocketAddr,
    listener: TcpListener,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    tls: Option<Arc<ServerConfig>>,
    handlers: HashMap<String, Handler>,
    script: Option<Script>,
    requests: Vec<Request>,
    connections: usize,
}

#[derive(Clone, Debug)]
pub struct Request {
    /// The request line and the headers, as they came.
    pub head: String,
    pub method: String,
    /// Without the query.
    pub path: String,
    /// Null unless it is JSON.
    pub body: Value,
    pub client: SocketAddr,
    pub time: Instant,
}

/// A whole response.
#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: String,
    body: String,
}

/// A request that waits for its response. Dropping it cuts the connection.
pub struct Call {
    pub request: Request,
    socket: Box<dyn Socket>,
}

/// The calls to one path, for a test to answer itself.
pub struct Calls(mpsc::Receiver<Call>);

impl Server {
    /// Listens in a namespace, or else on the machine's loopback interface.
    pub fn start(netns: Option<&Netns>, address: impl ToSocketAddrs) -> Result<Self> {
        let address = address.to_socket_addrs()?.next().context("no address")?;
        let bind = || Ok(TcpListener::bind(address)?);
        let listener = netns.map_or_else(bind, |netns| netns.enter(bind))?;
        let server = Self {
            address: listener.local_addr()?,
            listener: listener.try_clone()?,
            state: Arc::default(),
        };
        let state = Arc::downgrade(&server.state);
        thread::spawn(move || {
            while let Ok((socket, client)) = listener.accept() {
                let state = state.clone();
                // Failures are the client's to report.
                thread::spawn(move || drop(converse(socket, client, &state)));
            }
        });
        Ok(server)
    }

    /// Speaks TLS from the next connection on.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    pub fn present(&self, identity: &Identity) -> Result<()> {
        let certificate = CertificateDer::from_pem_slice(identity.certificate.as_bytes())?;
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?;
        let builder = ServerConfig::builder().with_no_client_auth();
        self.state().tls = Some(Arc::new(builder.with_single_cert(vec![certificate], key)?));
        Ok(())
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = self.state().tls.as_ref().map_or("http", |_| "https");
        format!("{scheme}://{}{path}", self.address)
    }

    pub fn script(&self, script: impl Fn(&Request) -> Reply + Send + Sync + 'static) {
        self.state().script = Some(Arc::new(script));
    }

    pub fn say(&self, reply: Reply) {
        self.script(move |_| reply.clone());
    }

    pub fn on(&self, path: &str, handler: impl Fn(Call) -> Result<()> + Send + Sync + 'static) {
        self.state().handlers.insert(path.into(), Arc::new(handler));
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
        self.on(path, move |call| {
            sender.send(call).ok().context("nobody waits")
        });
        Calls(receiver)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state().requests.clone()
    }

    pub fn requests_to(&self, path: &str) -> Vec<Request> {
        let requests = self.requests().into_iter();
        requests.filter(|request| request.path == path).collect()
    }

    /// Waits for `count` more requests, and returns them.
    pub fn next_requests(&self, path: &str, count: usize) -> Result<Vec<Request>> {
        let before = self.requests_to(path).len();
        wait_for(&format!("{count} requests for {path}"), || {
            let requests = self.requests_to(path);
            let new = requests.get(before..before + count);
            Ok(new.context("too few")?.to_vec())
        })
    }

    /// Those without a request count too.
    pub fn connections(&self) -> usize {
        self.state().connections
    }

    pub fn wait_for_more_connections(&self, count: usize) -> Result<()> {
        let goal = self.connections() + count;
        wait_until("more connections", || self.connections() >= goal)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This also makes the waiting `accept` fail.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn converse(socket: TcpStream, client: SocketAddr, state: &Weak<Mutex<State>>) -> Result<()> {
    let state = || state.upgrade().context("the server has stopped");
    state()?.lock().unwrap().connections += 1;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let tls = state()?.lock().unwrap().tls.clone();
    let mut socket: Box<dyn Socket> = match tls {
        Some(tls) => Box::new(StreamOwned::new(ServerConnection::new(tls)?, socket)),
        None => Box::new(socket),
    };
    loop {
        let request = Request::read(&mut BufReader::new(&mut socket), client)?;
        let (handler, script) = {
            let state = state()?;
            let mut state = state.lock().unwrap();
            state.requests.push(request.clone());
            (
                state.handlers.get(&request.path).cloned(),
                state.script.clone(),
            )
        };
        let reply = match (handler, script) {
            (Some(handler), _) => return handler(Call { request, socket }),
            (_, Some(script)) => script(&request),
            _ => return Call { request, socket }.reply(404, &[], ""),
        };
        let (head, body) = (head(reply.status, &reply.headers), reply.body);
        let length = body.len();
        socket.write_all(format!("{head}content-length: {length}\r\n\r\n{body}").as_bytes())?;
        socket.flush()?;
    }
}

fn head(status: u16, headers: &str) -> String {
    format!("HTTP/1.1 {status} \r\n{headers}")
}

/// A header's value in the head of a request or a response.
pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut headers = head.lines().filter_map(|line| line.split_once(": "));
    headers.find_map(|(key, value)| key.eq_ignore_ascii_case(name).then_some(value))
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        header(&self.head, name)
    }

    fn read(reader: &mut impl BufRead, client: SocketAddr) -> Result<Self> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(reader.read_line(&mut head)? > 0, "the connection is closed");
        }
        let mut body = vec![0; header(&head, "content-length").map_or(Ok(0), str::parse)?];
        reader.read_exact(&mut body)?;
        let mut words = head.split([' ', '?']).map(str::to_owned);
        Ok(Self {
            method: words.next().context("no method")?,
            path: words.next().context("no path")?,
            body: serde_json::from_slice(&body).unwrap_or_default(),
            time: Instant::now(),
            client,
            head,
        })
    }
}

impl Reply {
    pub fn new(body: impl ToString) -> Self {
        Self {
            status: 200,
            headers: String::new(),
            body: body.to_string(),
        }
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
        let mut head = head(status, "connection: close\r\n");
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

    /// Says nothing until the client hangs up.
    pub fn wait_for_hangup(mut self) -> Result<()> {
        match self.socket.read(&mut [0]) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => Err(cause.into()),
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
