//! The second step of a scan: which file is which generation.
//!
//! In order, a file is:
//! 1. the generation with its inode, if it still has that one's content;
//! 2. a generation that has lost its file, if it has that one's content: its copy or its gzip;
//! 3. nothing yet, if it is a copy of a file that is still there: a rotation under way;
//! 4. a new generation.
//!
//! Files move while they are examined. So a log with any such news is listed
//! and checked once more, and its verdicts count only if nothing has moved.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use super::content::{Content, Inode};
use super::listing::Listing;
use super::position::{HEAD_BYTES, Mark, Position, Start};
use super::rotation::has_inner_count;
use super::survey::{Family, Member, Survey};
use super::{FileKey, Files};

/// The first bytes of files that are not text: xz, bzip2, zstd, LZ4, zip, a systemd journal, SQLite.
const BINARY_STARTS: [&[u8]; 7] = [
    b"\xfd7zXZ\0",
    b"BZh91AY&SY",
    b"\x28\xb5\x2f\xfd",
    b"\x04\x22\x4d\x18",
    b"PK\x03\x04",
    b"LPKSHHRH",
    b"SQLite format 3\0",
];

#[derive(Debug)]
pub(super) enum Verdict {
    Undecided,
    Same(FileKey),
    /// The generation's text is in this file now.
    Moved(FileKey, Box<Position>),
    New(Box<Position>),
    /// Empty, or a copy: nothing to read for as long as it stays as it is.
    Ignored,
    /// Another name of a file that is read already, or one that cannot be read.
    Skipped,
}

#[derive(Debug)]
pub(super) struct Findings {
    /// For each member.
    pub verdicts: Vec<Verdict>,
    /// Generations whose file was there at the last scan, and has no name now.
    pub orphans: Vec<FileKey>,
    pub is_stable: bool,
}

struct Examiner<'a> {
    files: &'a mut Files,
    listing: &'a mut Listing,
    claimed: HashSet<FileKey>,
    seen: HashSet<Inode>,
    /// Unclaimed generations by their full head, for a file that moved to another log's name.
    by_head: HashMap<Mark, FileKey>,
}

impl Files {
    /// The findings for each family.
    pub(super) fn identify(&mut self, survey: &mut Survey) -> Vec<Findings> {
        let Survey { families, listing, .. } = survey;
        let undecided = |family: &Family| Findings {
            verdicts: family.members.iter().map(|_| Verdict::Undecided).collect(),
            orphans: Vec::new(),
            is_stable: true,
        };
        let mut all: Vec<Findings> = families.iter().map(undecided).collect();
        let mut examiner = Examiner {
            files: self,
            listing,
            claimed: HashSet::new(),
            seen: HashSet::new(),
            by_head: HashMap::new(),
        };
        examiner.claim_by_inode(families, &mut all);
        for (family, findings) in families.iter().zip(&mut all) {
            findings.is_stable &= examiner.examine(family, findings).is_ok();
        }

        let mut second_listing = Listing::default();
        for (family, findings) in families.iter().zip(&mut all) {
            findings.orphans = examiner.unclaimed(family, false);
            let is_news =
                |verdict: &Verdict| matches!(verdict, Verdict::Moved(..) | Verdict::New(_));
            if findings.is_stable
                && (!findings.orphans.is_empty() || findings.verdicts.iter().any(is_news))
            {
                findings.is_stable = examiner.has_held_still(family, findings, &mut second_listing);
            }
        }
        all
    }
}

/// A file that moved under the scan. The log is looked at again.
struct Moving;

