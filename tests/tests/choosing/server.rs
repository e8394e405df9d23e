//! A web server in a namespace, whose answer a test can change.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use redirector_lab::{Identity, Netns, wait_until};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

/// It stops listening soon after it is dropped.
pub struct Server(Arc<Mutex<State>>);

struct State {
    /// `None` accepts connections and never answers.
    answer: Option<(u16, String)>,
    /// The head of each request; empty for a connection without one.
    requests: Vec<String>,
}

impl Server {
    /// Answers 200 until told otherwise.
    pub fn start(netns: &Netns, address: &str, identity: Option<&Identity>) -> Result<Self> {
        let address: SocketAddr = address.parse()?;
        let listener = netns.enter(|| Ok(TcpListener::bind(address)?))?;
        listener.set_nonblocking(true)?;
        let tls = identity.map(tls_config).transpose()?;
        let state = Arc::new(Mutex::new(State {
            answer: Some((200, String::new())),
            requests: Vec::new(),
        }));
        let weak = Arc::downgrade(&state);
        thread::spawn(move || accept(&listener, tls, &weak));
        Ok(Self(state))
    }

    pub fn answer(&self, status: u16, body: &str) {
        self.0.lock().unwrap().answer = Some((status, body.to_owned()));
    }

    pub fn fall_silent(&self) {
        self.0.lock().unwrap().answer = None;
    }

    pub fn requests(&self) -> Vec<String> {
        self.0.lock().unwrap().requests.clone()
    }

    pub fn wait_for_more_requests(&self, count: usize) -> Result<()> {
        let goal = self.requests().len() + count;
        wait_until("more requests", || self.requests().len() >= goal)
    }
}

fn tls_config(identity: &Identity) -> Result<Arc<ServerConfig>> {
    let certificate = CertificateDer::from_pem_slice(identity.certificate.as_bytes())?;
    let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?;
    #[allow(deprecated, reason = "ring is the provider that the workspace builds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    Ok(Arc::new(builder.with_single_cert(vec![certificate], key)?))
}

fn accept(listener: &TcpListener, tls: Option<Arc<ServerConfig>>, state: &Weak<Mutex<State>>) {
    while let Some(state) = state.upgrade() {
        let Ok((stream, _)) = listener.accept() else {
            drop(state);
            thread::sleep(Duration::from_millis(10));
            continue;
        };
        let tls = tls.clone().map(|tls| ServerConnection::new(tls).unwrap());
        thread::spawn(move || match tls {
            Some(tls) => serve(StreamOwned::new(tls, stream), &state),
            None => serve(stream, &state),
        });
    }
}

/// Failures are the client's to report.
fn serve(mut stream: impl Read + Write, state: &Mutex<State>) {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let answer = {
        let mut state = state.lock().unwrap();
        state.requests.push(head.join("\n").to_lowercase());
        state.answer.clone()
    };
    let _ = match answer {
        Some((status, body)) => {
            let length = body.len();
            let head =
                format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {length}");
            stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
        }
        None => stream.read(&mut [0]).map(drop),
    };
}
