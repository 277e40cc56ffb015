//! Which files a source names.
//!
//! As in a shell, `*` stays within one folder and skips hidden names, and `**`
//! crosses folders. A plain path names a file, or all that is under a folder.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use globset::{GlobBuilder, GlobMatcher};

use super::listing::{Kind, Listing};
use crate::shape::Rules;

/// Also ends a walk through a loop of links or mounts.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
enum Part {
    Literal(OsString),
    Wild { matcher: GlobMatcher, takes_hidden: bool },
    AnyDepth,
}

impl Part {
    fn matches(&self, name: &OsStr) -> bool {
        let is_hidden = name.as_bytes().starts_with(b".");
        match self {
            Self::Literal(literal) => literal == name,
            Self::Wild { matcher, takes_hidden } => {
                (*takes_hidden || !is_hidden) && matcher.is_match(name)
            }
            Self::AnyDepth => !is_hidden,
        }
    }
}

/// One `--file`.
#[derive(Clone, Debug)]
pub(super) struct FileGlob {
    /// Made absolute.
    pub text: String,
    parts: Vec<Part>,
}

fn compile(flag: &str, glob: &str) -> anyhow::Result<GlobMatcher> {
    let built = GlobBuilder::new(glob).literal_separator(true).build();
    let bad = |error: globset::Error| {
        anyhow!(
            "{flag} {glob:?} is not a glob: {}; write one such as '/var/log/**/*.log'",
            error.kind()
        )
    };
    Ok(built.map_err(bad)?.compile_matcher())
}

impl FileGlob {
    fn new(text: &str) -> anyhow::Result<Self> {
        let absolute = std::path::absolute(text).with_context(|| format!("--file {text:?}"))?;
        let (mut parts, mut so_far) = (Vec::new(), PathBuf::from("/"));
        for name in absolute.iter().skip(1) {
            so_far.push(name);
            let glob = name.to_string_lossy();
            // A name that exists as it is typed, brackets and all, is no glob.
            parts.push(if glob == "**" {
                Part::AnyDepth
            } else if !glob.contains(['*', '?', '[', '{']) || so_far.exists() {
                Part::Literal(name.to_owned())
            } else {
                Part::Wild {
                    matcher: compile("--file", &glob)?,
                    takes_hidden: glob.starts_with('.'),
                }
            });
        }
        // `**` matches no name too, so that this also names the file itself.
        if parts.iter().all(|part| matches!(part, Part::Literal(_))) {
            parts.push(Part::AnyDepth);
        }
        Ok(Self { text: so_far.to_string_lossy().into_owned(), parts })
    }

    pub(super) fn matches(&self, path: &Path) -> bool {
        fn rest_matches(parts: &[Part], names: &[&OsStr]) -> bool {
            match (parts, names) {
                ([], _) => names.is_empty(),
                ([Part::AnyDepth, later @ ..], _) if rest_matches(later, names) => true,
                ([part, later @ ..], [name, deeper @ ..]) if part.matches(name) => {
                    rest_matches(if matches!(part, Part::AnyDepth) { parts } else { later }, deeper)
                }
                _ => false,
            }
        }
        rest_matches(&self.parts, &path.iter().skip(1).collect::<Vec<_>>())
    }

    /// Every path that matches and is no folder. What `is_excluded` is not even opened.
    fn expand(&self, listing: &mut Listing, is_excluded: &dyn Fn(&Path) -> bool) -> Vec<PathBuf> {
        let mut found = Vec::new();
        walk(PathBuf::from("/"), &self.parts, listing, is_excluded, &mut found);
        found.retain(|path| !is_excluded(path));
        found
    }
}

fn walk(
    mut path: PathBuf,
    mut parts: &[Part],
    listing: &mut Listing,
    is_excluded: &dyn Fn(&Path) -> bool,
    found: &mut Vec<PathBuf>,
) {
    while let [Part::Literal(name), later @ ..] = parts {
        path.push(name);
        parts = later;
    }
    if !path.is_dir() {
        // Listed so that it is watched: that is where the path will appear.
        path.ancestors()
            .skip(1)
            .find(|folder| folder.is_dir())
            .map(|folder| listing.folder(folder));
        if matches!(parts, [] | [Part::AnyDepth]) && path.symlink_metadata().is_ok() {
            found.push(path);
        } else if let Err(error) = path.metadata() {
            listing.note_error(&path, &error);
        }
        return;
    }
    let [part, later @ ..] = parts else { return };
    if path.iter().count() > MAX_DEPTH {
        return;
    }
    let is_any_depth = matches!(part, Part::AnyDepth);
    if is_any_depth && !later.is_empty() {
        walk(path.clone(), later, listing, is_excluded, found);
    }
    let Some(folder) = listing.folder(&path) else { return };
    for entry in folder.entries().filter(|entry| part.matches(&entry.name)) {
        let child = path.join(&entry.name);
        match entry.kind {
            Kind::Folder if is_excluded(&child) => {}
            Kind::Folder if is_any_depth => walk(child, parts, listing, is_excluded, found),
            Kind::File if later.is_empty() => found.push(child),
            Kind::Link if later.is_empty() && child.is_file() => found.push(child),
            Kind::Folder | Kind::Link if !is_any_depth && !later.is_empty() => {
                walk(child, later, listing, is_excluded, found)
            }
            _ => {}
        }
    }
}

