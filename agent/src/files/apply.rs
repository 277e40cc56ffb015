//! The last step of a scan, which updates the state to match the verdicts.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use oklog_common::time::UnixMillis;

use super::content::{Content, Inode, since};
use super::copies::SETTLE_TIME;
use super::generation::Generation;
use super::identify::{FamilyVerdicts, Verdict};
use super::position::{Gone, Position};
use super::siblings::have_overlapped;
use super::skipped::{Ignored, Skip};
use super::survey::{Family, Member, Survey};
use super::{FileKey, Files, Log};
use crate::notices::Topic;

/// How long a file that has lost its name stays open, because a writer may still append to it.
const KEEP_DELETED_OPEN: Duration = Duration::from_secs(10);
const KEEP_MOVED_OPEN: Duration = Duration::from_secs(300);
/// How long a replaced file is remembered, because a copy of it may still appear.
const REMEMBER_REPLACED: Duration = Duration::from_secs(600);
/// How long a vanished file is remembered, because it may be on a volume that comes back.
const REMEMBER_VANISHED: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_GONE: usize = 20_000;

impl Files {
    /// Scans without reporting missing or unreadable files.
    pub(super) fn scan_quietly(&mut self) -> Survey {
        let started = self.clock.now();
        let mut survey = self.survey();
        let mut all = self.identify(&mut survey);
        let has_new_siblings = self.note_siblings(&survey.families, &mut all);
        let mut was_ignored = std::mem::take(&mut self.ignored);
        self.awaited.clear();
        self.has_waiting_files = false;
        let is_stable = !has_new_siblings && all.iter().all(|findings| findings.is_stable);
        for (family, findings) in survey.families.iter().zip(all) {
            self.apply(family, findings, &mut was_ignored);
        }
        self.problems = std::mem::take(&mut survey.listing.problems);
        if is_stable {
            self.note_first_seen(started);
        }
        self.release_pinned();
        self.forget_gone(started);
        self.wants_scan |= self.watch.set_folders(survey.listing.real_paths()) || !is_stable;
        survey
    }

    pub(super) fn scan(&mut self) {
        let survey = self.scan_quietly();
        let consequence = if self.settings.once { "" } else { "; it is read when one appears" };
        let message =
            |glob: &String| format!("{glob} matches no file; check the path{consequence}");
        let is_new = |glob: &&String| !self.has_followed(glob);
        let unmatched =
            survey.unmatched.iter().filter(is_new).map(|glob| (glob.clone(), message(glob)));
        self.notices.replace(Topic::NoMatch, &unmatched.collect::<BTreeMap<_, _>>());
        self.notices.replace(Topic::Unreadable, &self.problems);
    }

    /// Returns whether a followed log matches the glob `text`. Such a glob may match nothing
    /// between two steps of a rotation, which needs no warning.
    fn has_followed(&self, text: &str) -> bool {
        let globs = self.settings.sources.iter().flat_map(|source| &source.globs);
        let mut named = globs.filter(|glob| glob.text == text);
        named.any(|glob| {
            self.followed().any(|(_, generation)| glob.matches(&generation.position.log))
        })
    }

    /// Records which files are siblings. Returns true if one is new; the next scan gives it its own
    /// log.
    fn note_siblings(&mut self, families: &[Family], all: &mut [FamilyVerdicts]) -> bool {
        let mut new = HashMap::new();
        for (family, findings) in families.iter().zip(&*all).filter(|(_, f)| f.is_stable) {
            for (member, verdict) in family.members.iter().zip(&findings.verdicts) {
                let has_own_writer = || {
                    !member.is_live
                        && family.live().is_some_and(|l| have_overlapped(&l.stat, &member.stat))
                        && self.may_be_sibling(family, member)
                };
                if matches!(verdict, Verdict::Sibling)
                    || (matches!(verdict, Verdict::Same(_)) && has_own_writer())
                {
                    new.insert(family.as_named(member), member.stat.inode);
                }
            }
        }
        let has_new = !new.is_empty();
        for (family, findings) in families.iter().zip(all).filter(|(f, _)| f.is_sibling) {
            // A new sibling's live file was not among its family's members in this scan.
            findings.is_stable &= !new.contains_key(&*family.name);
            new.extend(family.live().map(|live| (family.name.to_path_buf(), live.stat.inode)));
        }
        self.siblings = new;
        has_new
    }

