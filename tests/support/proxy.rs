//! A proxy for batches that misbehaves on demand.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// What the proxy does with a batch. Probes are always forwarded.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Behaviour {
    Pass,
    /// Reads the batch, and never answers.
    Silent,
    /// Forwards the batch, and closes the connection without relaying the answer.
    LoseAcknowledgement,
    /// Answers with this status line and these headers.
    Answer(&'static str),
}

pub(crate) struct Proxy {
    pub address: SocketAddr,
    arrivals: Arc<Mutex<Vec<Instant>>>,
}

impl Proxy {
    /// Starts a proxy. `decide` is called with the number of each batch, counted from 0.
    pub(crate) fn start(upstream: SocketAddr, decide: fn(usize) -> Behaviour) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), arrivals: Arc::default() };
        let arrivals = Arc::clone(&proxy.arrivals);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let arrivals = Arc::clone(&arrivals);
                std::thread::spawn(move || serve(client, upstream, decide, &arrivals));
            }
        });
        proxy
    }

    /// Returns the time at which each batch reached the proxy.
    pub(crate) fn arrivals(&self) -> Vec<Instant> {
        self.arrivals.lock().unwrap().clone()
    }
}

/// Reads an HTTP message, and returns it with the length of its body.
pub(super) fn read_message(reader: &mut impl BufRead) -> io::Result<(Vec<u8>, usize)> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let len = head
        .lines()
        .find_map(|line| line.to_ascii_lowercase().strip_prefix("content-length: ")?.parse().ok())
        .unwrap_or(0);
    let mut message = head.into_bytes();
    reader.take(len as u64).read_to_end(&mut message)?;
    Ok((message, len))
}

fn serve(
    mut client: TcpStream,
    upstream: SocketAddr,
    decide: fn(usize) -> Behaviour,
    arrivals: &Mutex<Vec<Instant>>,
) -> io::Result<()> {
    let mut requests = BufReader::new(client.try_clone()?);
    loop {
        let (request, body_len) = read_message(&mut requests)?;
        let behaviour = if body_len == 0 {
            Behaviour::Pass
        } else {
            let mut arrivals = arrivals.lock().unwrap();
            arrivals.push(Instant::now());
            decide(arrivals.len() - 1)
        };
        let pass_on = || {
            let mut server = TcpStream::connect(upstream)?;
            server.write_all(&request)?;
            read_message(&mut BufReader::new(server)).map(|(response, _)| response)
        };
        match behaviour {
            Behaviour::Pass => client.write_all(&pass_on()?)?,
            Behaviour::Silent => {}
            Behaviour::LoseAcknowledgement => return pass_on().map(drop),
            Behaviour::Answer(head) => {
                write!(client, "HTTP/1.1 {head}\r\ncontent-length: 3\r\n\r\nno\n")?
            }
        }
    }
}
