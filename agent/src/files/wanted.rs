//! Which of a log's rotated files the operator wants.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Duration;

use super::Files;
use super::survey::{Family, Member};

impl Files {
    /// Whether a file that looks rotated from `log` is in fact another source's.
    /// A source that takes the live name too is only a catch-all.
    pub(super) fn is_another_sources(&self, log: &Path, name: &OsStr) -> bool {
        let path = log.with_file_name(name);
        let mut sources = self.settings.sources.iter();
        self.settings.sources.len() > 1
            && sources
                .find(|source| source.matches(&path))
                .is_some_and(|source| !source.matches(log))
    }

    pub(super) fn is_excluded(&self, family: &Family, member: &Member) -> bool {
        let source = &self.settings.sources[family.source];
        let as_named = family.name.with_file_name(member.path.file_name().unwrap_or_default());
        source.glob_of(&family.name).is_some_and(|glob| source.excludes(glob, &as_named))
    }

    /// Whether a glob names the file, and not only the log that it was rotated from.
    pub(super) fn is_asked_for(&self, family: &Family, member: &Member) -> bool {
        let as_named = family.name.with_file_name(member.path.file_name().unwrap_or_default());
        member.is_live || self.settings.sources[family.source].matches(&as_named)
    }

    /// Whether what a newly found file holds dates from before the agent was told of it, and is unwanted.
    pub(super) fn is_history(&self, family: &Family, member: &Member) -> bool {
        let source = &self.settings.sources[family.source];
        let first_seen =
            source.glob_of(&family.name).and_then(|glob| self.first_seen.get(&glob.text));
        if self.is_asked_for(family, member) {
            first_seen.is_none() && source.rules.settings.from_end
        } else {
            // File times lag the clock by a tick, and gzip rounds them down to a second.
            let modified = member.stat.modified_at().saturating_add(Duration::from_secs(1));
            first_seen.is_none_or(|&first_seen| modified < first_seen)
        }
    }
}
