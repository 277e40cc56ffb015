//! The agent's settings, checked and compiled for the reading thread.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use oklog_common::api::Mode;

use super::journal::Journal;
use crate::files::{FileSettings, FileSource};
use crate::settings::AgentSettings;
use crate::shape::Rules;
use crate::shared::Shared;
use crate::spool::{Policy, Positions};

const DISK_BUFFER_BYTES: u64 = 512 << 20;
const MEMORY_BUFFER_BYTES: u64 = 8 << 20;
const MAX_BATCH_BYTES: usize = 2 << 20;

#[derive(Debug)]
pub(crate) struct Inputs {
    pub files: FileSettings,
    pub stdin: Option<Arc<Rules>>,
    pub(super) journals: Vec<Arc<Rules>>,
    /// Warnings about settings that may be mistakes.
    pub warnings: Vec<String>,
    /// Whether the agent stops at the end of its inputs.
    pub ends: bool,
    pub policy: Policy,
    pub batch_bytes: usize,
    pub linger: Duration,
}

impl AgentSettings {
    /// Checks that an agent could run with these settings. An error names the cause and the fix.
    pub fn validate(&self) -> anyhow::Result<()> {
        self.credentials.check()?;
        Inputs::new(self).map(drop)
    }
}

impl Inputs {
    pub(crate) fn new(settings: &AgentSettings) -> anyhow::Result<Self> {
        ensure!(
            !settings.ingesters.is_empty(),
            "no ingester is named; give one such as localhost:7651"
        );
        ensure!(settings.copies >= 1, "--copies must be at least 1");
        ensure!(settings.once || settings.deadline.is_none(), "--deadline needs --once");
        ensure!(settings.batch_bytes <= MAX_BATCH_BYTES, "--batch-size must be at most 2MiB");
        let (mut sources, mut stdin, mut journals) = (Vec::new(), None, Vec::<Arc<Rules>>::new());
        let mut warnings = BTreeSet::new();
        for source in &settings.sources {
            let rules = Rules::new(source)?;
            warnings.extend(rules.warnings());
            ensure!(
                source.stdin || source.journald || !source.files.is_empty(),
                "a source names no input; give it a file, stdin or journald"
            );
            if source.stdin && stdin.replace(Arc::clone(&rules)).is_some() {
                bail!("two sources read stdin; keep one");
            }
            if source.journald {
                let is_same = |other: &Arc<Rules>| Journal::name(other) == Journal::name(&rules);
                ensure!(
                    !journals.iter().any(is_same),
                    "two sources read the same journal entries; keep one"
                );
                Journal::check(source)?;
                journals.push(Arc::clone(&rules));
            }
            if !source.files.is_empty() {
                sources.push(FileSource::new(rules)?);
            }
        }

        // A glob may reach the state folder by either path.
        let own = settings.own_folders.iter().chain(&settings.state_dir);
        let own_folders =
            own.flat_map(|folder| [std::path::absolute(folder), folder.canonicalize()]);
        let default_capacity =
            if settings.state_dir.is_some() { DISK_BUFFER_BYTES } else { MEMORY_BUFFER_BYTES };
        Ok(Self {
            ends: settings.once || (sources.is_empty() && journals.is_empty()),
            files: FileSettings {
                sources,
                own_folders: own_folders.flatten().collect(),
                once: settings.once,
                max_pinned_bytes: settings.max_pinned_bytes,
            },
            stdin,
            journals,
            warnings: warnings.into_iter().collect(),
            policy: Policy {
                capacity: settings.buffer_bytes.unwrap_or(default_capacity),
                when_full: settings.when_full,
                syncs: settings.likely_mode() != Mode::Fast,
            },
            batch_bytes: settings.batch_bytes,
            linger: settings.linger,
        })
    }

    pub(super) fn start_journals(&self, positions: &Positions, shared: &Shared) -> Vec<Journal> {
        self.journals
            .iter()
            .map(|rules| Journal::start(rules, self.files.once, positions, shared))
            .collect()
    }
}
