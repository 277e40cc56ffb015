//! Loads the state of the files from the spool's positions, and saves it there.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use oklog_common::codec::Put;

use super::generation::Generation;
use super::handles::Handles;
use super::position::{Gone, Position};
use super::watch::Watch;
use super::{FileKey, FileSettings, Files, Log, Unsaved};
use crate::notices::Topic;
use crate::shape::RecordSink;
use crate::shared::Shared;
use crate::spool::{Changes, Key, Positions};

fn file_key(key: FileKey) -> Key {
    Key::new(Key::FILE, &key.0.to_be_bytes())
}

fn log_key(name: &Path) -> Key {
    Key::new(Key::LOG, name.as_os_str().as_bytes())
}

impl Files {
    pub(crate) fn load(settings: FileSettings, positions: &Positions, shared: &Shared) -> Self {
        let mut files = Self {
            watch: Watch::new(!settings.once && !settings.sources.is_empty(), shared),
            settings,
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            clock: Arc::clone(&shared.clock),
            logs: HashMap::new(),
            generations: BTreeMap::new(),
            next_key: FileKey(0),
            first_seen: HashMap::new(),
            ignored: HashMap::new(),
            has_waiting_files: false,
            siblings: HashMap::new(),
            problems: BTreeMap::new(),
            by_path: HashMap::new(),
            awaited: Default::default(),
            handles: Handles::new(),
            ready: Default::default(),
            timers: Default::default(),
            wants_scan: false,
            scanned_at: None,
            scan_time: Default::default(),
            unsaved: Unsaved::default(),
            buffer: Vec::new(),
        };
        for (key, mut reader) in positions.of_kind(Key::FIRST_SEEN) {
            let name = String::from_utf8_lossy(key.name()).into_owned();
            files.first_seen.extend(reader.time().ok().map(|time| (name, time)));
        }
        for (key, mut reader) in positions.of_kind(Key::FILE) {
            match (key.name().try_into(), Position::decode(&mut reader)) {
                (Ok(bytes), Ok(position)) => {
                    files.load_generation(FileKey(u64::from_be_bytes(bytes)), position, positions);
                }
                _ => files
                    .notices
                    .warn(Topic::Loss, "a saved position is unreadable; lines may repeat"),
            }
        }
        files
    }

    fn load_generation(&mut self, key: FileKey, mut position: Position, positions: &Positions) {
        self.next_key = FileKey(key.0.saturating_add(1));
        let name = &position.log;
        if let Some(source) = self.settings.sources.iter().find(|source| source.matches(name)) {
            let log = self.logs.entry(Arc::clone(name)).or_insert_with(|| {
                let mut log = Box::new(Log::new(name, source));
                // The saved state is checksummed. If it fails to load anyway, assembly starts
                // afresh.
                let _ =
                    positions.get(&log_key(name)).map(|mut reader| log.shaper.restore(&mut reader));
                log
            });
            log.generations.push(key);
        } else if position.gone.is_none() && !position.path.exists() {
            position.gone = Some(Gone { since: self.clock.now(), is_replaced: false });
            self.unsaved.generations.insert(key);
        }
        self.generations.insert(key, Generation::new(position));
    }

    /// Ships the records that are held back for logs which `settings` does not follow.
    pub(crate) fn prepare_reload(&mut self, settings: &FileSettings, sink: &mut impl RecordSink) {
        for (name, log) in &mut self.logs {
            if !settings.sources.iter().any(|source| source.matches(name)) {
                log.shaper.flush(sink);
                self.unsaved.logs.insert(Arc::clone(name));
            }
        }
    }

    /// Starts again from `positions`. The open files are kept, because some may have lost their
    /// names.
    pub(crate) fn reload(
        &mut self,
        settings: FileSettings,
        positions: &Positions,
        shared: &Shared,
    ) {
        let old = std::mem::replace(self, Self::load(settings, positions, shared));
        self.handles = old.handles;
        let followed: std::collections::HashSet<_> = self.followed().map(|(key, _)| key).collect();
        self.handles.retain(|key| followed.contains(&key));
    }

    pub(crate) fn has_unsaved(&self) -> bool {
        let Unsaved { generations, logs, first_seen } = &self.unsaved;
        !generations.is_empty() || !logs.is_empty() || *first_seen
    }

    pub(crate) fn save(&mut self, changes: &mut Changes) {
        let unsaved = std::mem::take(&mut self.unsaved);
        for key in unsaved.generations {
            match self.generations.get(&key) {
                // The position is past edited lines that are not yet read. It is saved once they
                // are.
                Some(generation) if !generation.edited_lines.is_empty() => {}
                Some(generation) => {
                    changes.set(file_key(key), |out| generation.position.encode(out))
                }
                None => changes.remove(file_key(key)),
            }
        }
        for name in unsaved.logs {
            match self.logs.get(&name) {
                Some(log) => changes.set(log_key(&name), |out| log.shaper.encode(out)),
                None => changes.remove(log_key(&name)),
            }
        }
        for (glob, &time) in self.first_seen.iter().filter(|_| unsaved.first_seen) {
            changes.set(Key::new(Key::FIRST_SEEN, glob.as_bytes()), |out| out.put_time(time));
        }
    }
}
