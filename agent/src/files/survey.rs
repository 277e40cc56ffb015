//! The first step of a scan: which logs there are, and which files may belong to each.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use super::content::{Inode, Stat};
use super::listing::{Kind, Listing};
use super::rotation::{live_names, rotation_count};
use super::{Files, LogName};

/// Login records: binary, with no magic to tell by.
const BINARY_NAMES: [&str; 6] = ["wtmp", "btmp", "utmp", "lastlog", "faillog", "tallylog"];

/// A file that may be a generation.
#[derive(Clone, Debug)]
pub(super) struct Member {
    /// With no links.
    pub path: PathBuf,
    pub stat: Stat,
    /// It has the log's own name.
    pub is_live: bool,
}

/// A log, and its files.
#[derive(Debug)]
pub(super) struct Family {
    pub name: LogName,
    /// Its position in the settings.
    pub source: usize,
    pub members: Vec<Member>,
}

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub families: Vec<Family>,
    pub listing: Listing,
    /// The globs that match no file.
    pub unmatched: Vec<String>,
}

impl Files {
    pub(super) fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        let mut matched: BTreeMap<PathBuf, usize> = BTreeMap::new();
        for (index, source) in self.settings.sources.iter().enumerate() {
            for glob in &source.globs {
                let mut has_match = false;
                for path in source.expand(glob, &mut survey.listing) {
                    if !self.is_off_limits(&path) {
                        has_match = true;
                        matched.entry(path).or_insert(index);
                    }
                }
                survey.unmatched.extend((!has_match).then(|| glob.text.clone()));
            }
        }

        // A rotated file that a glob matches too is no log of its own.
        let is_log = |path: &Path| matched.contains_key(path) || self.logs.contains_key(path);
        let is_rotated = |path: &Path| {
            let name = path.file_name().unwrap_or_default();
            let mut logs = live_names(name).into_iter().map(|live| path.with_file_name(live));
            logs.any(|log| is_log(&log) && !self.is_another_sources(&log, name))
        };
        let found = matched.iter().filter(|(path, _)| !is_rotated(path));
        let mut names: Vec<(LogName, usize)> =
            found.map(|(path, &source)| (path.as_path().into(), source)).collect();
        for name in
            self.logs.keys().filter(|name| !matched.contains_key(&***name) && !is_rotated(name))
        {
            let source = self.settings.sources.iter().position(|source| source.matches(name));
            names.extend(source.map(|source| (name.clone(), source)));
        }
        for (name, source) in names {
            let members = self.named_members(&name, &mut survey.listing);
            survey.families.push(Family { name, source, members });
        }
        self.add_strays(&mut survey);
        survey
    }

    pub(super) fn named_members(&self, log: &Path, listing: &mut Listing) -> Vec<Member> {
        let mut members = files_named_after(log, listing);
        members.retain(|member| {
            member.is_live
                || !self.is_another_sources(log, member.path.file_name().unwrap_or_default())
        });
        members
    }

    fn is_off_limits(&self, path: &Path) -> bool {
        let stem = path.file_prefix().unwrap_or_default();
        self.settings.own_folders.iter().any(|own| path.starts_with(own))
            || (BINARY_NAMES.iter().any(|name| stem == *name)
                && path.extension().is_none_or(|e| e != "log"))
    }

    /// Finds the generations that no name leads to: renamed freely, or left behind by a link.
    fn add_strays(&self, survey: &mut Survey) {
        let members = survey.families.iter().flat_map(|family| &family.members);
        let found: HashSet<Inode> = members.map(|member| member.stat.inode).collect();
        for family in &mut survey.families {
            let keys = self.logs.get(&family.name).map_or(&[][..], |log| &log.generations);
            for position in
                keys.iter().filter_map(|key| self.generations.get(key)).map(|g| &g.position)
            {
                if position.gone.is_some() || found.contains(&position.inode) {
                    continue;
                }
                let folder =
                    position.path.parent().and_then(|folder| survey.listing.folder(folder));
                let renamed = folder.and_then(|folder| {
                    let entry = folder
                        .entries()
                        .find(|entry| entry.inode_number == position.inode.number)?;
                    Some(folder.real_path.join(&entry.name))
                });
                let path = renamed.unwrap_or_else(|| position.path.clone());
                let stat = Stat::of(&path).ok().filter(|stat| stat.inode == position.inode);
                family.members.extend(stat.map(|stat| Member { path, stat, is_live: false }));
            }
        }
    }
}

/// The file under the log's name, and those named as rotated from it or from its link's target.
fn files_named_after(log: &Path, listing: &mut Listing) -> Vec<Member> {
    let mut live = None;
    let mut rotated = Vec::new();
    let mut home = Some(log.to_owned());
    while let Some(path) = home.take() {
        let name = path.file_name().unwrap_or_default();
        let Some(folder) = path.parent().and_then(|folder| listing.folder(folder)) else {
            // A folder that cannot be listed may still let its files be opened.
            live = path.canonicalize().ok();
            break;
        };
        rotated.extend(folder.rotated_from(name).map(|entry| folder.real_path.join(&entry.name)));
        match folder.entry(name).map(|entry| entry.kind) {
            Some(Kind::Link) if path == log => home = path.canonicalize().ok(),
            Some(Kind::File | Kind::Other) => live = Some(folder.real_path.join(name)),
            _ => {}
        }
    }
    rotated.retain(|path| Some(path) != live.as_ref());

    let paths = live
        .iter()
        .map(|path| (path.clone(), true))
        .chain(rotated.into_iter().map(|path| (path, false)));
    let member = |(path, is_live): (PathBuf, bool)| {
        let stat = Stat::of(&path).inspect_err(|error| listing.note_error(&path, error)).ok()?;
        Some(Member { path, stat, is_live })
    };
    paths.filter_map(member).collect()
}

impl Family {
    /// The positions of the members in the order in which they were written.
    pub(super) fn oldest_first(&self) -> Vec<usize> {
        let live_name = self.name.file_name().unwrap_or_default();
        let count = |member: &Member| rotation_count(member.path.file_name()?, live_name);
        let mut order: Vec<usize> = (0..self.members.len()).collect();
        order.sort_by_key(|&index| {
            let member = &self.members[index];
            (member.is_live, member.stat.modified, &member.path)
        });
        // Numbers are surer than times, which compression may reset. They reorder the numbered among themselves.
        let slots: Vec<usize> =
            (0..order.len()).filter(|&slot| count(&self.members[order[slot]]).is_some()).collect();
        let mut numbered: Vec<usize> = slots.iter().map(|&slot| order[slot]).collect();
        numbered.sort_by_key(|&index| Reverse(count(&self.members[index])));
        slots.into_iter().zip(numbered).for_each(|(slot, index)| order[slot] = index);
        order
    }
}