/// The files of one source, and the rules for their lines.
#[derive(Clone, Debug)]
pub(crate) struct FileSource {
    pub rules: Arc<Rules>,
    pub(super) globs: Vec<FileGlob>,
    excludes: Vec<GlobMatcher>,
}

impl FileSource {
    pub(crate) fn new(rules: Arc<Rules>) -> anyhow::Result<Self> {
        let globs = rules.settings.files.iter().map(|text| FileGlob::new(text));
        // One that is not absolute applies in every folder.
        let exclude = |text: &String| match text.trim_start_matches("./").trim_end_matches('/') {
            absolute if absolute.starts_with('/') => compile("--exclude", absolute),
            relative => compile("--exclude", &format!("**/{relative}")),
        };
        Ok(Self {
            globs: globs.collect::<anyhow::Result<_>>()?,
            excludes: rules.settings.excludes.iter().map(exclude).collect::<anyhow::Result<_>>()?,
            rules,
        })
    }

    /// The folders that `glob` spells out are wanted, whatever they are called.
    pub(super) fn excludes(&self, glob: &FileGlob, path: &Path) -> bool {
        let spelled = glob.parts.iter().take_while(|part| matches!(part, Part::Literal(_))).count();
        let found =
            || path.ancestors().take((path.iter().count() - 1).saturating_sub(spelled).max(1));
        self.excludes.iter().any(|exclude| found().any(|path| exclude.is_match(path)))
    }

    pub(super) fn expand(&self, glob: &FileGlob, listing: &mut Listing) -> Vec<PathBuf> {
        glob.expand(listing, &|path| self.excludes(glob, path))
    }

    pub(super) fn glob_of(&self, path: &Path) -> Option<&FileGlob> {
        self.globs.iter().find(|glob| glob.matches(path) && !self.excludes(glob, path))
    }

    pub(super) fn matches(&self, path: &Path) -> bool {
        self.glob_of(path).is_some()
    }

    /// A sentence for each glob that matches no file, and each file that cannot be opened.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for glob in &self.globs {
            let paths = self.expand(glob, &mut Listing::default());
            if paths.is_empty() {
                warnings.push(format!("{} matches no file yet", glob.text));
            }
            for path in paths {
                let failure = super::content::Content::open(&path).err();
                warnings.extend(failure.map(|error| super::content::explain(&path, &error)));
            }
        }
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expanding_and_matching_agree() {
        let root = tempfile::tempdir().unwrap();
        let all =
            ["a.log", "b.txt", ".hidden.log", "x/c.log", "x/y/d.log", "x/.git/e.log", "q[1].log"];
        for name in all {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, "").unwrap();
        }
        for (glob, expected) in [
            ("*.log", &["a.log", "q[1].log"][..]),
            ("**/*.log", &["a.log", "q[1].log", "x/c.log", "x/y/d.log"]),
            ("x/", &["x/c.log", "x/y/d.log"]),
            ("*/y/*", &["x/y/d.log"]),
            ("{a,b}.*", &["a.log", "b.txt"]),
            ("q[1].log", &["q[1].log"]),
            (".*.log", &[".hidden.log"]),
            ("none/*", &[]),
        ] {
            let glob = FileGlob::new(root.path().join(glob).to_str().unwrap()).unwrap();
            let mut found = glob.expand(&mut Listing::default(), &|_| false);
            found.sort();
            assert_eq!(
                found,
                expected.iter().map(|name| root.path().join(name)).collect::<Vec<_>>()
            );
            for name in all {
                assert_eq!(
                    glob.matches(&root.path().join(name)),
                    expected.contains(&name),
                    "{name}"
                );
            }
        }
    }
}
