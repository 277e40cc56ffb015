//! The archive on a real S3-compatible server, behind a gate that can hold or cut its traffic.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use crate::support::*;

struct Bucket {
    _server: Running,
    address: SocketAddr,
    gate: SocketAddr,
    rules: Arc<Rules>,
}

#[derive(Default)]
struct Rules {
    /// Uploads wait until this many have begun.
    racers_awaited: AtomicI64,
    /// Once this many more bytes have gone up, every connection is cut.
    bytes_left: AtomicI64,
}

impl Bucket {
    fn start() -> Self {
        let server = Running::start(Command::new("moto_server").args([
            "--host",
            "127.0.0.1",
            "--port",
            "0",
        ]));
        let address =
            server.wait_for_log("Running on").rsplit("//").next().unwrap().trim().parse().unwrap();
        let (listener, rules) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Rules>::default());
        let bucket = Self {
            _server: server,
            address,
            gate: listener.local_addr().unwrap(),
            rules: Arc::clone(&rules),
        };
        bucket.cut_after(i64::MAX);
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|client| relay(client, address, Arc::clone(&rules)))
        });
        bucket.request("PUT", "");
        bucket
    }

    fn cut_after(&self, bytes: i64) {
        self.rules.bytes_left.store(bytes, SeqCst);
    }

    /// Sends a request to the bucket. Returns `None` if the target does not exist.
    fn request(&self, method: &str, target: &str) -> Option<Vec<u8>> {
        let request = http()
            .request(method.parse().unwrap(), format!("http://{}/logs{target}", self.address));
        let signed = request.header(
            "authorization",
            "AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request",
        );
        let response = Some(signed.send().unwrap()).filter(|response| response.status() != 404)?;
        Some(response.error_for_status().unwrap().bytes().unwrap().to_vec())
    }

    fn keys(&self) -> Vec<String> {
        let listing = String::from_utf8(self.request("GET", "?list-type=2").unwrap()).unwrap();
        listing
            .split("<Key>")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned())
            .filter(|key| !key.ends_with("/MARKER"))
            .collect()
    }

    /// Every line of every object, repeats included, sorted.
    fn lines(&self) -> Vec<String> {
        let (folder, mut lines) = (tempfile::tempdir().unwrap(), Vec::new());
        for key in self.keys() {
            let path = folder.path().join("object.seg");
            // If an object was replaced after the listing, list again to find its successor.
            let Some(object) = self.request("GET", &format!("/{key}")) else { return self.lines() };
            std::fs::write(&path, object).unwrap();
            lines.extend(run(oklog().arg("cat").arg(path)).success().lines());
        }
        lines.sort();
        lines
    }

    fn node(&self, folder: tempfile::TempDir) -> Server {
        let endpoint = format!("AWS_ENDPOINT=http://{}", self.gate);
        let variables = [&endpoint, "AWS_ACCESS_KEY_ID=dummy", "AWS_SECRET_ACCESS_KEY=dummy"];
        let flags = "ingeststore --store.window 1s --store.settle-after 100ms --archive s3://logs/prod --archive-keep-local 1s";
        Server::in_folder(
            folder,
            &variables.into_iter().chain(flags.split(' ')).collect::<Vec<_>>(),
        )
    }
}

fn relay(mut client: TcpStream, server: SocketAddr, rules: Arc<Rules>) {
    let Ok(mut server) = TcpStream::connect(server) else { return };
    let (mut answers, mut to_client) = (server.try_clone().unwrap(), client.try_clone().unwrap());
    std::thread::spawn(move || {
        (std::io::copy(&mut answers, &mut to_client), to_client.shutdown(Shutdown::Both))
    });
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(len @ 1..) = client.read(&mut buffer) {
            if buffer.starts_with(b"PUT ") && rules.racers_awaited.fetch_sub(1, SeqCst) > 1 {
                wait_until("the other upload has begun", || rules.racers_awaited.load(SeqCst) <= 0);
            }
            if rules.bytes_left.fetch_sub(len as i64, SeqCst) <= 0
                || server.write_all(&buffer[..len]).is_err()
            {
                break;
            }
        }
        server.shutdown(Shutdown::Both)
    });
}