    fn apply(
        &mut self,
        family: &Family,
        mut findings: FamilyVerdicts,
        was_ignored: &mut HashMap<PathBuf, Ignored>,
    ) {
        let source = &self.settings.sources[family.source];
        let log = self
            .logs
            .entry(Arc::clone(&family.name))
            .or_insert_with(|| Box::new(Log::new(&family.name, source)));
        let was_unsettled = std::mem::replace(&mut log.is_unsettled, !findings.is_stable);
        if !findings.is_stable {
            let members = family.members.iter();
            self.ignored
                .extend(members.filter_map(|member| was_ignored.remove_entry(&member.path)));
            return;
        }
        let newest = log.generations.last().copied();
        let mut has_new = false;
        for index in family.oldest_first() {
            let member = &family.members[index];
            match std::mem::replace(&mut findings.verdicts[index], Verdict::Undecided) {
                Verdict::Same(key) => self.place(key, family, member),
                Verdict::Moved(key, position) => {
                    self.move_generation(key, *position, Vec::new());
                    self.place(key, family, member);
                }
                Verdict::Edited(key, position, lines) => {
                    self.move_generation(key, *position, lines);
                    self.place(key, family, member);
                }
                Verdict::New(position) => {
                    let key = self.next_key;
                    self.next_key = FileKey(key.0 + 1);
                    self.generations.insert(key, Generation::new(*position));
                    self.place(key, family, member);
                    has_new = true;
                }
                Verdict::Ignored(reason) => {
                    let before = was_ignored.remove(&member.path);
                    let has_warned = before.is_some_and(|b| b.has_warned && b.stat == member.stat);
                    self.ignore(family, member, Ignored { stat: member.stat, reason, has_warned });
                }
                Verdict::Sibling | Verdict::Skipped | Verdict::Undecided => {}
            }
        }
        for key in findings.orphans {
            self.orphan(key, family, Some(key) == newest);
        }

        let Some(log) = self.logs.get(&family.name) else { return };
        if has_new {
            // Read the older files again: all that was written to them before the new file began is
            // there by now.
            let older =
                log.generations.iter().filter_map(|key| Some((*key, self.generations.get(key)?)));
            let plain: Vec<_> = older
                .filter(|(_, g)| g.position.done_at_size.is_none())
                .map(|(key, _)| key)
                .collect();
            plain.into_iter().for_each(|key| self.note_new_data(key));
        } else if log.generations.is_empty() && family.members.is_empty() {
            self.logs.remove(&family.name);
        } else if was_unsettled {
            self.queue(&family.name);
        }
    }

    /// Moves a generation to the file that `position` describes.
    fn move_generation(&mut self, key: FileKey, position: Position, edited_lines: Vec<u8>) {
        self.handles.close(key);
        let mut moved = Generation::new(position);
        moved.edited_lines = self.generations.remove(&key).map_or(Vec::new(), |g| g.edited_lines);
        moved.edited_lines.extend(edited_lines);
        self.generations.insert(key, moved);
        self.unsaved.generations.insert(key);
    }

    fn ignore(&mut self, family: &Family, member: &Member, mut file: Ignored) {
        self.has_waiting_files |= file.reason == Skip::Waiting;
        if member.is_live || member.stat.size == 0 {
            self.by_path.remove(&member.path);
            self.awaited.insert(member.path.clone());
        }
        if let (Skip::Copy(original), false) = (&file.reason, file.has_warned) {
            // A copy that a rotation is still making needs no warning.
            let has_settled = since(member.stat.changed) > SETTLE_TIME;
            file.has_warned = match self.is_asked_for(family, member) {
                true => has_settled || self.settings.once,
                false => has_settled && !self.is_history(family, member, false),
            };
            if file.has_warned {
                let message = format!(
                    "{} is skipped as a copy of {}, which has the same text; if it is a log of \
                     its own, name it alone in an earlier [[source]]",
                    member.path.display(),
                    original.display()
                );
                self.notices.warn(Topic::Skipped, &message);
            }
        }
        self.ignored.insert(member.path.clone(), file);
    }

    /// Records that `member` is the generation's file.
    fn place(&mut self, key: FileKey, family: &Family, member: &Member) {
        let Some(generation) = self.generations.get_mut(&key) else { return };
        let position = &mut generation.position;
        let has_changed = generation.stat.replace(member.stat) != Some(member.stat);
        if !has_changed
            && position.path == member.path
            && position.log == family.name
            && position.gone.is_none()
        {
            return;
        }
        (generation.unnamed_at, generation.replaced_at) = (None, None);
        let before = position.clone();
        (position.path, position.inode, position.gone) =
            (member.path.clone(), member.stat.inode, None);
        position.log = Arc::clone(&family.name);
        if *position != before {
            self.unsaved.generations.insert(key);
        }
        let is_done = position.done_at_size == Some(member.stat.size);
        generation.may_have_data = !is_done;

        if self.by_path.get(&before.path) == Some(&key) {
            self.by_path.remove(&before.path);
        }
        self.by_path.insert(member.path.clone(), key);
        if let Some(old_log) = self.logs.get_mut(&before.log).filter(|_| before.log != family.name)
        {
            old_log.generations.retain(|&other| other != key);
        }
        if let Some(log) = self.logs.get_mut(&family.name)
            && let Err(at) = log.generations.binary_search(&key)
        {
            log.generations.insert(at, key);
        }
        // Open the file early, so that it can be read even if it is deleted before its turn.
        if !is_done
            && self.handles.has_room()
            && self.handles.get(key).is_none()
            && let Ok(content) = Content::open_expecting(&member.path, member.stat.inode)
        {
            self.handles.insert(key, content, |_| 0);
        }
        self.queue(&family.name);
    }

