//! Reads the logs in turn: fairly among them, and oldest first within each.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::compression::COMPRESSOR_PAUSE;
use super::content::{Content, explain};
use super::generation::{ReadOptions, ReadOutcome};
use super::{FileKey, Files, LogName};
use crate::decode::{Line, is_not_utf8, not_utf8_warning};
use crate::notices::Topic;
use crate::shape::RecordSink;

/// The most files that are decompressed at once. Each takes half a megabyte for gzip, and up to 128
/// MiB for xz and zstd.
const MAX_DECOMPRESSING: usize = 4;
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(5);
/// How long the next generation waits for an unfinished line at the end of the previous one.
const ROTATED_LINE_TIMEOUT: Duration = Duration::from_secs(1);

impl Files {
    /// Reads a chunk of the next log that is ready. Returns false if no log is ready.
    pub(crate) fn take_turn(&mut self, now: Instant, sink: &mut impl RecordSink) -> bool {
        let Some(name) = self.ready.pop_front() else { return false };
        let Some(log) = self.logs.get_mut(&name) else { return true };
        log.is_queued = false;
        if log.is_unsettled {
            return true;
        }
        let mut keys = log.generations.clone();
        keys.retain(|key| self.generations.get(key).is_some_and(|g| g.position.gone.is_none()));
        for (index, &key) in keys.iter().enumerate() {
            let has_successor = index + 1 < keys.len();
            match self.read_generation(&name, key, has_successor, now, sink) {
                ReadOutcome::AtEnd
                    if has_successor
                        && self.generations[&key].is_mid_line_until(now + ROTATED_LINE_TIMEOUT) =>
                {
                    break;
                }
                ReadOutcome::AtEnd => {}
                ReadOutcome::More => {
                    self.queue(&name);
                    return true;
                }
                ReadOutcome::Changed => {
                    self.logs.entry(name).and_modify(|log| log.is_unsettled = true);
                    self.wants_scan = true;
                    return true;
                }
            }
        }
        self.rest(&name, &keys, now, sink);
        true
    }

    /// Handles a log that is read to its end: ships what has waited long enough, and sets a timer
    /// for the rest.
    fn rest(&mut self, name: &LogName, keys: &[FileKey], now: Instant, sink: &mut impl RecordSink) {
        let Some(log) = self.logs.get_mut(name) else { return };
        let was_holding = log.shaper.is_holding();
        if self.settings.once {
            log.shaper.flush(sink);
        }
        let flush_at = log.shaper.idle(now, sink);
        if keys.is_empty() {
            log.shaper.withdraw_advice(sink);
        }
        if was_holding && flush_at.is_none() {
            self.unsaved.logs.insert(Arc::clone(name));
        }
        let rechecks = keys.iter().filter_map(|key| self.generations.get(key)?.recheck_at);
        let wake_at = rechecks.chain(flush_at).min();
        if let Some(old) = std::mem::replace(&mut log.wake_at, wake_at) {
            self.timers.remove(&(old, Arc::clone(name)));
        }
        self.timers.extend(wake_at.map(|at| (at, Arc::clone(name))));
    }

    fn read_generation(
        &mut self,
        name: &LogName,
        key: FileKey,
        has_successor: bool,
        now: Instant,
        sink: &mut impl RecordSink,
    ) -> ReadOutcome {
        let is_due =
            |g: &super::Generation| g.may_have_data || g.recheck_at.is_some_and(|at| at <= now);
        if !self.generations.get(&key).is_some_and(is_due) {
            return ReadOutcome::AtEnd;
        }
        let outcome = self.read_chunk(name, key, has_successor, now, sink);
        let Some(generation) = self.generations.get_mut(&key) else { return ReadOutcome::AtEnd };
        let progress = match outcome {
            Ok(progress) => progress,
            Err(error) if error.kind() == io::ErrorKind::NotFound => ReadOutcome::Changed,
            Err(error) => {
                self.notices.raise(
                    Topic::Read,
                    &name.to_string_lossy(),
                    &explain(&generation.position.path, &error),
                );
                self.handles.close(key);
                generation.recheck_at = Some(now + RETRY_AFTER_ERROR);
                ReadOutcome::AtEnd
            }
        };
        generation.may_have_data = progress != ReadOutcome::AtEnd;
        if progress == ReadOutcome::Changed {
            generation.doubt();
        }
        if progress != ReadOutcome::More
            && self.handles.get(key).is_some_and(|content| content.is_compressed())
        {
            self.handles.close(key);
        }
        progress
    }

