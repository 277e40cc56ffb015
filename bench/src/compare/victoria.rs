//! VictoriaLogs as a peer. It gets its lines as JSON that is made beforehand.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::contender::{Contender, Form, Store};
use super::searches::{Answer, AnswerKind, Search, Syntax};
use crate::process::{Running, free_address, get, join_thread, wait_until};

/// VictoriaLogs' merges count as done when none has run for this long.
const QUIET: Duration = Duration::from_secs(8);

/// How VictoriaLogs is given each line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LineForm {
    /// The whole line is the message.
    Whole,
    /// The line is JSON, whose members become fields.
    Parsed,
}

pub(crate) struct VictoriaLogs {
    process: Running,
    address: String,
    data: PathBuf,
    /// The request bodies. There is one for each core, because VictoriaLogs parses each request on
    /// one core.
    requests: Vec<PathBuf>,
}

impl VictoriaLogs {
    pub(super) fn start(
        program: &Path,
        corpus: &Path,
        form: LineForm,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        std::fs::create_dir_all(folder)?;
        let cores = std::thread::available_parallelism()?.get();
        let requests: Vec<_> =
            (0..cores).map(|number| folder.join(format!("{number}.json"))).collect();
        let mut files: Vec<_> = requests
            .iter()
            .map(|path| File::create(path).map(BufWriter::new))
            .collect::<Result<_, _>>()?;
        for (number, line) in BufReader::new(File::open(corpus)?).split(b'\n').enumerate() {
            let mut line = String::from_utf8_lossy(&line?).trim_end_matches('\r').to_owned();
            if form == LineForm::Whole {
                line = json!({ "_msg": line }).to_string();
            }
            writeln!(files[number / 10_000 % cores], "{line}")?;
        }
        files.iter_mut().try_for_each(Write::flush)?;
        let (address, data, mut command) =
            (free_address()?, folder.join("data"), Command::new(program));
        command
            .args(["-httpListenAddr", &address, "-storageDataPath"])
            .arg(&data)
            .stderr(Stdio::null());
        let process = Running::start(&mut command)?;
        wait_until("VictoriaLogs listens", || Ok(get(&address, "/health").is_ok()))?;
        Ok(Self { process, address, data, requests })
    }

    /// Starts VictoriaLogs, loads the corpus, and waits for its merges.
    pub(crate) fn settled(
        program: &Path,
        corpus: &Path,
        form: LineForm,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        let peer = Self::start(program, corpus, form, folder)?;
        peer.load()?;
        peer.settle()?;
        Ok(peer)
    }

    fn post(
        &self,
        target: &str,
        kind: &str,
        len: u64,
        mut body: impl Read,
    ) -> anyhow::Result<String> {
        let (mut socket, mut answer) = (TcpStream::connect(&self.address)?, String::new());
        write!(
            socket,
            "POST {target} HTTP/1.0\r\ncontent-type: application/{kind}\r\ncontent-length: {len}\r\n\r\n"
        )?;
        std::io::copy(&mut body, &mut socket)?;
        socket.read_to_string(&mut answer)?;
        let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
        ensure!(head.contains(" 200 "), "VictoriaLogs refused: {answer}");
        Ok(body.to_owned())
    }

    /// Returns the answer to a query, as lines of JSON.
    pub(crate) fn rows(&self, query: &str) -> anyhow::Result<String> {
        let form = format!(
            "query={}",
            query.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>()
        );
        self.post(
            "/select/logsql/query",
            "x-www-form-urlencoded",
            form.len() as u64,
            form.as_bytes(),
        )
    }

    fn ask(&self, query: &str, wanted: AnswerKind) -> anyhow::Result<Answer> {
        let answer = self.rows(query)?;
        let column = |name| {
            answer.lines().filter_map(move |line| {
                Some(serde_json::from_str::<Value>(line).ok()?[name].as_str()?.to_owned())
            })
        };
        Ok(match wanted {
            AnswerKind::Lines | AnswerKind::Newest => Answer::Lines(column("_msg").collect()),
            AnswerKind::Printed => Answer::Count(answer.lines().count() as u64),
            AnswerKind::Count | AnswerKind::Histogram => {
                Answer::Count(column("n").flat_map(|count| count.parse::<u64>()).sum())
            }
        })
    }

    fn is_merging(&self) -> anyhow::Result<bool> {
        let text = get(&self.address, "/metrics")?;
        let mut gauges =
            text.lines().filter(|line| line.starts_with("vl_active_merges")).peekable();
        gauges.peek().context("VictoriaLogs does not tell of its merges")?;
        Ok(gauges.any(|line| !line.ends_with(" 0")))
    }
}

impl Contender for VictoriaLogs {
    fn name(&self) -> &'static str {
        "VictoriaLogs"
    }

    fn forms<'a>(&'a self, search: &'a Search) -> Vec<Form<'a>> {
        let (quoted, escaped) = (json!(search.pattern), search.pattern.replace('.', "[.]"));
        let (anywhere, by_words) = match search.syntax {
            _ if search.pattern.is_empty() => ("*".to_owned(), None),
            Syntax::Literal => (format!("~{}", json!(escaped)), Some(quoted.to_string())),
            Syntax::AnyCase => {
                (format!("~{}", json!(format!("(?i){escaped}"))), Some(format!("i({quoted})")))
            }
            Syntax::Regex => (format!("~{quoted}"), None),
        };
        let pipe = match search.wanted {
            AnswerKind::Lines | AnswerKind::Printed => "fields _msg",
            AnswerKind::Count => "stats count() n",
            AnswerKind::Histogram => "stats by (_time:1s) count() n",
            AnswerKind::Newest => "last 100 by (_time)",
        };
        let form = |filter: String| {
            let query = format!("{filter} | {pipe}");
            Form { words: query.clone(), run: Box::new(move || self.ask(&query, search.wanted)) }
        };
        std::iter::once(anywhere)
            .chain(by_words.filter(|_| search.is_whole_words))
            .map(form)
            .collect()
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn data(&self) -> &Path {
        &self.data
    }

    fn store(&self) -> Option<&dyn Store> {
        Some(self)
    }
}

impl Store for VictoriaLogs {
    fn process(&self) -> &Running {
        &self.process
    }

    fn load(&self) -> anyhow::Result<()> {
        let send = |path: &Path| {
            self.post(
                "/insert/jsonline?_msg_field=_msg,msg",
                "stream+json",
                path.metadata()?.len(),
                File::open(path)?,
            )
        };
        std::thread::scope(|scope| {
            let senders: Vec<_> =
                self.requests.iter().map(|path| scope.spawn(|| send(path))).collect();
            senders.into_iter().try_for_each(|sender| join_thread(sender).map(drop))
        })?;
        get(&self.address, "/internal/force_flush").map(drop)
    }

    fn settle(&self) -> anyhow::Result<()> {
        get(&self.address, "/internal/force_merge")?;
        let mut busy_at = Instant::now();
        wait_until("VictoriaLogs has merged", || {
            busy_at = if self.is_merging()? { Instant::now() } else { busy_at };
            Ok(busy_at.elapsed() >= QUIET)
        })
    }
}
