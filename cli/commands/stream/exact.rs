//! `oklog stream --cursor`: prints each match once, and saves its place after its output.

use std::path::Path;
use std::time::Duration;

use oklog_common::client::{Client, ClientError, ReaderEvent, Start, StreamReader};
use oklog_common::query::Query;
use oklog_common::visible::Visible;
use tokio::time::{Instant, sleep_until};

use super::cursor_file::CursorFile;
use super::{DISCONNECTED, FOLLOWING, RECONNECTED};
use crate::failure::{Failure, Outcome, tell};
use crate::output::Printer;
use crate::process::StopSignals;

/// After `kill -9`, what was printed in about this long is printed again.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
pub(super) struct Options {
    pub once: bool,
    pub is_verbose: bool,
}

struct Session {
    reader: StreamReader,
    printer: Printer,
    file: CursorFile,
    save_due: Instant,
}

/// `start` counts only if there is no file yet.
pub(super) async fn run(
    client: &Client,
    query: &Query,
    start: Start,
    path: &Path,
    printer: Printer,
    options: Options,
) -> Outcome {
    let (mut stop, file) = (StopSignals::catch()?, CursorFile::open(path)?);
    let reader = tokio::select! {
        reader = client.read(query, file.saved.clone().map_or(start, Start::Cursor)) => reader.map_err(|error| explain(error, &file))?,
        () = stop.received() => return Ok(()),
    };
    let mut session = Session { reader, printer, file, save_due: Instant::now() };
    // It is stopped only between two records, so the cursor always fits the output.
    let ended = tokio::select! {
        biased;
        () = stop.received() => None,
        ended = session.print(options) => ended?,
    };
    session.save()?;
    ended.map_or(Ok(()), |error| Err(explain(error, &session.file)))
}

fn explain(error: ClientError, file: &CursorFile) -> Failure {
    match error {
        ClientError::Refused(reason) | ClientError::Ended(reason) => {
            anyhow::anyhow!("{}: {reason}", file.path().display()).into()
        }
        other => other.into(),
    }
}

impl Session {
    /// Returns why the server will not go on, unless it is done. After a failure of the output, nothing may be saved.
    async fn print(&mut self, options: Options) -> Result<Option<ClientError>, Failure> {
        loop {
            let notice = match self.next_event().await? {
                ReaderEvent::Record(record) => {
                    self.printer.print(&record)?;
                    continue;
                }
                ReaderEvent::CaughtUp if options.once => return Ok(None),
                ReaderEvent::CaughtUp if options.is_verbose => FOLLOWING.to_owned(),
                ReaderEvent::Waiting(reason) => format!("oklog: waiting: {reason}"),
                ReaderEvent::Disconnected(error) if error.is_lasting() => return Ok(Some(error)),
                ReaderEvent::Disconnected(_) => DISCONNECTED.to_owned(),
                ReaderEvent::Reconnected => RECONNECTED.to_owned(),
                _ => continue,
            };
            self.save()?;
            tell(Visible::line(&notice));
        }
    }

    async fn next_event(&mut self) -> Result<ReaderEvent, Failure> {
        loop {
            if self.reader.is_ready() {
                return Ok(self.reader.next().await);
            }
            self.printer.flush()?;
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

    fn save(&mut self) -> Outcome {
        self.printer.flush()?;
        self.save_due = Instant::now() + SAVE_INTERVAL;
        if let Some(cursor) =
            self.reader.cursor().filter(|&cursor| Some(cursor) != self.file.saved.as_deref())
        {
            // A pipe or a terminal cannot be synced, and need not be.
            match rustix::fs::fdatasync(std::io::stdout()) {
                Ok(()) | Err(rustix::io::Errno::INVAL | rustix::io::Errno::ROFS) => {}
                Err(error) => return Err(std::io::Error::from(error).into()),
            }
            self.file.save(cursor)?;
        }
        Ok(())
    }
}
