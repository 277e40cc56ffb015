//! Tells a copy of a file from another file that happens to have the same text.
//!
//! Rotation makes copies, which must not be shipped. Two runs of a job may write the same few
//! lines, which must be shipped. Names and times decide where they can. Otherwise, a long equal
//! text counts as a copy, and a short one does only under a name that rotation gives to copies of
//! the live file.

use std::io;
use std::time::{Duration, SystemTime};

use super::Files;
use super::content::{Content, Stat};
use super::position::HEAD_BYTES;
use super::rotation::{is_named_compressed, live_names, plain_name};
use super::siblings::keeps_extension;
use super::survey::{Family, Member};

/// Up to this much text may well be the same by chance.
pub(super) const SMALL_BYTES: u64 = 4096;
/// After copying a small file, a rotation truncates or deletes the original within this time.
pub(super) const SETTLE_TIME: Duration = Duration::from_secs(2);

/// How a file relates to another file that starts with the same bytes. A later variant overrides an
/// earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Likeness {
    Distinct,
    /// The file is distinct, unless the other file is truncated or deleted within [`SETTLE_TIME`].
    Unsettled,
    Copy,
    /// The file is the other file, being compressed or moved to another file system.
    Twin,
}

/// Returns whether the names show that `member` is made from the rotated file `original`.
pub(super) fn is_twin(member: &Member, original: &Member) -> bool {
    !original.is_live && member.path != original.path && plain_name(&member.path) == original.name()
}

/// Returns the length of `part` if its last bytes equal those of `whole` at the same offset. The
/// caller has checked that the two start alike.
pub(super) fn prefix_len(part: &mut Content, whole: &mut Content) -> io::Result<Option<u64>> {
    let len = part.text_len()?;
    let from = len.saturating_sub(HEAD_BYTES as u64);
    let count = (len - from) as usize;
    Ok((part.read_vec(from, count)? == whole.read_vec(from, count)?).then_some(len))
}

/// Returns whether `file` was last written before `other` was created.
fn precedes(file: &Stat, other: &Stat) -> bool {
    // Some compressors and file systems round times down to a second.
    let since_epoch = file.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let rounding = Duration::from_secs((since_epoch.subsec_nanos() == 0).into());
    let gap = other.born().and_then(|born| born.duration_since(file.modified).ok());
    file.born().is_some() && gap.is_some_and(|gap| gap > rounding)
}

impl Files {
    /// Returns how `member` relates to `original`, whose text starts with the member's first bytes.
    /// `has_rotated` says that the original is a new file of a log that already had generations.
    pub(super) fn likeness(
        &self,
        family: &Family,
        member: &Member,
        original: &Member,
        has_rotated: bool,
    ) -> io::Result<Likeness> {
        if is_twin(member, original) {
            return Ok(Likeness::Twin);
        }
        let is_backup = family.is_backup(&member.path) && !self.is_spelled_out(family, member);
        if !is_backup && precedes(&member.stat, &original.stat) {
            return Ok(Likeness::Distinct);
        }
        let open = |member: &Member| Content::open_expecting(&member.path, member.stat.inode);
        let Some(len) = prefix_len(&mut open(member)?, &mut open(original)?)? else {
            return Ok(Likeness::Distinct);
        };
        if is_backup || len > SMALL_BYTES {
            return Ok(Likeness::Copy);
        }

        if original.is_live {
            // An append-only file cannot be written to and keep its length, so this is a rewrite.
            let was_rewritten =
                original.stat.size == len && original.stat.modified > member.stat.modified;
            let is_named_as_log = self.is_spelled_out(family, member)
                || (keeps_extension(&member.path, &family.name)
                    && self.may_be_sibling(family, member));
            if !(was_rewritten || has_rotated || is_named_as_log) {
                return Ok(Likeness::Copy);
            }
        } else if member.path.parent() == original.path.parent()
            && is_named_compressed(&member.path) == is_named_compressed(&original.path)
            && !live_names(original.name()).is_empty()
        {
            // No rotation copies one rotated file to another in the same folder.
            return Ok(Likeness::Distinct);
        }
        Ok(if member.stat.age() < SETTLE_TIME { Likeness::Unsettled } else { Likeness::Distinct })
    }
}