impl Examiner<'_> {
    fn claim_by_inode(&mut self, families: &[Family], all: &mut [Findings]) {
        let generations = self.files.generations.iter();
        let by_inode: HashMap<Inode, FileKey> =
            generations.map(|(key, g)| (g.position.inode, *key)).collect();
        // A file with two names stays with the log that it had.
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
                        // What cannot be opened now is taken to be what it was.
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

    /// The log's generations that no file is known to hold.
    fn unclaimed(&self, family: &Family, with_gone: bool) -> Vec<FileKey> {
        let keys = self.files.logs.get(&family.name).map_or(&[][..], |log| &log.generations);
        let is_wanted = |key: &&FileKey| {
            !self.claimed.contains(key)
                && (with_gone || self.files.generations[key].position.gone.is_none())
        };
        keys.iter().filter(is_wanted).copied().collect()
    }

    fn examine(&mut self, family: &Family, findings: &mut Findings) -> Result<(), Moving> {
        let verdicts = &mut findings.verdicts;
        if verdicts.iter().all(|verdict| !matches!(verdict, Verdict::Undecided)) {
            return Ok(());
        }
        let has_orphans = !self.unclaimed(family, false).is_empty();
        let mut starts: Vec<Option<Start>> = vec![None; verdicts.len()];
        let mut open = Vec::new();
        for index in family.oldest_first() {
            let member = &family.members[index];
            if !matches!(verdicts[index], Verdict::Undecided) {
                continue;
            }
            verdicts[index] = if !self.seen.insert(member.stat.inode) {
                Verdict::Skipped
            } else if member.stat.size == 0
                || (!has_orphans && self.files.ignored.get(&member.path) == Some(&member.stat))
            {
                Verdict::Ignored
            } else {
                match self.attempt(family, member, |content| read_start(member, content))? {
                    None => Verdict::Skipped,
                    Some(start) if start.bytes.is_empty() => Verdict::Ignored,
                    Some(start) => {
                        starts[index] = Some(start);
                        open.push(index);
                        Verdict::Undecided
                    }
                }
            };
        }
        // A plain file comes before its gzip, which may be unfinished.
        open.sort_by_key(|&index| {
            (family.members[index].is_live, is_named_gz(&family.members[index]))
        });

        for is_exact in [true, false] {
            for &index in &open {
                if let (Verdict::Undecided, Some(start)) = (&verdicts[index], &starts[index])
                    && let Some(verdict) =
                        self.adopt(family, &family.members[index], start, is_exact)?
                {
                    verdicts[index] = verdict;
                }
            }
        }
        open.sort_by_key(|&index| !family.members[index].is_live);
        for index in open {
            if matches!(verdicts[index], Verdict::Undecided) {
                verdicts[index] = self.judge_unknown(family, index, verdicts, &mut starts)?;
            }
        }
        Ok(())
    }

    /// Runs `work` on the member's content. `None` if that cannot be read.
    fn attempt<T>(
        &mut self,
        family: &Family,
        member: &Member,
        work: impl FnOnce(&mut Content) -> io::Result<T>,
    ) -> Result<Option<T>, Moving> {
        match Content::open_expecting(&member.path, member.stat.inode)
            .and_then(|mut content| work(&mut content))
        {
            Ok(value) => Ok(Some(value)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Moving),
            Err(error) => {
                if self.files.is_asked_for(family, member) {
                    self.listing.note_error(&member.path, &error);
                }
                Ok(None)
            }
        }
    }

    /// Rule 2. Unless `is_exact`, the file may end before the generation's offset:
    /// lines written between a copy and its truncation were read, and are in no file.
    fn adopt(
        &mut self,
        family: &Family,
        member: &Member,
        start: &Start,
        is_exact: bool,
    ) -> Result<Option<Verdict>, Moving> {
        let mut keys = self.unclaimed(family, is_exact);
        let generations = &self.files.generations;
        keys.sort_by_key(|key| {
            (generations[key].position.gone.is_some(), Reverse(generations[key].position.offset))
        });
        keys.extend(
            self.by_head
                .get(&Mark::of(&start.bytes))
                .filter(|key| is_exact && !self.claimed.contains(key)),
        );
        for key in keys {
            let mut position = self.files.generations[&key].position.clone();
            let is_barred = match member.is_live {
                true => !is_exact || self.has_made_way(key, family, member),
                // Only a truncation leaves a copy that is short, and the inode stays.
                false => {
                    !is_exact
                        && family.members.iter().all(|other| other.stat.inode != position.inode)
                }
            };
            let has_its_start = position.opening.starts(&start.bytes)
                && (position.head.starts(&start.bytes)
                    || (!is_exact && start.bytes.len() < position.head.len));
            if is_barred
                || position.origin != start.origin
                || !has_its_start
                || self.is_open_elsewhere(key)
            {
                continue;
            }
            let adopted = self.attempt(family, member, |content| {
                if is_exact {
                    position.done_at_size.take_if(|_| !content.is_gzip() && position.tail.len > 0);
                    return position.is_in(content);
                }
                let len = content.text_len()?;
                let is_shorter =
                    len < position.offset.max(position.origin + position.head.len as u64);
                position.mark_head(&start.bytes);
                position.move_to(position.offset.min(len), content).map(|()| is_shorter)
            })?;
            if adopted == Some(true) {
                self.claimed.insert(key);
                return Ok(Some(Verdict::Moved(key, Box::new(position))));
            }
        }
        Ok(None)
    }

    /// Whether the generation was seen to leave the live name, so that a file there is a new
    /// one even if it starts with the same lines, as each run of a job does.
    fn has_made_way(&self, key: FileKey, family: &Family, live: &Member) -> bool {
        let generation = &self.files.generations[&key];
        let position = &generation.position;
        generation.unnamed_at.is_some()
            || position.gone.is_some_and(|gone| gone.is_replaced)
            || (position.log == family.name && position.path.file_name() != live.path.file_name())
    }

    /// Whether the generation's own file is whole, and only moved out of sight.
    fn is_open_elsewhere(&mut self, key: FileKey) -> bool {
        let position = &self.files.generations[&key].position;
        self.files.handles.get(key).is_some_and(|content| {
            content.stat().is_ok_and(|stat| !stat.is_deleted)
                && position.is_in(content).unwrap_or(false)
        })
    }

    /// Rules 3 and 4.
    fn judge_unknown(
        &mut self,
        family: &Family,
        index: usize,
        verdicts: &[Verdict],
        starts: &mut [Option<Start>],
    ) -> Result<Verdict, Moving> {
        let member = &family.members[index];
        let start = starts[index].clone().unwrap_or_default();
        for (other, original) in family.members.iter().enumerate().filter(|_| !member.is_live) {
            if !matches!(verdicts[other], Verdict::Same(_) | Verdict::Moved(..) | Verdict::New(_)) {
                continue;
            }
            if starts[other].is_none() {
                starts[other] = self.attempt(family, original, Start::read)?;
            }
            if starts[other].as_ref().is_some_and(|its| its.bytes.starts_with(&start.bytes))
                && self.attempt(family, member, |copy| is_copy(member, copy, original))?
                    == Some(true)
            {
                return Ok(Verdict::Ignored);
            }
        }

        // `worker.1.log` may be another program's, unless a generation has gone to such a name.
        let has_inner_count =
            |member: &Member| has_inner_count(member.path.file_name().unwrap_or_default());
        let mut known = family.members.iter().zip(verdicts);
        let is_their_style = known.any(|(other, verdict)| {
            has_inner_count(other) && matches!(verdict, Verdict::Same(_) | Verdict::Moved(..))
        });
        let is_doubtful = has_inner_count(member) && !is_their_style;
        if !self.files.is_asked_for(family, member)
            && (is_doubtful || self.files.is_excluded(family, member))
        {
            return Ok(Verdict::Ignored);
        }

        let rules = &self.files.settings.sources[family.source].rules;
        let mut position = Position::new(Arc::clone(&family.name), &start, rules.encoding);
        if self.files.is_history(family, member)
            && self
                .attempt(family, member, |content| position.skip_to_end(content, member.is_live))?
                .is_none()
        {
            return Ok(Verdict::Skipped);
        }
        Ok(Verdict::New(Box::new(position)))
    }

    fn has_held_still(&self, family: &Family, findings: &Findings, listing: &mut Listing) -> bool {
        let now = self.files.named_members(&family.name, listing);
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
                Verdict::Moved(_, position) | Verdict::New(position) => position,
                // It may by now be the copy that an orphan is missing.
                _ => return member.is_live || findings.orphans.is_empty(),
            };
            holds(position, member, false)
                .unwrap_or_else(|error| error.kind() != io::ErrorKind::NotFound)
        };
        now.iter().all(is_known) && family.members.iter().zip(&findings.verdicts).all(still_holds)
    }
}