#[test]
#[ignore = "needs an S3-compatible server"]
fn two_stores_that_race_on_one_window_leave_one_copy() {
    let (bucket, lines) = (Bucket::start(), numbered(0..3000));
    let origin = Server::start();
    lines.chunks(1000).for_each(|chunk| _ = origin.ingest("mode=bulk", text_of(chunk)));
    let segments = files_in(&origin.folder("store"), "seg");
    bucket.rules.racers_awaited.store(2, SeqCst);
    // The two stores do not know of each other, and each has a segment that the other lacks.
    let stores = [&segments[..2], &segments[1..]].map(|segments| {
        let folder = tempfile::tempdir().unwrap();
        for segment in segments {
            append(
                &folder.path().join("store").join(segment.file_name().unwrap()),
                std::fs::read(segment).unwrap(),
            );
        }
        bucket.node(folder)
    });
    wait_until("both have let go of their copies", || {
        stores.iter().all(|store| store.metric("oklog_store_segments") == 0)
    });
    assert!(bucket.rules.racers_awaited.load(SeqCst) <= 0);
    wait_until("the spare objects are gone", || {
        let keys = bucket.keys();
        let origins: std::collections::BTreeSet<_> =
            keys.iter().map(|key| key.split('-').next()).collect();
        origins.len() == keys.len()
    });
    eventually(|| compare(&bucket.lines(), &lines));
    bucket.node(tempfile::tempdir().unwrap()).wait_for_lines(&lines);
}

#[test]
#[ignore = "needs an S3-compatible server"]
fn an_outage_in_the_middle_of_an_upload_loses_nothing_and_is_told() {
    let bucket = Bucket::start();
    let mut store = bucket.node(tempfile::tempdir().unwrap());
    store.ingest("mode=bulk", "archived early\n");
    wait_until("that has left the disk", || store.metric("oklog_store_segments") == 0);

    // The data is large enough for a multipart upload.
    let (host, mut rng) = (Host::new(), fastrand::Rng::with_seed(1));
    let mut line = |number| {
        format!(
            "{number:05} {}",
            std::iter::repeat_with(|| rng.alphanumeric()).take(1000).collect::<String>()
        )
    };
    let mut lines: Vec<_> = (0..14_000).map(&mut line).collect();
    let (started, origin) = (jiff::Timestamp::now().to_string(), Server::start_holding());
    host.append_lines("app.log", &lines);
    host.ship(origin.fast, &["--file", "app.log"]);
    let mut origin = origin;
    origin.restart();
    origin.wait_until_stored();
    store.process.kill();
    for segment in files_in(&origin.folder("store"), "seg") {
        std::fs::copy(&segment, store.folder("store").join(segment.file_name().unwrap())).unwrap();
    }
    bucket.cut_after(9 << 20);
    store.restart();

    store.process.wait_for_log("nothing local is dropped");
    assert_eq!(bucket.keys().len(), 1);
    assert!(run(&mut store.command("status")).text().contains("the archive s3://logs/prod fails"));
    store.restart();
    let recent = run(store.command("query").args(["--from", &started])).success();
    compare(&recent.lines(), &lines).unwrap();
    let everything = run(store.command("query").arg("--all"));
    assert!(
        everything.status == Some(3) && everything.stderr.contains("s3://logs/prod/segments/"),
        "{}",
        everything.stderr
    );

    bucket.cut_after(i64::MAX);
    wait_until("all has left the disk", || store.metric("oklog_store_segments") == 0);
    lines.push("archived early".to_owned());
    compare(&bucket.lines(), &lines).unwrap();
    assert_eq!(store.count(), lines.len());
}
