//! An HTTP proxy that resolves every name to one loopback address.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub(crate) struct ForwardProxy {
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<String>>>,
}

impl ForwardProxy {
    /// The password, which no message may show.
    pub(crate) const SECRET: &str = "hunter2";

    pub(crate) fn start(upstream: IpAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), requests: Arc::default() };
        let requests = Arc::clone(&proxy.requests);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let requests = Arc::clone(&requests);
                std::thread::spawn(move || serve(client, upstream, &requests));
            }
        });
        proxy
    }

    /// Returns the proxy's URL, with the user and password that it requires.
    pub(crate) fn url(&self) -> String {
        format!("http://ann:{}%40@{}", Self::SECRET, self.address)
    }

    /// Returns the first line of each request since the last call.
    pub(crate) fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

/// Serves one request, or one tunnel.
fn serve(mut client: TcpStream, upstream: IpAddr, requests: &Mutex<Vec<String>>) -> io::Result<()> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let lines = (&mut from_client).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let Some((first, headers)) = head.split_first() else { return Ok(()) };
    requests.lock().unwrap().push(first.clone());
    let refuse = |mut client: TcpStream, status| {
        write!(client, "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
    };
    let login = STANDARD.encode(format!("ann:{}@", ForwardProxy::SECRET));
    if !headers.iter().any(|header| header.ends_with(&format!("uthorization: Basic {login}"))) {
        return refuse(client, "407 Proxy Authentication Required");
    }

    let [method, target, _] = first.split(' ').collect::<Vec<_>>()[..] else { panic!("{first}") };
    let target = target.trim_start_matches("http://");
    let (authority, path) = target.split_once('/').unwrap_or((target, ""));
    let port: u16 = authority.rsplit(':').next().unwrap().parse().unwrap();
    let Ok(mut server) = TcpStream::connect((upstream, port)) else {
        return refuse(client, "502 Bad Gateway");
    };
    let mut from_server = BufReader::new(server.try_clone()?);
    if method != "CONNECT" {
        write!(server, "{method} /{path} HTTP/1.1\r\n{}\r\n\r\n", headers.join("\r\n"))?;
    }
    std::thread::spawn(move || {
        _ = io::copy(&mut from_client, &mut server);
        server.shutdown(Shutdown::Both)
    });
    if method == "CONNECT" {
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    } else {
        let mut status = String::new();
        from_server.read_line(&mut status)?;
        write!(client, "{status}connection: close\r\n")?;
    }
    io::copy(&mut from_server, &mut client)?;
    client.shutdown(Shutdown::Both)
}
