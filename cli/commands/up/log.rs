//! The log of the server and the agent, which must not write over the UI.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use oklog_tui::Notices;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// The most log text that is kept, to be printed when the UI has ended.
const MAX_HELD_BYTES: usize = 64 << 10;

struct Diversion {
    notices: Notices,
    held: Vec<u8>,
}

/// The log's destination: stderr, or the UI's status line while the UI runs.
#[derive(Clone, Default)]
pub(super) struct Log(Arc<Mutex<Option<Diversion>>>);

/// Keeps the log diverted. Dropping this guard prints what was logged meanwhile.
pub(super) struct Diverted<'a>(&'a Log);

impl Log {
    fn diversion(&self) -> MutexGuard<'_, Option<Diversion>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn divert_to(&self, notices: Notices) -> Diverted<'_> {
        *self.diversion() = Some(Diversion { notices, held: Vec::new() });
        Diverted(self)
    }
}

impl Drop for Diverted<'_> {
    fn drop(&mut self) {
        if let Some(diversion) = self.0.diversion().take() {
            // If stderr is closed, there is nobody to tell.
            let _ = io::stderr().write_all(&diversion.held);
        }
    }
}

/// Writes one event to the log.
pub(super) struct EventWriter<'a> {
    log: &'a Log,
    level: Level,
}

impl Write for EventWriter<'_> {
    /// The subscriber writes each event whole.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(diversion) = &mut *self.log.diversion() else { return io::stderr().write(line) };
        if matches!(self.level, Level::WARN | Level::ERROR) {
            // The status line has no room for the time and the level, which come first.
            let text = String::from_utf8_lossy(line);
            let message = text.split_once(self.level.as_str()).map_or(&*text, |(_, rest)| rest);
            diversion.notices.show(message.trim());
        }
        if diversion.held.len() < MAX_HELD_BYTES {
            diversion.held.extend_from_slice(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> MakeWriter<'a> for Log {
    type Writer = EventWriter<'a>;

    fn make_writer(&'a self) -> EventWriter<'a> {
        EventWriter { log: self, level: Level::INFO }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> EventWriter<'a> {
        EventWriter { log: self, level: *event.level() }
    }
}
