//! Tells a log that is only named like a rotated file, such as `worker.1.log`, from a rotated file.
//!
//! A new file with such a name is first examined as a file of `worker.log`. If it holds none of
//! that log's text, and did not get its name by rotation, it is a **sibling**: a log of its own. It
//! remains a sibling for as long as the same inode has the name.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::Files;
use super::content::Stat;
use super::identify::Verdict;
use super::rotation::{backed_up_name, is_backup_of, is_named_compressed, live_names};
use super::survey::{Family, Member};

/// A writer may keep using a rotated file for a while. Two files that grow side by side for longer
/// than this have separate writers.
const MAX_OVERLAP: Duration = Duration::from_secs(600);

/// Returns whether `path` is named as a rotated file of `log` with the number or date before the
/// extension.
pub(super) fn keeps_extension(path: &Path, log: &Path) -> bool {
    let (Some(name), Some(live)) = (path.file_name(), log.file_name()) else { return false };
    !name.as_bytes().starts_with(live.as_bytes()) && live_names(name).iter().any(|n| n == live)
}

/// Returns whether both files were written to more than [`MAX_OVERLAP`] after both existed.
pub(super) fn have_overlapped(one: &Stat, other: &Stat) -> bool {
    let Some((born, other_born)) = one.born().zip(other.born()) else { return false };
    let overlap = one.modified.min(other.modified).duration_since(born.max(other_born));
    overlap.is_ok_and(|overlap| overlap > MAX_OVERLAP)
}

impl Files {
    /// Returns whether `path`, which is named like a rotated file, is or was a sibling.
    pub(super) fn has_stood_alone(&self, path: &Path) -> bool {
        let is_sibling_name = || {
            let name = path.file_name().unwrap_or_default();
            let keeps_one = |live| keeps_extension(path, &path.with_file_name(live));
            !is_named_compressed(path)
                && (backed_up_name(name).is_some() || live_names(name).iter().any(keeps_one))
        };
        self.siblings.contains_key(path) || (self.logs.contains_key(path) && is_sibling_name())
    }

    /// Returns whether the member belongs to another log: it is a sibling's file in the parent
    /// log's family, or the parent log's file under a sibling's name.
    pub(super) fn is_another_logs(&self, family: &Family, member: &Member) -> bool {
        let is_sibling = |path: &Path| {
            let inode = member.stat.inode;
            self.siblings.get(path) == Some(&inode)
                || (self.generations_of(path).any(|(_, g)| g.position.inode == inode)
                    && self.has_stood_alone(path))
        };
        match member.is_live {
            true => family.is_sibling && !is_sibling(&family.name),
            false => member.old_dir.is_none() && is_sibling(&family.as_named(member)),
        }
    }

    /// Returns whether the member's name allows it to be a sibling.
    pub(super) fn may_be_sibling(&self, family: &Family, member: &Member) -> bool {
        let path = family.as_named(member);
        let is_backup = is_backup_of(&member.path, &family.name);
        !member.is_live
            && member.old_dir.is_none()
            && !is_named_compressed(&path)
            && (is_backup || keeps_extension(&path, &family.name))
            && self.is_asked_for(family, member)
            && self.off_limits(&path).is_none()
    }

    /// Returns whether a member that holds none of the log's text is a sibling.
    pub(super) fn is_sibling(
        &self,
        family: &Family,
        member: &Member,
        verdicts: &[Verdict],
    ) -> bool {
        if !self.may_be_sibling(family, member) {
            return false;
        }
        let live = family.live().map(|live| &live.stat);
        if family.is_backup(&member.path) || live.is_some_and(|l| have_overlapped(l, &member.stat))
        {
            return true;
        }
        let is_numbered = family.count_of(member).is_some();
        let is_alike = |other: &Member| {
            keeps_extension(&other.path, &family.name)
                && family.count_of(other).is_some() == is_numbered
        };
        let was_rotated_there = |(other, verdict): (&Member, &Verdict)| match verdict {
            Verdict::Moved(..) => is_alike(other),
            Verdict::Same(key) => {
                let has_moved = self.generations[key].position.path != other.path;
                (has_moved || other.stat.was_renamed()) && is_alike(other)
            }
            _ => false,
        };
        if family.members.iter().zip(verdicts).any(was_rotated_there) {
            return false;
        }
        if self.generations_of(&family.as_named(member)).next().is_some() {
            return true;
        }
        if is_numbered {
            return !is_rotated_series(family);
        }
        // A file with a date in its name counts as rotated, unless it was created and written after
        // the live file.
        live.is_some_and(|live| {
            let own = &member.stat;
            !own.was_renamed() && own.modified > live.modified && own.born() >= live.born()
        })
    }
}

/// Returns whether the files such as `app.2.log` look like the result of rotation: some were
/// renamed, and each was finished before the next.
fn is_rotated_series(family: &Family) -> bool {
    let is_numbered = |member: &&Member| {
        family.count_of(member).is_some() && keeps_extension(&member.path, &family.name)
    };
    let mut series: Vec<&Member> = family.members.iter().filter(is_numbered).collect();
    let has_renamed = series.iter().any(|member| member.stat.was_renamed());
    series.sort_by_key(|member| std::cmp::Reverse(family.count_of(member)));
    series.dedup_by_key(|member| family.count_of(member));
    series.extend(family.live());
    has_renamed && series.is_sorted_by(|older, newer| older.stat.modified < newer.stat.modified)
}
