//! The second step of a scan, which decides which file is which generation.
//!
//! A file is the first of these that applies:
//! 1. the generation with the same inode, if the file still has that generation's content;
//! 2. a generation that has lost its file, if the content matches (`adopt`, `rewrites`);
//! 3. nothing yet, if it is a copy of a file that still exists, as during a rotation (`copies`);
//! 4. a log of its own, if it is only named like a rotated file (`siblings`);
//! 5. a new generation (`unknown`).
//!
//! Files can move while they are examined. So a log in which the scan finds any change is listed
//! and checked once more, and its verdicts count only if nothing has moved.

use std::collections::{HashMap, HashSet};
use std::io;

use super::content::{Content, Inode};
use super::listing::Listing;
use super::position::{Fingerprint, HEAD_BYTES, Position, TextStart};
use super::rotation::is_named_compressed;
use super::skipped::Skip;
use super::survey::{Family, Member, Survey};
use super::{FileKey, Files};

#[derive(Debug)]
pub(super) enum Verdict {
    Undecided,
    Same(FileKey),
    /// The generation's text has moved to this file.
    Moved(FileKey, Box<Position>),
    /// Like `Moved`, but an editor changed these lines before the position.
    Edited(FileKey, Box<Position>, Vec<u8>),
    New(Box<Position>),
    /// The file is a log of its own.
    Sibling,
    Ignored(Skip),
    /// The file is another name of a file that is already read, or it cannot be read.
    Skipped,
}

#[derive(Debug)]
pub(super) struct FamilyVerdicts {
    /// The verdict on each member of the family, in the same order.
    pub verdicts: Vec<Verdict>,
    /// Generations whose file was there at the last scan, and has no name now.
    pub orphans: Vec<FileKey>,
    pub is_stable: bool,
}

pub(super) struct Examiner<'a> {
    pub files: &'a mut Files,
    pub listing: &'a mut Listing,
    pub claimed: HashSet<FileKey>,
    pub seen: HashSet<Inode>,
    /// Generations whose open file is intact, under a name that the scan has not seen.
    pub out_of_sight: HashSet<FileKey>,
    /// Unmatched generations by the fingerprint of their full head, to recognise a file that moved
    /// to another log's name.
    pub by_head: HashMap<Fingerprint, FileKey>,
}

impl Files {
    /// Returns the verdicts for each family of the survey.
    pub(super) fn identify(&mut self, survey: &mut Survey) -> Vec<FamilyVerdicts> {
        let Survey { families, listing, .. } = survey;
        let undecided = |family: &Family| FamilyVerdicts {
            verdicts: family.members.iter().map(|_| Verdict::Undecided).collect(),
            orphans: Vec::new(),
            is_stable: true,
        };
        let mut all: Vec<FamilyVerdicts> = families.iter().map(undecided).collect();
        let mut examiner = Examiner {
            files: self,
            listing,
            claimed: HashSet::new(),
            seen: HashSet::new(),
            out_of_sight: HashSet::new(),
            by_head: HashMap::new(),
        };
        examiner.claim_by_inode(families, &mut all);
        // A file may be a member of two families. A family that has lost a file examines it first.
        for (family, findings) in families.iter().zip(&mut all) {
            if !examiner.unclaimed(family, false).is_empty() {
                findings.is_stable &= examiner.adopt_all(family, &mut findings.verdicts).is_ok();
            }
        }
        for (family, findings) in families.iter().zip(&mut all) {
            findings.is_stable &= examiner.examine(family, &mut findings.verdicts).is_ok();
        }

        let mut second_listing = Listing::default();
        for (family, findings) in families.iter().zip(&mut all) {
            findings.orphans = examiner.unclaimed(family, false);
            let is_news = |verdict: &Verdict| {
                !matches!(verdict, Verdict::Same(_) | Verdict::Ignored(_) | Verdict::Skipped)
            };
            if findings.is_stable
                && (!findings.orphans.is_empty() || findings.verdicts.iter().any(is_news))
            {
                findings.is_stable = examiner.has_held_still(family, findings, &mut second_listing)
                    && findings.orphans.iter().all(|key| {
                        !examiner.out_of_sight.contains(key)
                            || examiner.is_open_elsewhere(*key, Inode::default())
                    });
            }
        }
        all
    }
}

/// A file moved during the scan, so its log must be scanned again.
pub(super) struct FileMoved;

