//! The files that a glob matches and that are not read, with the reason for each.
//!
//! The list is made when the status is asked for, so it costs a scan nothing.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Files;
use super::content::{Inode, Stat};
use super::listing::Listing;
use crate::status::FileStatus;

/// The most skipped files that the status lists. One last row counts the rest.
const MAX_ROWS: usize = 10_000;
/// The names of login records, which are binary and have no magic number.
const BINARY_NAMES: [&str; 6] = ["wtmp", "btmp", "utmp", "lastlog", "faillog", "tallylog"];

/// Why a file is not read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Skip {
    Excluded,
    Folder,
    LinkToFolder,
    NotRegular,
    OwnFolder,
    LoginRecords,
    Empty,
    /// The file's text equals the start of the file at this path.
    Copy(Arc<Path>),
    /// The file is the file at this path, being compressed or moved.
    Twin(Arc<Path>),
    Backup,
    /// The file was the live file until an editor's save replaced it, and its text is already
    /// shipped.
    Superseded,
    /// The file is named like a rotated file, but no glob names it and the log was never rotated to
    /// such a name.
    Unrelated,
    Older,
    /// The file cannot be classified yet.
    Waiting,
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Copy(of) | Self::Twin(of) => return write!(f, "a copy of {}", of.display()),
            Self::Excluded => "excluded",
            Self::Folder => "a folder; end the glob in /** to read what is under it",
            Self::LinkToFolder => {
                "a link to a folder; name it with --file to read what is under it"
            }
            Self::NotRegular => "not a regular file",
            Self::OwnFolder => "in oklog's own folder",
            Self::LoginRecords => "binary login records",
            Self::Empty => "empty",
            Self::Backup | Self::Superseded => "a backup or draft of another file",
            Self::Unrelated => "not known to be a rotated file",
            Self::Older => "older than the agent's first look at it",
            Self::Waiting => "new or changing; it is looked at again in a moment",
        })
    }
}

/// A file that has nothing to read until it changes.
#[derive(Debug)]
pub(super) struct Ignored {
    pub stat: Stat,
    pub reason: Skip,
    pub has_warned: bool,
}

impl Files {
    /// Returns why the file must not be read under any glob, if there is a reason.
    pub(super) fn off_limits(&self, path: &Path) -> Option<Skip> {
        if self.settings.own_folders.iter().any(|own| path.starts_with(own)) {
            return Some(Skip::OwnFolder);
        }
        let stem = path.file_prefix().unwrap_or_default();
        let is_binary = BINARY_NAMES.iter().any(|name| stem == *name);
        (is_binary && path.extension().is_none_or(|e| e != "log")).then_some(Skip::LoginRecords)
    }

    /// Returns a status row for each matched path that is not read.
    pub(super) fn skipped_rows(&self) -> Vec<FileStatus> {
        let mut listing = Listing::default();
        let mut matches: BTreeMap<PathBuf, Option<Skip>> = BTreeMap::new();
        for source in &self.settings.sources {
            for glob in &source.globs {
                let mut pass_over = |path, skip| _ = matches.entry(path).or_insert(Some(skip));
                for path in source.expand(glob, &mut listing, &mut pass_over) {
                    let skip = self.off_limits(&path);
                    matches.insert(path, skip);
                }
            }
        }
        let copies = self.ignored.iter().filter(|(_, file)| matches!(file.reason, Skip::Copy(_)));
        let unreadable = self.problems.keys().map(PathBuf::from);
        for path in copies.map(|(path, _)| path.clone()).chain(unreadable) {
            matches.entry(path).or_insert(None);
        }

        let positions = || self.followed().map(|(_, generation)| &generation.position);
        let read_paths: HashSet<&Path> = positions().map(|position| &*position.path).collect();
        let by_inode = positions().map(|position| (position.inode, &*position.path)).collect();
        let mut skipped = matches.into_iter().filter(|(path, _)| !read_paths.contains(&**path));
        let row = |path: &Path, reason| FileStatus {
            path: path.to_string_lossy().into_owned(),
            skipped: Some(reason),
            ..FileStatus::default()
        };
        let mut rows = Vec::new();
        for (path, skip) in skipped.by_ref().take(MAX_ROWS) {
            let reason = skip.map_or_else(|| self.why_unread(&path, &by_inode), |s| s.to_string());
            rows.push(row(&path, reason));
        }
        if let Some((path, _)) = skipped.next() {
            rows.push(row(&path, format!("not read, nor are {} more after it", skipped.count())));
        }
        rows
    }

    /// Returns why the last scan did not start to read a file that a glob names.
    fn why_unread(&self, path: &Path, read: &HashMap<Inode, &Path>) -> String {
        let real_path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let problem_of = |path: &Path| self.problems.get(&*path.to_string_lossy());
        if let Some(problem) = problem_of(path).or_else(|| problem_of(&real_path)) {
            return problem.clone();
        }
        if let Some(other) = Stat::of(path).ok().and_then(|stat| read.get(&stat.inode)) {
            return format!("another name of {}, which is read", other.display());
        }
        self.ignored.get(&real_path).map_or(&Skip::Waiting, |file| &file.reason).to_string()
    }
}