    /// Handles a generation whose file has lost its name. The file is read on through its
    /// descriptor, if it is open, and then closed.
    fn orphan(&mut self, key: FileKey, family: &Family, was_newest: bool) {
        let Some(generation) = self.generations.get_mut(&key) else { return };
        let now = Instant::now();
        let has_successor = family.live().is_some();
        if has_successor && generation.unnamed_at.is_none() {
            generation.replaced_at = Some(SystemTime::now());
        }
        let whole = self.handles.get(key).and_then(|content| {
            let is_whole = content.is_compressed() || generation.position.is_in(content).ok()?;
            content.stat().ok().filter(|_| is_whole)
        });
        if let Some(stat) = whole {
            if generation.stat.replace(stat) != Some(stat) || generation.unnamed_at.is_none() {
                generation.unnamed_at = Some(now);
                return self.note_new_data(key);
            }
            let keep = if stat.is_deleted { KEEP_DELETED_OPEN } else { KEEP_MOVED_OPEN };
            let is_waiting = generation.may_have_data || generation.recheck_at.is_some();
            if is_waiting || generation.unnamed_at.is_some_and(|at| now < at + keep) {
                return;
            }
        }

        if family.members.iter().any(|member| member.stat.inode == generation.position.inode) {
            // The file was truncated, so its inode belongs to another generation from here on.
            generation.position.inode = Inode::default();
        }
        if generation.stat.is_none() && was_newest && has_successor {
            let message = format!(
                "the file that was {} is gone; any lines added to it while the agent was stopped are lost",
                family.name.display()
            );
            self.notices.warn(Topic::Loss, &message);
        }
        self.let_go(
            key,
            has_successor || whole.is_some_and(|stat| stat.is_deleted),
            "was removed or truncated",
        );
    }

    fn let_go(&mut self, key: FileKey, is_replaced: bool, fate: &str) {
        self.handles.close(key);
        let Some(generation) = self.generations.get_mut(&key) else { return };
        let (unread, path) = (generation.lag(), &generation.position.path);
        if unread > 0 {
            self.stats.lost_file_bytes.add(unread);
            let message =
                format!("{} {fate} with {unread} bytes unread, which are lost", path.display());
            self.notices.warn(Topic::Loss, &message);
        }
        if self.by_path.get(path) == Some(&key) {
            self.by_path.remove(path);
        }
        generation.position.gone = Some(Gone { since: self.clock.now(), is_replaced });
        (generation.stat, generation.unnamed_at, generation.may_have_data) = (None, None, false);
        generation.edited_lines.clear();
        self.unsaved.generations.insert(key);
        // If that was the log's last file, the log's next turn withdraws the advice about the log.
        let name = Arc::clone(&generation.position.log);
        self.queue(&name);
    }

    /// Closes the oldest deleted files while they hold more disk than is allowed.
    fn release_pinned(&mut self) {
        let pinned =
            self.generations.iter().map(|(key, generation)| (*key, generation.pinned_bytes()));
        let pinned: Vec<_> = pinned.filter(|&(_, bytes)| bytes > 0).collect();
        let mut total: u64 = pinned.iter().map(|(_, bytes)| bytes).sum();
        for (key, bytes) in pinned {
            if total > self.settings.max_pinned_bytes {
                self.let_go(key, true, "is deleted, and was let go to stay under --max-pinned,");
                total -= bytes;
            }
        }
    }

    fn forget_gone(&mut self, now: UnixMillis) {
        let gone = self
            .generations
            .iter()
            .filter_map(|(key, generation)| Some((*key, generation.position.gone?)));
        let mut gone: Vec<_> = gone.collect();
        gone.sort_by_key(|(_, gone)| std::cmp::Reverse(gone.since));
        for (rank, (key, gone)) in gone.into_iter().enumerate() {
            let remembered = if gone.is_replaced { REMEMBER_REPLACED } else { REMEMBER_VANISHED };
            if rank < MAX_GONE && now.since(gone.since) < remembered {
                continue;
            }
            let Some(generation) = self.generations.remove(&key) else { continue };
            let name = generation.position.log;
            self.unsaved.generations.insert(key);
            if let Some(log) = self.logs.get_mut(&name) {
                log.generations.retain(|&other| other != key);
                if log.generations.is_empty() {
                    self.logs.remove(&name);
                    self.notices.clear(Topic::Read, &name.to_string_lossy(), None);
                }
            }
            self.unsaved.logs.insert(name);
        }
    }
}
