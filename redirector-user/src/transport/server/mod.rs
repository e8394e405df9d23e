//! A bounded HTTP/1.1 and HTTP/2 listener, plain or TLS.
//!
//! One rule covers idle and slow clients alike: a connection that makes no progress for the
//! timeout is closed. Progress is a whole request head, or a piece of a body.

mod body;

mod pool;
pub mod proxy_protocol;
mod upload;

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use http::{Method, StatusCode};
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use rustls::{ServerConfig, pki_types::CertificateDer};
use socket2::Type;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::TlsAcceptor;

use self::{
    body::Watched,
    pool::{Activity, Pool},
};
pub use self::{
    body::{Body, not_allowed, reply, text},
    pool::Condition,
    upload::{Upload, read_body},
};
use super::listen;

/// The most bytes in a request line with its headers.
pub const MAX_HEAD: usize = 32 << 10;
const MAX_STREAMS: u32 = 100;
const BACKLOG: i32 = 4096;

pub type Request = http::Request<Upload>;
pub type Response = http::Response<Body>;

/// Answers requests. The other methods are asked for each new connection, so they follow reloads.
pub trait Handler: Send + Sync + 'static {
    fn handle(
        &self,
        request: Request,
        connection: &Connection,
    ) -> impl Future<Output = Response> + Send;

    /// `None` speaks plain HTTP.
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }

    /// Whether connections from this address start with a PROXY protocol header.
    fn sends_proxy_header(&self, _peer: SocketAddr) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// At this many, the connections that have been quiet longest make room.
    pub connections: usize,
    pub timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 1024,
            timeout: Duration::from_secs(60),
        }
    }
}

/// What a handler knows of the other end.
pub struct Connection {
    /// The sender, or the client that its PROXY protocol header names. IPv4 is never mapped.
    pub peer: SocketAddr,
    pub is_tls: bool,
    /// The client's certificate and then its issuers', if it sent any. The handshake accepted them.
    pub chain: Option<Arc<[CertificateDer<'static>]>>,
    activity: Arc<Activity>,
}

impl Connection {
    /// Marks the client as authenticated: strangers' connections are closed before this one. It is
    /// closed, whatever it is doing, once its latest `condition` fails.
    pub fn favour(&self, condition: Condition) {
        self.activity.favour(condition);
    }

    /// Awaits work of our own, whose time does not count against the client.
    pub async fn excusing<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            let outcome = tokio::time::timeout(pool::SWEEP, &mut work).await;
            self.activity.touch();
            if let Ok(value) = outcome {
                return value;
            }
        }
    }
}

/// Listeners that share one set of limits. They run until the runtime ends.
pub struct Server {
    pool: Arc<Pool>,
    limits: Limits,
    protocols: auto::Builder<TokioExecutor>,
}

impl Server {
    /// Must be called inside the runtime.
    pub fn new(limits: Limits) -> Arc<Self> {
        let mut protocols = auto::Builder::new(TokioExecutor::new());
        protocols
            .http1()
            .max_buf_size(MAX_HEAD)
            .header_read_timeout(None)
            .writev(false);
        protocols
            .http2()
            .max_header_list_size(MAX_HEAD as u32)
            .max_concurrent_streams(MAX_STREAMS);
        Arc::new(Self {
            pool: Pool::start(limits),
            limits,
            protocols,
        })
    }

    /// Binds the addresses, and serves them in the background. Returns them with their real ports.
    pub fn listen(
        self: &Arc<Self>,
        addresses: &[SocketAddr],
        handler: impl Handler,
    ) -> anyhow::Result<Vec<SocketAddr>> {
        let handler = Arc::new(handler);
        let listen = |&address: &SocketAddr| {
            // `[::]` takes IPv4 too, unless an IPv4 address is listed beside it.
            let only_v6 = addresses
                .iter()
                .any(|other| other.is_ipv4() && other.port() == address.port());
            let listener = self.bind(address, only_v6).map_err(explain_bind);
            let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
            let bound = listener.local_addr()?;
            listen::warn_if_unassigned("HTTP", bound);
            tokio::spawn(Arc::clone(self).accept(listener, Arc::clone(&handler)));
            Ok(bound)
        };
        addresses.iter().map(listen).collect()
    }

    /// The number of open connections.
    pub fn connections(&self) -> usize {
        self.pool.len()
    }

