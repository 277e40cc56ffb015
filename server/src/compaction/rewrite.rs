//! Writes segments again as one, without their repeats and what has expired or was truncated.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use oklog_common::runs::SourceIndex;
use oklog_common::time::UnixMillis;

use super::{Compactor, Sieve};
use crate::legacy_metrics::CompactionKind;
use crate::retention::Lifeline;
use crate::segment::{Maturity, MergeError, MergeInput, Screen, SegmentWriter, merge};
use crate::store::{Draft, StoredSegment};

/// For each stripe. A node that is always busy must still compact.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const PAUSE_STEP: Duration = Duration::from_millis(20);

pub(crate) struct Rewrite<'a> {
    /// They are local files.
    pub inputs: &'a [Arc<StoredSegment>],
    pub sieve: Sieve,
    pub settles: bool,
    pub is_dense: bool,
}

struct Screening<'a> {
    compactor: &'a Compactor,
    inputs: &'a [Arc<StoredSegment>],
    sieve: Sieve,
    /// By input, and then by source.
    lifelines: Vec<Vec<Lifeline>>,
}

impl Compactor {
    /// Returns once the draft is synced. An input that is found damaged is marked.
    pub(crate) fn rewrite(&self, rewrite: Rewrite<'_>, draft: &Draft<'_>) -> anyhow::Result<()> {
        let bytes = rewrite.inputs.iter().map(|input| input.size).sum();
        let inputs = rewrite.inputs;
        self.store.working_bytes.fetch_add(bytes, Relaxed);
        let (kind, started) =
            (if rewrite.settles { "Overlapping" } else { "Sequential" }, Instant::now());
        let written = self.threads.install(|| self.write(rewrite, draft));
        let labels = CompactionKind {
            kind,
            compacted: inputs.len().min(64) as u64,
            result: if written.is_ok() { "OK" } else { "Error" },
        };
        self.store
            .environment
            .metrics
            .legacy
            .compaction_seconds
            .get_or_create(&labels)
            .observe(started.elapsed().as_secs_f64());
        self.store.working_bytes.fetch_sub(bytes, Relaxed);
        written.map_err(|error| match error {
            MergeError::Input(input, error) => {
                inputs[input].note_error(&error);
                anyhow!("cannot read {}: {error}", inputs[input].path.display())
            }
            MergeError::Output(error) => anyhow!("cannot write {}: {error}", draft.path.display()),
        })
    }

    fn write(&self, rewrite: Rewrite<'_>, draft: &Draft<'_>) -> Result<(), MergeError> {
        let Rewrite { inputs, sieve, settles, is_dense } = rewrite;
        let open = |input: &StoredSegment| {
            Ok::<_, FileError>(MergeInput { reader: input.open()?, footer: input.footer()? })
        };
        let opened = inputs
            .iter()
            .enumerate()
            .map(|(index, input)| open(input).map_err(|error| MergeError::Input(index, error)));
        let opened: Vec<_> = opened.collect::<Result<_, _>>()?;

        let rewrites =
            inputs.iter().map(|input| input.trailer.maturity.rewrites).max().unwrap_or(0);
        let maturity = Maturity { rewrites: rewrites.saturating_add(1), is_settled: settles };
        let layout = if is_dense { self.layout.dense() } else { self.layout };
        let mut writer =
            SegmentWriter::new(draft.create().map_err(MergeError::Output)?, layout, maturity);
        // The rows of erased records stay, so that repair never takes them for missing.
        writer.add_batches(sieve.kept_rows());

        let unerasable = self.store.unerasable();
        let lifelines = |input: &MergeInput| {
            input.footer.sources.iter().map(|entry| unerasable.of(&entry.source)).collect()
        };
        let mut screening = Screening {
            compactor: self,
            inputs,
            sieve,
            lifelines: opened.iter().map(lifelines).collect(),
        };
        merge(&opened, &mut screening, &mut writer)?;
        writer.finish().map_err(MergeError::Output)
    }
}

impl Screen for Screening<'_> {
    fn admit(&mut self, input: usize, source: SourceIndex, id: RecordId) -> Option<UnixMillis> {
        // No file that oklog wrote has a record without a row. If one does, the record is kept.
        let Some((row, is_kept)) = self.sieve.pass(id) else {
            return Some(self.inputs[input].trailer.arrivals.to);
        };
        (is_kept && self.lifelines[input][source.get()].shows(id, row.arrival.time))
            .then_some(row.arrival.time)
    }

    fn pause(&mut self) -> io::Result<()> {
        let Compactor { store, stop, .. } = self.compactor;
        let (metrics, started) = (&store.environment.metrics, Instant::now());
        let is_busy = || {
            metrics.running_searches.get() > 0
                || metrics.backlog_bytes.get() > store.settings.target_bytes as i64
        };
        while is_busy() && started.elapsed() < LONGEST_PAUSE && !stop.is_cancelled() {
            std::thread::sleep(PAUSE_STEP);
        }
        if stop.is_cancelled() { Err(io::Error::other("the server is stopping")) } else { Ok(()) }
    }
}
