//! Classifies a file that matches none of a log's known generations (the files that have held its
//! lines). The file is a copy or a backup, which is skipped; a sibling, which is a separate log
//! that is only named like a rotated file; or a new generation.
//!
//! A [`Family`] is a log with all the files that may belong to it, and a [`Member`] is one of them.

use std::sync::Arc;
use std::time::Duration;

use super::Files;
use super::content::since;
use super::copies::{Likeness, SETTLE_TIME};
use super::identify::{Examiner, FileMoved, Verdict};
use super::position::{Position, TextStart};
use super::rotation::{has_inner_count, is_editors_file, is_seds_draft};
use super::skipped::Skip;
use super::survey::{Family, Member};

/// A file that is named like an editor's temporary file (a draft) is treated as a log if it still
/// grows after this long.
const MAX_DRAFT_TIME: Duration = Duration::from_secs(30);

/// Returns whether the file was recognised as a known generation.
fn is_known(verdict: &Verdict) -> bool {
    matches!(verdict, Verdict::Same(_) | Verdict::Moved(..) | Verdict::Edited(..))
}

impl Files {
    /// Returns why a file with a rotated name should not be read, if there is a reason.
    /// `has_inner_counts` says that a generation was rotated to a name like `app.1.log`; otherwise
    /// such a name counts as another program's log.
    pub(super) fn why_unwanted(
        &self,
        family: &Family,
        member: &Member,
        has_inner_counts: bool,
    ) -> Option<Skip> {
        let is_backup = family.is_backup(&member.path);
        if self.is_asked_for(family, member) {
            let is_editors = is_backup && is_editors_file(&member.path);
            (is_editors && !self.is_spelled_out(family, member)).then_some(Skip::Backup)
        } else if is_backup {
            Some(Skip::Backup)
        } else if has_inner_count(member.name())
            && !family.name.file_name().is_some_and(has_inner_count)
            && !has_inner_counts
        {
            Some(Skip::Unrelated)
        } else {
            self.is_excluded(family, member).then_some(Skip::Excluded)
        }
    }
}

impl Examiner<'_> {
    /// Classifies the member at `index`. `verdicts` and `starts` have an entry for each member: its
    /// verdict so far, and its first bytes if they have been read.
    pub(super) fn judge_unknown(
        &mut self,
        family: &Family,
        index: usize,
        verdicts: &[Verdict],
        starts: &mut [Option<TextStart>],
    ) -> Result<Verdict, FileMoved> {
        let member = &family.members[index];
        // A file that was a copy stays a copy, whatever has become of its original.
        if let Some(reason @ (Skip::Copy(_) | Skip::Backup | Skip::Superseded)) =
            self.earlier_reason(member)
        {
            return Ok(Verdict::Ignored(reason));
        }
        let follows_known = !member.is_live && follows_known(family, member, verdicts);
        let is_history = self.files.is_history(family, member, follows_known);
        match self.as_copy(family, index, verdicts, starts)? {
            Some(Skip::Waiting) if is_history => {}
            Some(reason) => return Ok(Verdict::Ignored(reason)),
            None => {}
        }

        let start = starts[index].clone().unwrap_or_default();
        let rules = &self.files.settings.sources[family.source].rules;
        let mut position = Position::new(Arc::clone(&family.name), &start, rules.encoding);
        if let Some(shipped) = self.backup_len_before_growth(member) {
            let moved =
                self.attempt(family, member, |content| position.move_to(shipped, content))?;
            return Ok(moved.map_or(Verdict::Skipped, |()| Verdict::New(Box::new(position))));
        }

        let mut members = family.members.iter().zip(verdicts);
        let has_inner_counts = members.any(|(m, v)| is_known(v) && has_inner_count(m.name()));
        if let Some(reason) = self.files.why_unwanted(family, member, has_inner_counts) {
            return Ok(Verdict::Ignored(reason));
        }
        let may_be_draft = (family.is_backup(&member.path) || is_seds_draft(&member.path))
            && since(member.stat.modified) < SETTLE_TIME
            && member.stat.age() < MAX_DRAFT_TIME;
        if may_be_draft && !is_history {
            return Ok(Verdict::Ignored(Skip::Waiting));
        }
        if self.files.is_sibling(family, member, verdicts) {
            return Ok(Verdict::Sibling);
        }
        if is_history
            && self
                .attempt(family, member, |content| position.skip_to_end(content, member.is_live))?
                .is_none()
        {
            return Ok(Verdict::Skipped);
        }
        Ok(Verdict::New(Box::new(position)))
    }

    /// Returns why the member is skipped, if it is or may be a copy of a file that is read.
    fn as_copy(
        &mut self,
        family: &Family,
        index: usize,
        verdicts: &[Verdict],
        starts: &mut [Option<TextStart>],
    ) -> Result<Option<Skip>, FileMoved> {
        let member = &family.members[index];
        let had_generations = self.files.generations_of(&family.name).next().is_some();
        let (mut strongest, mut its_original) = (Likeness::Distinct, member);
        for (other, original) in family.members.iter().enumerate().filter(|_| !member.is_live) {
            let is_new = matches!(verdicts[other], Verdict::New(_));
            if !(is_new || is_known(&verdicts[other])) || strongest >= Likeness::Copy {
                continue;
            }
            if starts[other].is_none() {
                starts[other] = self.attempt(family, original, TextStart::read)?;
            }
            let (Some(own), Some(its)) = (&starts[index], &starts[other]) else { continue };
            if its.bytes.starts_with(&own.bytes) {
                let likeness =
                    self.files.likeness(family, member, original, is_new && had_generations);
                let likeness = self.report(family, member, likeness)?;
                if let Some(likeness) = likeness.filter(|&likeness| likeness > strongest) {
                    (strongest, its_original) = (likeness, original);
                }
            }
        }
        let original = || its_original.path.as_path().into();
        Ok(match strongest {
            Likeness::Distinct => None,
            Likeness::Unsettled => Some(Skip::Waiting),
            Likeness::Copy
                if family.is_backup(&member.path) && !self.files.is_asked_for(family, member) =>
            {
                Some(Skip::Backup)
            }
            Likeness::Copy if is_editors_file(&member.path) => Some(Skip::Backup),
            Likeness::Copy => Some(Skip::Copy(original())),
            Likeness::Twin => Some(Skip::Twin(original())),
        })
    }

    /// Returns how much of a file was shipped before an editor's save turned it into a backup, if
    /// the file has since grown. It grows when a program still has it open as its log.
    fn backup_len_before_growth(&self, member: &Member) -> Option<u64> {
        let before = self.files.ignored.get(&member.path)?;
        let has_grown =
            before.stat.inode == member.stat.inode && before.stat.size < member.stat.size;
        let was_shipped = before.reason == Skip::Superseded;
        (was_shipped && has_grown).then_some(before.stat.size)
    }
}

/// Returns whether the family has known files, and the member was written after all of them.
fn follows_known(family: &Family, member: &Member, verdicts: &[Verdict]) -> bool {
    let age = |m: &Member| (m.is_live, m.stat.modified);
    let is_before = |known: &Member| match (family.count_of(known), family.count_of(member)) {
        (Some(its), Some(own)) => its > own,
        _ => age(known) <= age(member),
    };
    let mut known = family.members.iter().zip(verdicts).filter(|(_, v)| is_known(v)).peekable();
    known.peek().is_some() && known.all(|(known, _)| is_before(known))
}
