//! What a run is to do.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;

use super::layout::Layout;
use super::operator::Act;

/// Which binaries a process runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Build {
    Current,
    /// The binaries from which the cluster is upgraded.
    Older,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(super) seed: u64,
    /// The least length of the run, which continues until each of its acts has occurred once.
    pub(super) length: Duration,
    pub(super) has_faults: bool,
    pub(super) acts: Vec<Act>,
    pub(super) is_soak: bool,
    binaries: PathBuf,
    older_binaries: Option<PathBuf>,
}

impl Plan {
    /// Plans a run of the binaries under test with load, and no faults or acts.
    pub(super) fn calm(seed: u64) -> Self {
        Self {
            seed,
            length: Duration::ZERO,
            has_faults: false,
            acts: Vec::new(),
            is_soak: false,
            binaries: Path::new(env!("CARGO_BIN_EXE_oklog")).parent().unwrap().to_owned(),
            older_binaries: None,
        }
    }

    /// Plans a run that starts on `older_binaries`, and is upgraded under load.
    pub(crate) fn upgrade(seed: u64, older_binaries: PathBuf) -> Self {
        Self { older_binaries: Some(older_binaries), ..Self::calm(seed) }
    }

    /// Reads the options that `tests/faults/run` has set. The default is a minute of faults.
    pub(super) fn from_environment() -> Self {
        let variable = |name| std::env::var(name).ok();
        let number = |name, usual| {
            variable(name).map_or(usual, |value| value.parse().expect("a whole number"))
        };
        let (calm, is_soak) =
            (Self::calm(number("FAULTS_SEED", 1)), variable("FAULTS_SOAK").is_some());
        let acts = match variable("FAULTS_ACTS").as_deref() {
            None | Some("none") => Vec::new(),
            Some("all") => Act::value_variants().to_vec(),
            Some(names) => {
                names.split(',').map(|name| Act::from_str(name, false).unwrap()).collect()
            }
        };
        Self {
            seed: calm.seed,
            length: Duration::from_secs(number("FAULTS_SECONDS", 60)),
            has_faults: !is_soak && variable("FAULTS_NONE").is_none(),
            acts,
            is_soak,
            binaries: variable("FAULTS_BINARIES").map_or(calm.binaries, PathBuf::from),
            older_binaries: variable("FAULTS_UPGRADE_FROM").map(PathBuf::from),
        }
    }

    pub(super) fn layout(&self) -> Layout {
        Layout::of_seed(self.seed)
    }

    /// Returns whether the run has an archive. An archive soon has a copy of every line, which
    /// hides a store's loss, so runs with an even seed have none.
    pub(super) fn has_archive(&self) -> bool {
        self.is_soak || self.seed % 2 == 1
    }

    pub(super) fn first_build(&self) -> Build {
        if self.older_binaries.is_some() { Build::Older } else { Build::Current }
    }

    pub(super) fn binaries(&self, build: Build) -> &Path {
        match build {
            Build::Current => &self.binaries,
            Build::Older => self.older_binaries.as_ref().expect("a plan with an upgrade"),
        }
    }

    /// Returns the command that repeats this run's faults and acts.
    pub(super) fn command(&self) -> String {
        let names = self.acts.iter().map(|act| act.name()).collect::<Vec<_>>().join(",");
        let mut words = vec![format!("tests/faults/run {} {}", self.seed, self.length.as_secs())];
        if self.is_soak {
            words.push("--soak".to_owned());
        } else {
            words.push(format!("--acts {}", if names.is_empty() { "none" } else { &names }));
            words.extend((!self.has_faults).then(|| "--no-faults".to_owned()));
        }
        words.push(format!("--binaries {}", self.binaries.display()));
        let older = self.older_binaries.iter();
        words.extend(older.map(|older| format!("--upgrade-from {}", older.display())));
        words.join(" ")
    }
}
