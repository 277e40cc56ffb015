//! A webhook that keeps what it is sent, and a config whose rules post to it.

use std::io::{self, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde_json::Value;

use super::proxy::read_message;
use super::{Host, Server, eventually, run};

#[derive(Clone, Debug)]
pub(crate) struct Post {
    /// The request line and the headers.
    pub head: String,
    pub body: Value,
    pub is_accepted: bool,
    pub at: Instant,
}

struct Inbox {
    answer: String,
    posts: Vec<Post>,
}

pub(crate) struct Webhook {
    pub url: String,
    inbox: Arc<Mutex<Inbox>>,
}

impl Webhook {
    /// The part of the URL that must never be shown.
    pub(crate) const SECRET: &str = "s3cret-path";

    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/{}", listener.local_addr().unwrap(), Self::SECRET);
        let inbox = Arc::new(Mutex::new(Inbox { answer: "200 OK".into(), posts: Vec::new() }));
        let shared = Arc::clone(&inbox);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let inbox = Arc::clone(&shared);
                std::thread::spawn(move || serve(client, &inbox));
            }
        });
        Self { url, inbox }
    }

    /// Sets the status line and headers of later answers. If `head` is empty, the webhook hangs up
    /// instead.
    pub(crate) fn answer(&self, head: &str) {
        self.inbox.lock().unwrap().answer = head.to_owned();
    }

    pub(crate) fn posts(&self) -> Vec<Post> {
        self.inbox.lock().unwrap().posts.clone()
    }

    pub(crate) fn accepted(&self) -> Vec<Value> {
        self.posts().into_iter().filter(|post| post.is_accepted).map(|post| post.body).collect()
    }

    /// Waits until the webhook has accepted `N` notifications, and returns the first `N`.
    #[track_caller]
    pub(crate) fn wait_for<const N: usize>(&self) -> [Value; N] {
        eventually(|| {
            let accepted = self.accepted();
            accepted.first_chunk().cloned().ok_or_else(|| format!("for {N} in {accepted:#?}"))
        })
    }

    /// Returns an `[[alert]]` table that posts to this webhook.
    pub(crate) fn rule(&self, name: &str, keys: &str) -> String {
        format!("[[alert]]\nname = '{name}'\nwebhook = '{}'\n{keys}\n", self.url)
    }
}

fn serve(mut client: TcpStream, inbox: &Mutex<Inbox>) -> io::Result<()> {
    let mut requests = BufReader::new(client.try_clone()?);
    loop {
        let (request, body_len) = read_message(&mut requests)?;
        let (head, body) = request.split_at(request.len() - body_len);
        let (head, body) = (String::from_utf8_lossy(head).into(), serde_json::from_slice(body)?);
        let mut inbox = inbox.lock().unwrap();
        let answer = inbox.answer.clone();
        inbox.posts.push(Post {
            head,
            body,
            is_accepted: answer.starts_with('2'),
            at: Instant::now(),
        });
        if answer.is_empty() {
            return Ok(());
        }
        write!(client, "HTTP/1.1 {answer}\r\ncontent-length: 0\r\n\r\n")?;
    }
}

/// A server's config file.
pub(crate) struct Config {
    pub path: String,
    _host: Host,
}

impl Config {
    pub(crate) fn new(text: &str) -> Self {
        let host = Host::new();
        host.append("server.toml", text);
        Self { path: host.path("server.toml").display().to_string(), _host: host }
    }

    pub(crate) fn write(&self, text: &str) {
        std::fs::write(&self.path, text).unwrap();
    }

    /// Starts a server with this config, and waits until every rule is being evaluated.
    pub(crate) fn serve(&self) -> Server {
        let server = Server::with(&["ingeststore", "--config", &self.path]);
        server.wait_until_evaluating();
        server
    }
}

impl Server {
    pub(crate) fn alerts(&self) -> Vec<Value> {
        run(self.command("alerts").args(["-o", "json"])).success().json_lines()
    }

    #[track_caller]
    pub(crate) fn wait_until_evaluating(&self) {
        eventually(|| {
            let alerts = self.alerts();
            let is_done = alerts.iter().all(|alert| alert["node"].is_string());
            is_done.then_some(()).ok_or_else(|| format!("{alerts:#?}"))
        });
    }

    #[track_caller]
    pub(crate) fn wait_for_alert(&self, name: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(|| {
            let alerts = self.alerts();
            let found = alerts.iter().find(|alert| alert["name"] == name && is_wanted(alert));
            found.cloned().ok_or_else(|| format!("for {name} in {alerts:#?}"))
        })
    }

    /// Waits until the rule has counted exactly `matches`, and has delivered all its notifications.
    #[track_caller]
    pub(crate) fn wait_for_matches(&self, name: &str, matches: u64) -> Value {
        self.wait_for_alert(name, |alert| {
            alert["node"].is_string() && alert["matches"] == matches && alert["undelivered"] == 0
        })
    }
}