impl Examiner<'_> {
    fn claim_by_inode(&mut self, families: &[Family], all: &mut [FamilyVerdicts]) {
        let generations = self.files.generations.iter();
        let by_inode: HashMap<Inode, FileKey> =
            generations.map(|(key, g)| (g.position.inode, *key)).collect();
        // A file with two names stays with the log that it already belonged to.
        for only_own_log in [true, false] {
            for (family, findings) in families.iter().zip(&mut *all) {
                for (member, verdict) in family.members.iter().zip(&mut findings.verdicts) {
                    let Some(&key) = by_inode.get(&member.stat.inode) else { continue };
                    let generation = &self.files.generations[&key];
                    if (generation.position.log == family.name) != only_own_log
                        || self.claimed.contains(&key)
                    {
                        continue;
                    }
                    let is_untouched = generation.stat == Some(member.stat);
                    match if is_untouched {
                        Ok(true)
                    } else {
                        holds(&generation.position, member, !generation.is_doubted())
                    } {
                        Ok(false) => continue,
                        Err(error) if error.kind() == io::ErrorKind::NotFound => {
                            findings.is_stable = false
                        }
                        // A file that cannot be opened at the moment is assumed to be the same
                        // generation.
                        Ok(true) | Err(_) => {}
                    }
                    self.claimed.insert(key);
                    self.seen.insert(member.stat.inode);
                    *verdict = Verdict::Same(key);
                }
            }
        }
        for (key, generation) in &self.files.generations {
            let position = &generation.position;
            if position.head.len == HEAD_BYTES
                && position.gone.is_none()
                && !self.claimed.contains(key)
            {
                self.by_head.insert(position.head, *key);
            }
        }
    }

    /// Returns the log's generations that this scan has not yet matched to a file.
    pub(super) fn unclaimed(&self, family: &Family, with_gone: bool) -> Vec<FileKey> {
        let keys = self.files.logs.get(&family.name).map_or(&[][..], |log| &log.generations);
        let is_wanted = |key: &&FileKey| {
            !self.claimed.contains(key)
                && (with_gone || self.files.generations[key].position.gone.is_none())
        };
        keys.iter().filter(is_wanted).copied().collect()
    }

    fn examine(&mut self, family: &Family, verdicts: &mut [Verdict]) -> Result<(), FileMoved> {
        if verdicts.iter().all(|verdict| !matches!(verdict, Verdict::Undecided)) {
            return Ok(());
        }
        let mut starts = self.adopt_all(family, verdicts)?;
        // The live file comes first, and a plain file before its compressed form.
        let mut order = family.oldest_first();
        order.sort_by_key(|&index| {
            let member = &family.members[index];
            (!member.is_live, is_named_compressed(&member.path))
        });
        for index in order {
            let (member, Verdict::Undecided) = (&family.members[index], &verdicts[index]) else {
                continue;
            };
            let start = starts[index].clone().unwrap_or_default();
            verdicts[index] = if !self.seen.insert(member.stat.inode) {
                Verdict::Skipped
            } else if member.is_live
                && let Some(verdict) = self.resume_saved(family, &start, verdicts)?
            {
                verdict
            } else {
                self.judge_unknown(family, index, verdicts, &mut starts)?
            };
        }
        Ok(())
    }

    /// Decides the members that have no text, or that have the text of a lost generation. Returns
    /// the start of each member's text, where it was read.
    fn adopt_all(
        &mut self,
        family: &Family,
        verdicts: &mut [Verdict],
    ) -> Result<Vec<Option<TextStart>>, FileMoved> {
        let has_orphans = !self.unclaimed(family, false).is_empty();
        let mut starts: Vec<Option<TextStart>> = vec![None; verdicts.len()];
        let mut open = Vec::new();
        for index in family.oldest_first() {
            if matches!(verdicts[index], Verdict::Undecided) {
                match self.read_start(family, &family.members[index], has_orphans)? {
                    Ok(start) => {
                        starts[index] = Some(start);
                        open.push(index);
                    }
                    Err(verdict) => verdicts[index] = verdict,
                }
            }
        }
        // A plain file comes before its compressed form, which may be unfinished.
        open.sort_by_key(|&index| {
            (family.members[index].is_live, is_named_compressed(&family.members[index].path))
        });
        for is_exact in [true, false] {
            for &index in &open {
                let member = &family.members[index];
                if let (Verdict::Undecided, Some(start)) = (&verdicts[index], &starts[index])
                    && !self.seen.contains(&member.stat.inode)
                    && let Some(verdict) = self.adopt(family, member, start, is_exact)?
                {
                    self.seen.insert(member.stat.inode);
                    verdicts[index] = verdict;
                }
            }
        }
        Ok(starts)
    }

    fn has_held_still(
        &self,
        family: &Family,
        findings: &FamilyVerdicts,
        listing: &mut Listing,
    ) -> bool {
        let now = self.files.named_members(family, listing);
        let is_known = |now: &Member| {
            family
                .members
                .iter()
                .any(|then| then.path == now.path && then.stat.inode == now.stat.inode)
        };
        let still_holds = |(member, verdict): (&Member, &Verdict)| {
            let Ok(stat) = super::content::Stat::of(&member.path) else { return false };
            let position = match verdict {
                _ if stat.inode != member.stat.inode => return false,
                _ if stat == member.stat && !member.is_live => return true,
                Verdict::Same(key) => &self.files.generations[key].position,
                Verdict::Moved(_, position)
                | Verdict::Edited(_, position, _)
                | Verdict::New(position) => position,
                // The member has changed, and may have become the copy of an orphaned generation.
                _ => return member.is_live || findings.orphans.is_empty(),
            };
            holds(position, member, false)
                .unwrap_or_else(|error| error.kind() != io::ErrorKind::NotFound)
        };
        now.iter().all(is_known) && family.members.iter().zip(&findings.verdicts).all(still_holds)
    }
}

/// Returns whether the member has the text that `position` describes. With `trusts_head`, only the
/// head of a compressed file is checked.
fn holds(position: &Position, member: &Member, trusts_head: bool) -> io::Result<bool> {
    let mut content = Content::open_expecting(&member.path, member.stat.inode)?;
    if trusts_head && content.is_compressed() {
        return Ok(position.head.starts(&content.read_vec(position.origin, position.head.len)?));
    }
    position.is_in(&mut content)
}