    fn bind(&self, address: SocketAddr, only_v6: bool) -> io::Result<TcpListener> {
        let socket = listen::socket(address, Type::STREAM, only_v6)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        // Connections inherit these two. The second ends a stream whose reader has vanished.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_user_timeout(Some(self.limits.timeout))?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    }

    async fn accept<H: Handler>(self: Arc<Self>, listener: TcpListener, handler: Arc<H>) {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let (server, handler) = (Arc::clone(&self), Arc::clone(&handler));
                    self.pool
                        .admit(move |activity| server.open(stream, peer, handler, activity));
                }
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    self.pool.make_room();
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                // The client has left, or memory is short.
                Err(_) => tokio::time::sleep(Duration::from_millis(1)).await,
            }
        }
    }

    async fn open<H: Handler>(
        self: Arc<Self>,
        mut stream: TcpStream,
        mut peer: SocketAddr,
        handler: Arc<H>,
        activity: Arc<Activity>,
    ) -> io::Result<()> {
        if handler.sends_proxy_header(peer) {
            peer = proxy_protocol::read(&mut stream).await?.unwrap_or(peer);
        }
        let mut connection = Connection {
            peer: SocketAddr::new(peer.ip().to_canonical(), peer.port()),
            is_tls: false,
            chain: None,
            activity,
        };
        let Some(tls) = handler.tls() else {
            return self.serve(stream, connection, handler).await;
        };
        // Boxed, so that plain connections do not carry the room for a TLS session.
        Box::pin(async move {
            let stream = TlsAcceptor::from(tls).accept(stream).await?;
            let chain = stream.get_ref().1.peer_certificates();
            connection.chain = chain.map(Into::into);
            connection.is_tls = true;
            self.serve(stream, connection, handler).await
        })
        .await
    }

    async fn serve<H: Handler>(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        connection: Connection,
        handler: Arc<H>,
    ) -> io::Result<()> {
        // One count to raise for each request, and none that other connections share.
        let shared = Arc::new((handler, connection));
        let service = service_fn(move |request| {
            let (shared, request) = (Arc::clone(&shared), Upload::wrap(request));
            async move {
                let (handler, connection) = &*shared;
                connection.activity.touch();
                let (is_head, version) = (request.method() == Method::HEAD, request.version());
                let mut response = match head_size(&request) {
                    ..=MAX_HEAD => handler.handle(request, connection).await,
                    _ => text(
                        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                        "the head is too large",
                    ),
                };
                if is_head {
                    body::leave_out(&mut response, version);
                }
                Ok::<_, Infallible>(response.map(|body| Watched::new(body, &connection.activity)))
            }
        });
        let served = self
            .protocols
            .serve_connection(TokioIo::new(stream), service);
        served.await.map_err(io::Error::other)
    }
}

/// hyper bounds its buffer, but passes a larger head if one read happens to bring all of it.
fn head_size(request: &Request) -> usize {
    let target = request.uri().path_and_query();
    let lines = request.headers().iter();
    let lines = lines.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    target.map_or(0, |target| target.as_str().len()) + lines.sum::<usize>()
}

fn explain_bind(error: io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => "stop the program that has it, or choose another port",
        io::ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE",
        _ => return error.into(),
    };
    anyhow::anyhow!("{error}; {remedy}")
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// Tells the client its address, and favours one that asks for `/favour`.
    struct Mirror {
        proxied: bool,
    }

    impl Handler for Mirror {
        async fn handle(&self, request: Request, connection: &Connection) -> Response {
            if request.uri().path() == "/favour" {
                connection.favour(Arc::new(|| true));
            }
            text(StatusCode::OK, format_args!("<{}>", connection.peer.ip()))
        }

        fn sends_proxy_header(&self, _: SocketAddr) -> bool {
            self.proxied
        }
    }

    fn start(limits: Limits, proxied: bool) -> SocketAddr {
        let any_port = [([127, 0, 0, 1], 0).into()];
        let bound = Server::new(limits).listen(&any_port, Mirror { proxied });
        bound.unwrap()[0]
    }

    /// Sends bytes, and reads to the end of the answer or of the connection.
    async fn exchange(stream: &mut TcpStream, bytes: &str) -> String {
        let _ = stream.write_all(bytes.as_bytes()).await;
        let mut answer = Vec::new();
        while !answer.ends_with(b">\n") && stream.read_buf(&mut answer).await.unwrap_or(0) > 0 {}
        String::from_utf8(answer).unwrap()
    }

    const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";

    #[tokio::test]
    async fn idle_connections_make_room_and_favoured_ones_stay() {
        let limits = Limits {
            connections: 8,
            timeout: Duration::from_secs(3600),
        };
        let address = start(limits, false);
        let mut favoured = TcpStream::connect(address).await.unwrap();
        exchange(&mut favoured, &GET.replacen('/', "/favour", 1)).await;
        let mut idle = Vec::new();
        for _ in 0..40 {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        let mut late = TcpStream::connect(address).await.unwrap();
        assert!(exchange(&mut late, GET).await.contains("200 OK"));
        assert!(exchange(&mut favoured, GET).await.contains("200 OK"));
        assert_eq!(exchange(&mut idle[0], "").await, "");
    }

    #[tokio::test]
    async fn a_head_that_trickles_is_cut_off() {
        let limits = Limits {
            connections: 8,
            timeout: Duration::from_millis(200),
        };
        let mut stream = TcpStream::connect(start(limits, false)).await.unwrap();
        stream.write_all(b"GET /").await.unwrap();
        for _ in 0..1000 {
            if stream.write_all(b"a").await.is_err() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        panic!("the connection is still open");
    }

    #[tokio::test]
    async fn the_proxy_header_is_required_where_expected_and_refused_elsewhere() {
        let request = format!("PROXY TCP4 198.18.0.1 192.0.2.1 1 2\r\n{GET}");
        for (proxied, request, served) in [
            (true, request.as_str(), true),
            (true, GET, false),
            (false, request.as_str(), false),
        ] {
            let address = start(Limits::default(), proxied);
            let answer = exchange(&mut TcpStream::connect(address).await.unwrap(), request).await;
            assert_eq!(answer.contains("<198.18.0.1>"), served, "{answer}");
            assert_eq!(answer.contains("200 OK"), served, "{answer}");
        }
    }
}
