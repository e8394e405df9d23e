//! Frame Streams, which carry dnstap to a file or a Unix socket.
//!
//! A frame is a 32-bit length and that many bytes. A length of 0 announces a control frame.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    os::unix::{
        fs::{FileExt, MetadataExt, OpenOptionsExt},
        net::UnixStream,
    },
    path::{Path, PathBuf},
    time::Duration,
};

use redirector_routing::config::dns::QueryLog;

const CONTENT_TYPE: &[u8] = b"protobuf:dnstap.Dnstap";
const ACCEPT: u32 = 1;
const START: u32 = 2;
const STOP: u32 = 3;
const READY: u32 = 4;
const FINISH: u32 = 5;
const FIELD_CONTENT_TYPE: u32 = 1;
const MAX_CONTROL: u32 = 512;
const SOCKET_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Sink {
    File(PathBuf),
    Socket(PathBuf),
}

pub enum Stream {
    /// `end` is where the last whole data frame ends.
    File {
        file: File,
        end: u64,
    },
    Socket(UnixStream),
}

impl Sink {
    pub fn configured(log: &QueryLog) -> Option<Self> {
        log.dnstap_file
            .clone()
            .map(Self::File)
            .or_else(|| log.dnstap_socket.clone().map(Self::Socket))
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::File(path) | Self::Socket(path) => path,
        }
    }

    pub fn open(&self) -> io::Result<Stream> {
        match self {
            Self::File(path) => continue_file(path),
            Self::Socket(path) => {
                let mut socket = UnixStream::connect(path)?;
                socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
                socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
                socket.write_all(&control(READY))?;
                expect(&mut socket, ACCEPT)?;
                socket.write_all(&control(START))?;
                Ok(Stream::Socket(socket))
            }
        }
    }
}

/// Readers stop at the first STOP frame, so an earlier run's stream is continued, not followed.
fn continue_file(path: &Path) -> io::Result<Stream> {
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o640)
        .open(path)?;
    let (metadata, start) = (file.metadata()?, control(START));
    let mut reader = BufReader::new(&file);
    let mut head = Vec::new();
    if metadata.is_file() {
        reader
            .by_ref()
            .take(start.len() as u64)
            .read_to_end(&mut head)?;
    }
    if !metadata.is_file() || !start.starts_with(&head) {
        return Err(io::Error::other("it is not a dnstap file"));
    }
    let mut end = start.len() as u64;
    while let Ok(length @ 1..) = read_u32(&mut reader)
        && end + 4 + u64::from(length) <= metadata.len()
    {
        reader.seek_relative(length.into())?;
        end += 4 + u64::from(length);
    }
    file.write_all_at(&start, 0)?;
    file.set_len(end)?;
    Ok(Stream::File { file, end })
}

impl Stream {
    /// Writes data frames. A file takes all or none, and is opened afresh once it has been rotated.
    pub fn write(&mut self, sink: &Sink, frames: &[u8]) -> io::Result<()> {
        if let Self::File { file, end } = self {
            let ours = file.metadata()?;
            let is_ours =
                |named: fs::Metadata| (named.dev(), named.ino()) == (ours.dev(), ours.ino());
            if ours.len() < *end {
                *self = sink.open()?;
            } else if !fs::metadata(sink.path()).is_ok_and(is_ours) {
                let _ = std::mem::replace(self, sink.open()?).finish();
            }
        }
        match self {
            Self::File { file, end } => {
                file.write_all_at(frames, *end)
                    .inspect_err(|_| drop(file.set_len(*end)))?;
                *end += frames.len() as u64;
                Ok(())
            }
            Self::Socket(socket) => socket.write_all(frames),
        }
    }

    /// A socket may have taken part of a frame.
    pub fn survives_errors(&self) -> bool {
        matches!(self, Self::File { .. })
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::File { file, end } => file.write_all_at(&control(STOP), end),
            Self::Socket(mut socket) => {
                socket.write_all(&control(STOP))?;
                expect(&mut socket, FINISH)
            }
        }
    }
}

/// Appends a data frame.
pub fn data(payload: &[u8], out: &mut Vec<u8>) {
    out.extend((payload.len() as u32).to_be_bytes());
    out.extend_from_slice(payload);
}

fn control(kind: u32) -> Vec<u8> {
    let mut body = kind.to_be_bytes().to_vec();
    if kind != STOP {
        body.extend(FIELD_CONTENT_TYPE.to_be_bytes());
        data(CONTENT_TYPE, &mut body);
    }
    let mut frame = vec![0; 4];
    data(&body, &mut frame);
    frame
}

fn expect(socket: &mut UnixStream, kind: u32) -> io::Result<()> {
    let (escape, length) = (read_u32(socket)?, read_u32(socket)?);
    if escape != 0 || !(4..=MAX_CONTROL).contains(&length) || read_u32(socket)? != kind {
        return Err(io::Error::other("the reader does not speak Frame Streams"));
    }
    socket.read_exact(&mut vec![0; length as usize - 4])
}

fn read_u32(reader: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    reader.read_exact(&mut bytes)?;
    Ok(u32::from_be_bytes(bytes))
}
