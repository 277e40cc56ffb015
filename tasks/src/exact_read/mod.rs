//! Writes each match exactly once, across runs too, by keeping a reader's cursor in a file.
//!
//! The output is flushed and synced before the cursor is saved. So a crash may repeat the last
//! records, but never skips one.

mod cursor_file;

use std::io;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use anyhow::anyhow;
use oklog_common::client::{Client, ClientError, ReaderEvent, Start, StreamReader};
use oklog_common::query::Query;
use oklog_common::record::Record;
use tokio::time::{Instant, sleep_until};

use self::cursor_file::CursorFile;

/// How often the cursor is saved. After `kill -9`, the output of about this long is repeated.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);

/// What to read, and where to keep the cursor.
#[derive(Debug)]
pub struct Settings<'a> {
    pub query: &'a Query,
    pub cursor_file: &'a Path,
    /// Where to start if the cursor file does not exist yet.
    pub start: Start,
    /// Whether to end once every match that has arrived so far is written.
    pub once: bool,
    /// Whether to report [`Notice::CaughtUp`].
    pub reports_caught_up: bool,
}

/// A change in the reader's state that the user should hear of.
#[derive(Debug)]
pub enum Notice {
    /// The stored matches are all written, and live ones follow.
    CaughtUp,
    /// The server holds further matches back, for this reason.
    Waiting(String),
    Disconnected,
    Reconnected,
}

/// Where the records and the notices go.
pub trait Sink {
    fn write(&mut self, record: &Record) -> io::Result<()>;
    /// Hands the buffered records to the kernel.
    fn flush(&mut self) -> io::Result<()>;
    /// Makes the flushed records survive a power cut, if the output is a file.
    fn sync(&mut self) -> io::Result<()>;
    fn notify(&mut self, notice: Notice);
}

struct Session<S> {
    reader: StreamReader,
    sink: S,
    file: CursorFile,
    save_due: Instant,
}

/// Writes matches to `sink` until `stop` completes, or with [`Settings::once`] until caught up.
pub async fn run(
    client: &Client,
    settings: &Settings<'_>,
    sink: impl Sink,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let (mut stop, file) = (pin!(stop), CursorFile::open(settings.cursor_file)?);
    let start = file.saved.clone().map_or(settings.start.clone(), Start::Cursor);
    let reader = tokio::select! {
        reader = client.read(settings.query, start) => reader.map_err(|error| explain(error, &file))?,
        () = &mut stop => return Ok(()),
    };
    let mut session = Session { reader, sink, file, save_due: Instant::now() };
    // `copy` is cancelled only between two records, so the cursor always matches the output.
    let ended = tokio::select! {
        biased;
        () = stop => None,
        ended = session.copy(settings) => ended?,
    };
    session.save()?;
    ended.map_or(Ok(()), |error| Err(explain(error, &session.file)))
}

/// Adds the cursor file's name to the errors that its cursor may have caused.
fn explain(error: ClientError, file: &CursorFile) -> anyhow::Error {
    match error {
        ClientError::Refused(reason) | ClientError::Ended(reason) => {
            anyhow!("{}: {reason}", file.path().display())
        }
        other => other.into(),
    }
}

impl<S: Sink> Session<S> {
    /// Copies records to the sink. Returns `None` when done, or the error with which the server
    /// ended the reader. After an `Err` the output may lack records, so the cursor must not be
    /// saved.
    async fn copy(&mut self, settings: &Settings<'_>) -> anyhow::Result<Option<ClientError>> {
        loop {
            let notice = match self.next_event().await? {
                ReaderEvent::Record(record) => {
                    self.sink.write(&record)?;
                    continue;
                }
                ReaderEvent::CaughtUp if settings.once => return Ok(None),
                ReaderEvent::CaughtUp if settings.reports_caught_up => Notice::CaughtUp,
                ReaderEvent::Waiting(reason) => Notice::Waiting(reason),
                ReaderEvent::Disconnected(error) if error.is_lasting() => return Ok(Some(error)),
                ReaderEvent::Disconnected(_) => Notice::Disconnected,
                ReaderEvent::Reconnected => Notice::Reconnected,
                _ => continue,
            };
            self.save()?;
            self.sink.notify(notice);
        }
    }

    /// Returns the next event. While it waits, it flushes the output and saves the cursor.
    async fn next_event(&mut self) -> anyhow::Result<ReaderEvent> {
        loop {
            if self.reader.is_ready() {
                return Ok(self.reader.next().await);
            }
            self.sink.flush()?;
            let is_unsaved = self.reader.cursor() != self.file.saved.as_deref();
            // The runtime looks at signals and timers only while this task waits.
            tokio::task::yield_now().await;
            tokio::select! {
                biased;
                () = sleep_until(self.save_due), if is_unsaved => self.save()?,
                event = self.reader.next() => return Ok(event),
            }
        }
    }

    fn save(&mut self) -> anyhow::Result<()> {
        self.sink.flush()?;
        self.save_due = Instant::now() + SAVE_INTERVAL;
        if let Some(cursor) =
            self.reader.cursor().filter(|&cursor| Some(cursor) != self.file.saved.as_deref())
        {
            self.sink.sync()?;
            self.file.save(cursor)?;
        }
        Ok(())
    }
}
