//! Recognises the live file after an editor has saved it, so that it is not shipped twice.
//!
//! An editor renames the file to a backup and writes a new one, or truncates the file and writes it
//! again, or renames a draft over it. A scan may fall between any two of those steps. So a live
//! file that may yet turn out to hold the old text is left unread for a moment.

use std::io;
use std::time::{Duration, SystemTime};

use super::FileKey;
use super::content::{Content, since};
use super::copies::{SMALL_BYTES, prefix_len};
use super::edits::{self, MAX_COMPARED_BYTES};
use super::identify::{Examiner, FileMoved, Verdict};
use super::position::{Position, TextStart};
use super::rotation::is_editors_file;
use super::skipped::Skip;
use super::survey::{Family, Member};

/// A save takes at most this long, and a second more for each [`SAVED_BYTES_PER_SECOND`].
const SAVE_TIME: Duration = Duration::from_secs(3);
const SAVED_BYTES_PER_SECOND: u64 = 10 << 20;
/// An editor does not pause for this long while it writes a small file.
const WRITE_PAUSE: Duration = Duration::from_millis(500);

/// The generation that last had the live name, and has lost it other than by rotation.
struct Predecessor {
    key: FileKey,
    position: Position,
    /// The generation's file, if that is still intact.
    content: Option<Content>,
    /// The index of the member that holds the generation's text.
    backup: Option<usize>,
    /// The generation's file has a name that only editors use.
    is_editors: bool,
    /// The generation's file is a copy that was made from the current live file.
    is_later_copy: bool,
    /// When the generation lost the live name or its text, or `None` if this scan is the first to
    /// see the loss.
    lost_at: Option<SystemTime>,
}

impl Examiner<'_> {
    /// Returns the verdict on an unknown live file that is, or may become, an editor's save of an
    /// existing generation.
    pub(super) fn resume_saved(
        &mut self,
        family: &Family,
        start: &TextStart,
        verdicts: &mut [Verdict],
    ) -> Result<Option<Verdict>, FileMoved> {
        let Some(live) = family.live() else { return Ok(None) };
        let Some(mut old) = self.predecessor(family, live, verdicts) else { return Ok(None) };
        let verdict = self.attempt(family, live, |new| old.judge(live, start, new))?.flatten();
        if let Some(Verdict::Moved(..) | Verdict::Edited(..)) = verdict {
            self.claimed.insert(old.key);
            if let Some(index) = old.backup {
                verdicts[index] =
                    Verdict::Ignored(match family.is_backup(&family.members[index].path) {
                        true => Skip::Superseded,
                        false => Skip::Copy(live.path.as_path().into()),
                    });
            }
        }
        Ok(verdict)
    }

    fn predecessor(
        &mut self,
        family: &Family,
        live: &Member,
        verdicts: &[Verdict],
    ) -> Option<Predecessor> {
        let (key, generation) = self
            .files
            .generations_of(&family.name)
            .rfind(|(_, g)| g.position.path == live.path || family.is_backup(&g.position.path))?;
        let (position, is_first_sight) = (
            generation.position.clone(),
            generation.position.gone.is_none() && generation.unnamed_at.is_none(),
        );
        if self.claimed.contains(&key) {
            let (index, position) = verdicts.iter().enumerate().find_map(|(index, v)| match v {
                Verdict::Same(its) if *its == key => Some((index, position.clone())),
                Verdict::Moved(its, moved) if *its == key => Some((index, (**moved).clone())),
                _ => None,
            })?;
            let Member { path, stat, .. } = &family.members[index];
            let is_stale = live.stat.born().is_some_and(|born| born > stat.changed + SAVE_TIME);
            // A rotation may be copying the saved file, and may not have truncated it yet.
            let is_later_copy = matches!(verdicts[index], Verdict::Moved(..))
                && stat.modified >= live.stat.modified
                && (stat.born(), stat.modified) > (live.stat.born(), live.stat.modified);
            return ((family.is_backup(path) && !is_stale) || is_later_copy).then(|| Predecessor {
                key,
                position,
                content: Content::open_expecting(path, stat.inode).ok(),
                backup: Some(index),
                is_editors: is_editors_file(path),
                is_later_copy: is_later_copy && !family.is_backup(path),
                // A backup that is still being written to keeps changing, so the new file's birth
                // time is preferred.
                lost_at: live
                    .stat
                    .born()
                    .filter(|&born| Some(born) >= stat.born())
                    .or(Some(stat.changed)),
            });
        }

        let lost_at = generation.replaced_at;
        if (lost_at.is_none() && !is_first_sight) || self.is_open_elsewhere(key, live.stat.inode) {
            return None;
        }
        let mut content = self.files.handles.get(key).map(|content| content.share());
        content.take_if(|content| {
            position.inode == live.stat.inode || !position.is_in(content).unwrap_or(false)
        });
        let is_editors = is_editors_file(&position.path);
        Some(Predecessor {
            key,
            position,
            content,
            backup: None,
            is_editors,
            is_later_copy: false,
            lost_at,
        })
    }
}

