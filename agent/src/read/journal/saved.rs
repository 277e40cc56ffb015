//! What one journal source keeps in the spool. `docs/formats.md` has the layout.
//!
//! The first release's value, with its single cursor, is still written, so that a downgrade to that
//! release works. A second value repeats the cursor. If the two cursors differ, entries were read
//! under the single cursor after the files' positions were saved, and the positions must be updated
//! from it.

use std::collections::BTreeMap;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;

use super::assembly::Assembly;
use super::boundary::Boundary;
use super::cursor::Id128;
use super::files::FileId;
use super::position::{FilePositions, JournalPosition};
use crate::spool::{Changes, Key, Positions};

const VERSION: u8 = 1;

pub(super) struct SavedJournal {
    source_name: String,
    /// When the source was first seen. If nothing has been read yet, `--from-end` starts here.
    pub first_seen: UnixMillis,
    /// The cursor of the last entry that was read, or empty.
    pub cursor: String,
    /// The files' positions cover all that was read under `cursor`.
    pub is_adopted: bool,
    pub boundary: Option<Boundary>,
    /// The positions that are yet to be saved. `None` removes a file's position.
    pub moved: BTreeMap<FileId, Option<JournalPosition>>,
}

impl SavedJournal {
    pub(super) fn new(source_name: String, first_seen: UnixMillis) -> Self {
        let (cursor, moved) = (String::new(), BTreeMap::new());
        Self { source_name, first_seen, cursor, is_adopted: false, boundary: None, moved }
    }

    fn key(&self, kind: u8) -> Key {
        Key::new(kind, self.source_name.as_bytes())
    }

    pub(super) fn exists(&self, positions: &Positions) -> bool {
        positions.get(&self.key(Key::JOURNAL)).is_some()
    }

    /// Loads as much of the saved state as it can, and returns the first error.
    pub(super) fn load(
        &mut self,
        positions: &Positions,
        assembly: &mut Assembly,
        files: &mut FilePositions,
    ) -> Result<(), Malformed> {
        let single = positions.get(&self.key(Key::JOURNAL)).map_or(Ok(()), |mut reader| {
            (self.first_seen, self.cursor) = (reader.time()?, reader.text()?.to_owned());
            assembly.restore_plain(&mut reader)
        });
        let rest = positions.get(&self.key(Key::JOURNAL_REST));
        let mut outcome =
            single.and(rest.map_or(Ok(()), |reader| self.load_rest(reader, assembly)));
        for (key, mut value) in positions.of_kind(Key::JOURNAL_FILE) {
            let Some((id, name)) = key.name().split_first_chunk() else { continue };
            if name == self.source_name.as_bytes() {
                let position = JournalPosition::decode(&mut value);
                files.extend(position.map(|position| (FileId(Id128(*id)), position)));
                outcome = outcome.and(position.map(drop));
            }
        }
        outcome
    }

    fn load_rest(
        &mut self,
        mut reader: Reader<'_>,
        assembly: &mut Assembly,
    ) -> Result<(), Malformed> {
        if reader.u8()? != VERSION {
            return Err(Malformed("a later release wrote it"));
        }
        let (was_adopted, cursor) = (reader.u8()? != 0, reader.text()?);
        self.is_adopted = was_adopted && cursor == self.cursor;
        self.boundary = reader.list(Boundary::decode)?.pop();
        assembly.restore_others(&mut reader)
    }

    pub(super) fn save(&mut self, assembly: &Assembly, changes: &mut Changes) {
        changes.set(self.key(Key::JOURNAL), |out| {
            out.put_time(self.first_seen);
            out.put_blob(self.cursor.as_bytes());
            assembly.encode_plain(out);
        });
        changes.set(self.key(Key::JOURNAL_REST), |out| {
            out.put_u8(VERSION);
            out.put_u8(self.is_adopted.into());
            out.put_blob(self.cursor.as_bytes());
            out.put_len(self.boundary.iter().len());
            self.boundary.iter().for_each(|boundary| boundary.encode(out));
            assembly.encode_others(out);
        });
        for (FileId(id), position) in std::mem::take(&mut self.moved) {
            let key = Key::new(Key::JOURNAL_FILE, &[&id.0, self.source_name.as_bytes()].concat());
            match position {
                Some(position) => changes.set(key, |out| position.encode(out)),
                None => changes.remove(key),
            }
        }
    }
}

/// Returns when the agent last read a line of any input.
pub(super) fn last_read_at(positions: &Positions) -> Option<UnixMillis> {
    let mut writer = positions.get(&Key::new(Key::WRITER, &[]))?;
    writer.counter().ok()?;
    writer.time().ok()
}
