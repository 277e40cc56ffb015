//! A small name server on loopback, whose SRV answers a test can change.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

const A: u16 = 1;
const SRV: u16 = 33;
const TTL_SECONDS: u32 = 1;
/// `all.test` and `log_server.test` have the address of every service.
const NAMES_OF_ALL: [&[u8]; 2] = [b"\x03all\x04test\0", b"\x0alog_server\x04test\0"];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Service {
    pub socket: SocketAddr,
    pub priority: u16,
    pub weight: u16,
}

#[derive(Default)]
struct Zone {
    /// `None` makes every query fail.
    services: Option<Vec<Service>>,
}

pub(crate) struct DnsServer {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
}

impl DnsServer {
    pub(crate) fn start() -> Self {
        Self::at(([127, 0, 0, 1], 0).into())
    }

    pub(crate) fn at(address: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        let server = Self { address: socket.local_addr().unwrap(), zone: Arc::default() };
        let zone = Arc::clone(&server.zone);
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Ok((len, client)) = socket.recv_from(&mut query) {
                socket.send_to(&zone.lock().unwrap().answer(&query[..len]), client).unwrap();
            }
        });
        server
    }

    pub(crate) fn set(&self, services: Option<&[Service]>) {
        self.zone.lock().unwrap().services = services.map(<[Service]>::to_vec);
    }
}

/// Encodes a host name that spells the address, such as `127-0-0-1.test`. The name for `0.0.0.0` is
/// `.`.
fn host_name(socket: SocketAddr) -> Vec<u8> {
    if socket.ip().is_unspecified() {
        return vec![0];
    }
    let label = socket.ip().to_string().replace('.', "-");
    [&[label.len() as u8], label.as_bytes(), b"\x04test\0"].concat()
}

impl Zone {
    fn answer(&self, query: &[u8]) -> Vec<u8> {
        let name_end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap() + 1;
        let (name, kind) =
            (&query[12..name_end], u16::from_be_bytes([query[name_end], query[name_end + 1]]));
        let data = |service: &Service| match (kind, service.socket.ip()) {
            (SRV, _) => {
                let numbers = [service.priority, service.weight, service.socket.port()];
                Some([numbers.map(u16::to_be_bytes).concat(), host_name(service.socket)].concat())
            }
            (A, IpAddr::V4(ip))
                if name == host_name(service.socket) || NAMES_OF_ALL.contains(&name) =>
            {
                Some(ip.octets().into())
            }
            _ => None,
        };
        let records: Vec<Vec<u8>> = self.services.iter().flatten().filter_map(data).collect();
        let code = if self.services.is_some() { 0 } else { 2 };
        let mut answer = [
            &query[..2],
            &[0x85, 0x80 | code, 0, 1, 0, records.len() as u8, 0, 0, 0, 0],
            &query[12..name_end + 4],
        ]
        .concat();
        for data in records {
            // The record's name is a compression pointer to the name in the question.
            let fields: [&[u8]; 6] = [
                &[0xc0, 12],
                &kind.to_be_bytes(),
                &[0, 1],
                &TTL_SECONDS.to_be_bytes(),
                &(data.len() as u16).to_be_bytes(),
                &data,
            ];
            answer.extend(fields.concat());
        }
        answer
    }
}