impl Predecessor {
    fn judge(
        &mut self,
        live: &Member,
        start: &TextStart,
        new: &mut Content,
    ) -> io::Result<Option<Verdict>> {
        if new.is_compressed() || self.position.done_at_size.is_some() {
            return Ok(None);
        }
        let known_end = self.position.known_end();
        let save_time = SAVE_TIME + Duration::from_secs(known_end / SAVED_BYTES_PER_SECOND);
        let may_be_saving = self.lost_at.is_none_or(|at| since(at) < save_time);
        // The file may have changed since the scan began.
        let stat = new.stat()?;
        let quiet = since(stat.modified);
        let wait_up_to =
            |pause| (may_be_saving && quiet < pause).then_some(Verdict::Ignored(Skip::Waiting));

        if let Some(old_len) = self.len_within(start, new)? {
            // A short, unchanged text is likelier another run of a job than an editor's save
            // without a change.
            let is_same_few = new.text_len()? <= old_len && old_len <= SMALL_BYTES;
            if is_same_few && !self.is_editors && !self.is_later_copy {
                return Ok(wait_up_to(WRITE_PAUSE));
            }
            let written_after = self.lost_at.and_then(|at| stat.modified.duration_since(at).ok());
            let is_in_time = may_be_saving || written_after.is_none_or(|time| time < save_time);
            let moved = Verdict::Moved(self.key, Box::new(self.position.clone()));
            return Ok((is_in_time || self.backup.is_some()).then_some(moved));
        }
        if self.backup.is_some()
            && let Some(waiting) = wait_up_to(WRITE_PAUSE)
        {
            return Ok(Some(waiting));
        }
        if let Some(edited) = self.as_edited(live, start, new)? {
            return Ok(Some(edited));
        }

        let Position { first_line, opening, head, .. } = self.position;
        let (bytes, marks) = (&start.bytes, [first_line, opening, head]);
        let mut covered = marks.iter().filter(|mark| (1..=bytes.len()).contains(&mark.len));
        let has_shorter_first_line = bytes.len() < first_line.len && bytes.contains(&b'\n');
        let starts_alike =
            covered.clone().all(|mark| mark.starts(bytes)) && !has_shorter_first_line;
        let pause = if covered.next().is_some() { save_time } else { WRITE_PAUSE };
        let is_unfinished = stat.size < known_end || new.stat()? != stat;
        Ok(wait_up_to(pause).filter(|_| starts_alike && is_unfinished))
    }

    /// Returns the length of the old text, if the new file starts with all of it.
    fn len_within(&mut self, start: &TextStart, new: &mut Content) -> io::Result<Option<u64>> {
        if self.position.origin != start.origin || !self.position.is_in(new)? {
            return Ok(None);
        }
        match &mut self.content {
            Some(old) => prefix_len(old, new),
            None => Ok(Some(self.position.known_end())),
        }
    }

    /// Returns an `Edited` verdict if the new file is the old one with some shipped lines changed
    /// or removed.
    fn as_edited(
        &mut self,
        live: &Member,
        start: &TextStart,
        new: &mut Content,
    ) -> io::Result<Option<Verdict>> {
        let Some(old) = &mut self.content else { return Ok(None) };
        let stat = old.stat()?;
        // A draft is created before the file that it replaces is removed. A job's next log is
        // created afterwards.
        let is_draft = live.stat.born().is_some_and(|born| born <= stat.changed);
        let is_comparable = stat.size == self.position.offset
            && stat.size.max(live.stat.size) <= MAX_COMPARED_BYTES
            && self.position.decoder.unit_len() == 1
            && start.origin == self.position.origin;
        if !(is_draft || self.is_editors) || !is_comparable {
            return Ok(None);
        }
        let (mut old_buffer, mut new_buffer) = (Vec::new(), Vec::new());
        let edit = edits::compare(
            old.read_at(start.origin, stat.size as usize, &mut old_buffer)?,
            new.read_at(start.origin, live.stat.size as usize, &mut new_buffer)?,
        );
        let Some(edit) = edit else { return Ok(None) };
        let mut position = self.position.clone();
        position.fingerprint_head(&start.bytes);
        position.move_to(start.origin + edit.kept_end as u64, new)?;
        Ok(Some(Verdict::Edited(self.key, Box::new(position), edit.changed_lines)))
    }
}
