//! Opens the files that a scan examines, and reports those that cannot be read.

use std::io;

use super::compression::COMPRESSOR_PAUSE;
use super::content::{Content, since};
use super::copies::{SETTLE_TIME, is_twin};
use super::identify::{Examiner, FileMoved, Verdict};
use super::position::TextStart;
use super::skipped::Skip;
use super::survey::{Family, Member};

/// The magic numbers of files that are not text: xz, bzip2 or zstd inside another compression, LZ4,
/// zip, a systemd journal, and SQLite.
const BINARY_STARTS: [&[u8]; 7] = [
    b"\xfd7zXZ\0",
    b"BZh91AY&SY",
    b"\x28\xb5\x2f\xfd",
    b"\x04\x22\x4d\x18",
    b"PK\x03\x04",
    b"LPKSHHRH",
    b"SQLite format 3\0",
];

impl Examiner<'_> {
    /// Returns the start of the member's text, or a verdict if the member has no text worth
    /// examining.
    pub(super) fn read_start(
        &mut self,
        family: &Family,
        member: &Member,
        has_orphans: bool,
    ) -> Result<Result<TextStart, Verdict>, FileMoved> {
        if self.seen.contains(&member.stat.inode) {
            return Ok(Err(Verdict::Skipped));
        }
        if member.stat.size == 0 {
            return Ok(Err(Verdict::Ignored(Skip::Empty)));
        }
        if let Some(reason) = self.earlier_reason(member).filter(|_| !has_orphans) {
            return Ok(Err(Verdict::Ignored(reason)));
        }
        let may_grow = !self.files.settings.once && since(member.stat.modified) < COMPRESSOR_PAUSE;
        let outcome = self.attempt(family, member, |content| {
            let start = TextStart::read(content)?;
            if BINARY_STARTS.iter().any(|magic| start.bytes.starts_with(magic)) {
                return Err(unreadable("it is neither text nor gzip, zstd, xz or bzip2 of text"));
            }
            if !start.bytes.is_empty() {
                return Ok(Ok(start));
            }
            let Some(fault) = content.fault() else {
                return Ok(Err(Verdict::Ignored(Skip::Empty)));
            };
            match family.members.iter().find(|original| is_twin(member, original)) {
                Some(_) => Ok(Err(Verdict::Skipped)),
                None if may_grow && fault.kind() == io::ErrorKind::UnexpectedEof => {
                    Ok(Err(Verdict::Skipped))
                }
                None => Err(unreadable(&format!(
                    "it is cut short, damaged or too big to unpack ({fault})"
                ))),
            }
        })?;
        Ok(outcome.unwrap_or(Err(Verdict::Skipped)))
    }

    /// Returns why the last scan ignored the member, if the member has not changed since.
    pub(super) fn earlier_reason(&self, member: &Member) -> Option<Skip> {
        let ignored = self.files.ignored.get(&member.path)?;
        (ignored.stat == member.stat && ignored.reason != Skip::Waiting)
            .then(|| ignored.reason.clone())
    }

    /// Runs `work` on the member's content. Returns `None` if the content cannot be read.
    pub(super) fn attempt<T>(
        &mut self,
        family: &Family,
        member: &Member,
        work: impl FnOnce(&mut Content) -> io::Result<T>,
    ) -> Result<Option<T>, FileMoved> {
        let content = Content::open_expecting(&member.path, member.stat.inode);
        self.report(family, member, content.and_then(|mut content| work(&mut content)))
    }

    /// Records a failure to read a member as a problem, if the member's lines are meant to be
    /// shipped.
    pub(super) fn report<T>(
        &mut self,
        family: &Family,
        member: &Member,
        outcome: io::Result<T>,
    ) -> Result<Option<T>, FileMoved> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(FileMoved),
            Err(error) => {
                let files = &self.files;
                // A compressor sets its output's permissions last, so a fresh file may be
                // unreadable for a moment.
                let is_finished = files.settings.once || since(member.stat.changed) > SETTLE_TIME;
                let is_rotated_since_start = is_finished
                    && !files.is_history(family, member, false)
                    && files.why_unwanted(family, member, false).is_none();
                if files.is_asked_for(family, member) || is_rotated_since_start {
                    self.listing.note_error(&member.path, &error);
                }
                Ok(None)
            }
        }
    }
}

fn unreadable(reason: &str) -> io::Error {
    let message = format!("{reason}; --exclude it, or pipe its text to stdin");
    io::Error::new(io::ErrorKind::InvalidData, message)
}
