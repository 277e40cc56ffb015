//! A trial run for `oklog-agent check --preview`, with no state, no watches and no writes.
//!
//! It scans as a first start does, so each file gets the labels that it would be shipped under.

use std::io;
use std::time::{Duration, Instant};

use super::content::{Content, explain};
use super::generation::{Generation, ReadOptions, ReadOutcome};
use super::{FileSettings, Files, Log, WAITING_RESCAN_PAUSE};
use crate::decode::{Line, is_not_utf8, not_utf8_warning};
use crate::notices::Topic;
use crate::shape::{RecordSink, Shaper};
use crate::shared::Shared;
use crate::spool::Positions;
use crate::status::FileStatus;

/// A log that is being rotated is scanned again, up to this many times.
const MAX_SCANS: usize = 20;

/// Passes the first records of the first files of each source to `sink`, ignoring `--from-end`.
/// Returns a row for every matched file. The files that were read have a position.
pub(crate) fn preview(
    settings: &FileSettings,
    max_files_per_source: usize,
    max_bytes_per_file: u64,
    sink: &mut impl RecordSink,
) -> Vec<FileStatus> {
    let settings = FileSettings { once: true, ..settings.clone() };
    let mut files = Files::load(settings, &Positions::default(), &Shared::default());
    // `--from-end` applies only to a glob that is seen for the first time.
    files.note_first_seen(files.clock.now());
    for _ in 0..MAX_SCANS {
        files.scan_quietly();
        match std::mem::take(&mut files.wants_scan) {
            true => {}
            false if files.has_waiting_files => std::thread::sleep(WAITING_RESCAN_PAUSE),
            false => break,
        }
    }

    let mut rows = files.status();
    for (index, source) in files.settings.sources.iter().enumerate() {
        let is_its_own = |generation: &&Generation| {
            let mut sources = files.settings.sources.iter();
            sources.position(|source| source.matches(&generation.position.log)) == Some(index)
        };
        let generations = files.followed().map(|(_, generation)| generation);
        let mut unread: Vec<_> = generations.filter(is_its_own).filter(|g| g.lag() > 0).collect();
        unread.sort_by_key(|generation| &generation.position.path);
        for generation in unread.into_iter().take(max_files_per_source) {
            let mut shaper = Log::new(&generation.position.log, source).shaper;
            let path = &generation.position.path;
            let outcome = read_start(generation, &mut shaper, max_bytes_per_file, sink);
            shaper.flush(sink);
            let Some(row) = rows.iter_mut().find(|row| row.path == path.to_string_lossy()) else {
                continue;
            };
            match outcome {
                Ok(read) => (row.position, row.lag) = (read.position.offset, read.lag()),
                Err(error) => row.skipped = Some(explain(path, &error)),
            }
            row.dating = shaper.dating();
        }
    }
    rows
}

/// Shapes the lines that begin within `max_bytes`. Returns a copy of `found` whose position is past
/// them.
fn read_start(
    found: &Generation,
    shaper: &mut Shaper,
    max_bytes: u64,
    sink: &mut impl RecordSink,
) -> io::Result<Generation> {
    let mut content = Content::open_expecting(&found.position.path, found.position.inode)?;
    let stat = content.stat()?;
    shaper.written_by = stat.modified_at();
    let mut generation = Generation::new(found.position.clone());
    generation.stat = Some(stat);

    let encoding = shaper.rules().encoding;
    let options = ReadOptions { now: Instant::now(), line_timeout: Duration::ZERO, encoding };
    let is_utf8 = found.position.decoder.is_utf8();
    let (mut buffer, mut shaped_bytes, mut has_bad_text) = (Vec::new(), 0, false);
    let mut progress = ReadOutcome::More;
    while progress == ReadOutcome::More && shaped_bytes < max_bytes {
        progress = generation.read(&mut content, &mut buffer, options, &mut |line: Line<'_>| {
            if shaped_bytes < max_bytes {
                shaped_bytes += line.text.len() as u64 + 1;
                has_bad_text |= is_utf8 && !line.continues && is_not_utf8(line.text);
                shaper.push(line, sink);
            }
        })?;
    }
    if has_bad_text {
        let name = found.position.log.to_string_lossy();
        sink.advise(Topic::Encoding, &name, &not_utf8_warning(&name));
    }
    Ok(generation)
}

#[cfg(test)]
mod tests {
    use oklog_common::source::Source;

    use super::*;
    use crate::files::FileSource;
    use crate::settings::SourceSettings;
    use crate::shape::{Rules, ShapedRecord};

    /// Collects each record as the last part of its `file` label, followed by its text.
    #[derive(Default)]
    struct Records(Vec<String>);

    impl RecordSink for Records {
        fn record(&mut self, record: ShapedRecord<'_>) {
            let file = record.source.label("file").unwrap().rsplit('/').next().unwrap();
            self.0.push(format!("{file}: {}", String::from_utf8_lossy(record.text)));
        }
        fn advise(&mut self, _: Topic, _: &str, _: &str) {}
        fn withdraw(&mut self, _: Topic, _: &str) {}
        fn filtered(&mut self) {}
        fn split(&mut self, _: &Source) {}
    }

    #[test]
    fn the_first_lines_of_the_first_files_are_shaped_and_every_file_is_listed() {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in
            [("a.log", "a1\n\ta2\na3\na4\n"), ("a.log.1", "older"), ("b.log", "b1\n")]
        {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let source = SourceSettings {
            files: vec![folder.path().join("*.log*").display().to_string()],
            from_end: true,
            multiline: Some("auto".to_owned()),
            ..SourceSettings::default()
        };
        let settings = FileSettings {
            sources: vec![FileSource::new(Rules::new(&source).unwrap()).unwrap()],
            own_folders: Vec::new(),
            once: false,
            max_pinned_bytes: 0,
        };
        let mut records = Records::default();
        let rows = preview(&settings, 2, 8, &mut records);
        assert_eq!(records.0, ["a.log: a1\n\ta2", "a.log: a3", "a.log: older"]);
        let was_read: Vec<_> = rows.iter().map(|row| row.position > 0).collect();
        assert_eq!(was_read, [true, true, false]);
    }
}
