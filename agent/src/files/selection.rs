//! Selects which of a log's rotated files are shipped.

use std::path::Path;
use std::time::Duration;

use oklog_common::time::UnixMillis;

use super::Files;
use super::globs::{FileGlob, FileSource};
use super::rotation::is_named_compressed_but_not_gzip;
use super::survey::{Family, Member};

/// Returns the `first_seen` key for when a glob's `--olddir` was first searched.
fn old_dir_name(glob: &FileGlob, old_dir: &Path) -> String {
    format!("{}\0{}", glob.text, old_dir.display())
}

/// Returns the `first_seen` key for when a glob's rotated files in zstd, xz and bzip2 were first
/// looked for. Older agents skipped those files.
fn compressors_name(glob: &FileGlob) -> String {
    format!("{}\0", glob.text)
}

impl Files {
    pub(super) fn note_first_seen(&mut self, time: UnixMillis) {
        for source in &self.settings.sources {
            for glob in &source.globs {
                let old_dirs = source.rules.settings.old_dirs.iter();
                let names = [glob.text.clone(), compressors_name(glob)].into_iter();
                for name in names.chain(old_dirs.map(|old_dir| old_dir_name(glob, old_dir))) {
                    self.unsaved.first_seen |= !self.first_seen.contains_key(&name);
                    self.first_seen.entry(name).or_insert(time);
                }
            }
        }
    }

    /// Returns whether the file at `path`, which looks rotated from `log`, belongs to another
    /// source. A source that also matches `log` is only a catch-all, and does not count.
    pub(super) fn is_another_sources(&self, log: &Path, path: &Path) -> bool {
        let mut sources = self.settings.sources.iter();
        self.settings.sources.len() > 1
            && sources
                .find(|source| source.matches(path))
                .is_some_and(|source| !source.matches(log))
    }

    fn source_of(&self, family: &Family) -> &FileSource {
        &self.settings.sources[family.source]
    }

    /// Returns whether an `--exclude` matches the member. Only the file's name is tested, because
    /// an `--olddir` is never excluded.
    pub(super) fn is_excluded(&self, family: &Family, member: &Member) -> bool {
        let (source, path) = (self.source_of(family), family.name.with_file_name(member.name()));
        source.glob_of(&family.name).is_some_and(|glob| source.excludes(glob, &path))
    }

    /// Returns whether a glob names the file itself, and not only the log that it was rotated from.
    pub(super) fn is_asked_for(&self, family: &Family, member: &Member) -> bool {
        let source = self.source_of(family);
        member.is_live
            || source.matches(&family.as_named(member))
            || (member.old_dir.is_some() && source.matches(&member.path))
    }

    /// Returns whether a `--file` names exactly the file's path, with no wildcard.
    pub(super) fn is_spelled_out(&self, family: &Family, member: &Member) -> bool {
        let path = family.as_named(member);
        self.source_of(family).globs.iter().any(|glob| glob.spells(&path))
    }

    /// Returns whether a newly found file's text predates the agent's first scan for it, and should
    /// be skipped. `follows_known` says that the file was written after the files that the agent
    /// knows.
    pub(super) fn is_history(&self, family: &Family, member: &Member, follows_known: bool) -> bool {
        let source = self.source_of(family);
        let glob = source.glob_of(&family.name);
        let first_seen = glob.and_then(|glob| self.first_seen.get(&glob.text));
        if self.is_asked_for(family, member) {
            return first_seen.is_none() && source.rules.settings.from_end;
        }
        let (Some(glob), Some(first_seen)) = (glob, first_seen) else { return true };
        // File times lag the clock by a tick, and gzip rounds them down to a second.
        let modified = member.stat.modified_at().saturating_add(Duration::from_secs(1));

        // A file that earlier scans did not look for was most likely shipped before it was rotated.
        let old_dirs = source.rules.settings.old_dirs.iter().filter(|_| member.old_dir.is_some());
        let mut searches: Vec<_> = old_dirs.map(|old_dir| old_dir_name(glob, old_dir)).collect();
        searches
            .extend(is_named_compressed_but_not_gzip(&member.path).then(|| compressors_name(glob)));
        let was_out_of_sight =
            |name: &String| self.first_seen.get(name).is_none_or(|&since| modified < since);
        modified < *first_seen || (!follows_known && searches.iter().any(was_out_of_sight))
    }
}