    fn read_chunk(
        &mut self,
        name: &LogName,
        key: FileKey,
        has_successor: bool,
        now: Instant,
        sink: &mut impl RecordSink,
    ) -> io::Result<ReadOutcome> {
        self.open(key)?;
        let awaits_decoder =
            |content: &mut Content| content.is_compressed() && content.compressed_read().is_none();
        if self.handles.get(key).is_some_and(awaits_decoder)
            && self.handles.decompressing() >= MAX_DECOMPRESSING
        {
            return Ok(ReadOutcome::More);
        }
        let (Some(log), Some(generation), Some(content)) =
            (self.logs.get_mut(name), self.generations.get_mut(&key), self.handles.get(key))
        else {
            return Ok(ReadOutcome::AtEnd);
        };
        let rules = log.shaper.rules();
        let line_timeout = match rules.settings.partial_line_timeout {
            _ if self.settings.once => Duration::ZERO,
            line_timeout if has_successor && !content.is_compressed() => {
                line_timeout.min(ROTATED_LINE_TIMEOUT)
            }
            line_timeout => line_timeout,
        };
        let options = ReadOptions { now, line_timeout, encoding: rules.encoding };
        log.shaper.written_by =
            generation.stat.map_or_else(|| self.clock.now(), |stat| stat.modified_at());

        let before = generation.position.clone();
        let had_edited_lines = !generation.edited_lines.is_empty();
        let mut checks_utf8 = before.decoder.is_utf8() && !log.has_warned_of_encoding;
        let mut has_bad_text = false;
        let progress =
            generation.read(content, &mut self.buffer, options, &mut |line: Line<'_>| {
                if checks_utf8 && !line.continues && is_not_utf8(line.text) {
                    (checks_utf8, has_bad_text) = (false, true);
                }
                log.shaper.push(line, sink);
            });

        let (notices, position, subject) =
            (&self.notices, &generation.position, name.to_string_lossy());
        if *position != before || had_edited_lines {
            self.stats.read_bytes.add(position.offset - before.offset);
            self.unsaved.generations.insert(key);
            self.unsaved.logs.insert(Arc::clone(name));
            notices.clear(Topic::Read, &subject, None);
        }
        if content.is_compressed()
            && matches!(progress, Ok(ReadOutcome::AtEnd))
            && let Some(fault) = content.fault()
        {
            let unchanged_for = generation
                .stat
                .and_then(|stat| stat.modified.elapsed().ok())
                .unwrap_or(COMPRESSOR_PAUSE);
            if self.settings.once || unchanged_for >= COMPRESSOR_PAUSE {
                let message = format!(
                    "{} is cut short or damaged ({fault}); its text up to there is shipped",
                    position.path.display()
                );
                notices.raise(Topic::Read, &subject, &message);
            } else {
                generation.recheck_at = generation.recheck_at.or(Some(now + COMPRESSOR_PAUSE));
            }
        }
        if has_bad_text {
            log.has_warned_of_encoding = true;
            notices.warn(Topic::Encoding, &not_utf8_warning(&subject));
        }
        progress
    }

    fn open(&mut self, key: FileKey) -> io::Result<()> {
        if self.handles.get(key).is_some() {
            return Ok(());
        }
        let position = &self.generations.get(&key).ok_or(io::ErrorKind::NotFound)?.position;
        let content = Content::open_expecting(&position.path, position.inode)?;
        // Prefer to keep a file without a name, which cannot be reopened, and then one with new
        // data, which would soon be reopened.
        let worth = |key| {
            self.generations
                .get(&key)
                .map_or(0, |g| 2 * u8::from(g.unnamed_at.is_some()) + u8::from(g.may_have_data))
        };
        self.handles.insert(key, content, worth);
        Ok(())
    }
}
