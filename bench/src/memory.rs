//! A node's peak resident memory under clients that stall, and under large regexes.
//!
//! Each load gets a new server. Its clients stay connected until the server has come to rest.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;

use crate::process::{built_binary, join_thread, wait_until};
use crate::server::Server;

const CLIENTS: usize = 20;
const SHORT_LINES: usize = 10_000_000 / 13;
const PUSHES: usize = 40;
const PUSH_BYTES: usize = 15 << 20;
const LINE_SENDERS: usize = 300;
const LONG_LINE_BYTES: usize = 1_000_000;
/// The time limit of each read and write, whatever the server does.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(60);
/// A server that uses under a twentieth of a core for this long is at rest.
const REST: Duration = Duration::from_secs(2);

/// Puts a load on the server, and returns the connections that keep it up.
type Load = fn(&Server) -> anyhow::Result<Vec<TcpStream>>;

const LOADS: [(&str, Load); 9] = [
    ("Idle", |_| Ok(Vec::new())),
    ("A: 20 tails that do not read, and 10 MB of 13-byte lines", stalled_tails),
    ("B: 40 unfinished pushes of 15 MiB", unfinished_pushes),
    (r"C: one query with 20 `--not` regexes `\w{300}`", |server| exclude(server, |_| 300)),
    ("A, B and C at once", all_at_once),
    (r"One query with the `--not` regexes `\w{281}` to `\w{300}`", |server| {
        exclude(server, |number| 300 - number)
    }),
    (r"20 tails with the regex `\w{300}`", regex_tails),
    ("20 exact readers that do not read, and the same lines", stalled_readers),
    ("300 plain connections, each with 1 MB and no newline", unfinished_lines),
];

pub(crate) fn run(oklog: Option<&Path>, flags: &[String], scratch: &Path) -> anyhow::Result<()> {
    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
    println!("| Load | Peak memory |\n|---|---|");
    for (name, load) in LOADS {
        let folder = tempfile::tempdir_in(scratch)?;
        let command = oklog.map_or_else(|| built_binary("oklog"), |path| Ok(Command::new(path)))?;
        let server = Server::start_program(command, "ingeststore", folder.path(), &flags)?;
        let _connections = load(&server)?;
        wait_until("the server is at rest", || {
            let before = server.process.cpu()?;
            std::thread::sleep(REST);
            Ok(server.process.cpu()? - before < REST / 20)
        })?;
        println!("| {name} | {:.0} MiB |", server.process.peak_mebibytes()?);
    }
    Ok(())
}

fn connect(address: &str) -> anyhow::Result<TcpStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(SOCKET_TIMEOUT))?;
    socket.set_write_timeout(Some(SOCKET_TIMEOUT))?;
    Ok(socket)
}

/// Requests `target`, and reads only the answer's status, which must be one of `expected`.
fn ask(server: &Server, target: &str, expected: &[&str]) -> anyhow::Result<TcpStream> {
    let (mut socket, mut start) = (connect(&server.api)?, [0; 12]);
    write!(socket, "GET {target} HTTP/1.1\r\nhost: localhost\r\n\r\n")?;
    socket.read_exact(&mut start)?;
    let start = String::from_utf8_lossy(&start);
    ensure!(expected.iter().any(|status| start.ends_with(status)), "{target} got {start}");
    Ok(socket)
}

/// Opens `target` for each client, and then sends the short lines.
fn follow_without_reading(server: &Server, target: &str) -> anyhow::Result<Vec<TcpStream>> {
    let clients = (0..CLIENTS).map(|_| ask(server, target, &["200"])).collect::<Result<_, _>>()?;
    let lines: String = (0..SHORT_LINES).map(|number| format!("line {number:07}\n")).collect();
    let mut sender = connect(&server.fast)?;
    sender.write_all(lines.as_bytes())?;
    sender.shutdown(Shutdown::Write)?;
    sender.read_to_end(&mut Vec::new())?;
    let taken = server.metric("oklog_ingest_writer_records_written_total")?;
    ensure!(taken == SHORT_LINES as u64, "the server took {taken} of {SHORT_LINES} lines");
    Ok(clients)
}

fn stalled_tails(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    follow_without_reading(server, "/v1/tail")
}

fn stalled_readers(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    follow_without_reading(server, "/v1/read")
}

fn regex_tails(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    follow_without_reading(server, "/v1/tail?regex&q=%5Cw%7B300%7D")
}

/// Sends one query with many `not` regexes. `count_of` gives the repetitions in each. The server
/// may refuse them as too large.
fn exclude(server: &Server, count_of: fn(usize) -> usize) -> anyhow::Result<Vec<TcpStream>> {
    let not = |number| format!("&not=%5Cw%7B{}%7D", count_of(number));
    let target = format!("/v1/query?regex{}", (0..CLIENTS).map(not).collect::<String>());
    Ok(vec![ask(server, &target, &["200", "400"])?])
}

/// Writes `bytes` on each of `count` connections at once. The server may hang up on any of them.
fn stall_after(address: &str, count: usize, bytes: &[u8]) -> anyhow::Result<Vec<TcpStream>> {
    let sockets: Vec<_> = (0..count).map(|_| connect(address)).collect::<Result<_, _>>()?;
    std::thread::scope(|scope| {
        for mut socket in &sockets {
            scope.spawn(move || _ = socket.write_all(bytes));
        }
    });
    Ok(sockets)
}

fn unfinished_pushes(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    let head = "POST /loki/api/v1/push HTTP/1.1\r\nhost: localhost";
    let head = format!("{head}\r\ncontent-length: {}\r\n\r\n", PUSH_BYTES + 1);
    stall_after(&server.api, PUSHES, &[head.into_bytes(), vec![b'x'; PUSH_BYTES]].concat())
}

fn unfinished_lines(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    stall_after(&server.fast, LINE_SENDERS, &vec![b'x'; LONG_LINE_BYTES])
}

/// Applies loads A, B and C together. The query comes last, so that it has lines to search while
/// the pushes are still arriving.
fn all_at_once(server: &Server) -> anyhow::Result<Vec<TcpStream>> {
    std::thread::scope(|scope| {
        let pushes = scope.spawn(|| unfinished_pushes(server));
        let mut connections = stalled_tails(server)?;
        connections.extend(exclude(server, |_| 300)?);
        connections.extend(join_thread(pushes)?);
        Ok(connections)
    })
}