/// Whether the member has the position's text. With `trusts_gzip`, the head of a gzip file is enough.
fn holds(position: &Position, member: &Member, trusts_gzip: bool) -> io::Result<bool> {
    let mut content = Content::open_expecting(&member.path, member.stat.inode)?;
    if trusts_gzip && content.is_gzip() {
        return Ok(position.head.starts(&content.read_vec(position.origin, position.head.len)?));
    }
    position.is_in(&mut content)
}

fn read_start(member: &Member, content: &mut Content) -> io::Result<Start> {
    let start = Start::read(content)?;
    if member.is_live && BINARY_STARTS.iter().any(|magic| start.bytes.starts_with(magic)) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "it is neither text nor gzip; --exclude it, or pipe its text to stdin",
        ));
    }
    Ok(start)
}

fn is_named_gz(member: &Member) -> bool {
    member.path.extension().is_some_and(|extension| extension == "gz")
}

/// Whether `copy`, which starts as `original` does, is a part of it from the start.
fn is_copy(member: &Member, copy: &mut Content, original: &Member) -> io::Result<bool> {
    if copy.is_gzip() && !original.is_live && member.path.with_extension("") == original.path {
        return Ok(true);
    }
    let (born, original_born) = (member.stat.inode.born, original.stat.inode.born);
    if born != 0 && member.stat.modified_at().get() + 1000 < original_born / 1_000_000 {
        // It was finished before the other was made.
        return Ok(false);
    }
    let len = copy.text_len()?;
    let from = len.saturating_sub(HEAD_BYTES as u64);
    let mut original = Content::open_expecting(&original.path, original.stat.inode)?;
    Ok(copy.read_vec(from, (len - from) as usize)?
        == original.read_vec(from, (len - from) as usize)?)
}
