//! Chooses which of a window's segments to merge. No I/O happens here.
//!
//! While records come in, sixteen small segments of one generation make one of the next.
//! Once the window is quiet, or there is enough for a full segment, they settle. So a byte
//! is rewritten up to twice while it is in a small segment, once to settle, and perhaps once
//! more to join what came late.

use std::sync::Arc;
use std::time::Duration;

use crate::store::StoredSegment;

const FAN_IN: usize = 16;
/// Only windows of over 4,096 segments get this far.
const MAX_GENERATION: u8 = 3;
const MAX_INPUTS: usize = 64;
/// A segment that was rewritten this often is merged no more.
const MAX_REWRITES: u8 = 6;
/// A segment is also full by the memory that its tables take, or by the blocks that they list.
const FULL_TABLE_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub full_bytes: u64,
    /// The most that the disk can spare for an output.
    pub room_bytes: u64,
    pub settle_after: Duration,
    pub uptime: Duration,
}

pub(super) struct Window<'a> {
    pub is_over: bool,
    pub segments: Vec<&'a Arc<StoredSegment>>,
}

#[derive(Debug)]
pub(super) struct Job {
    pub inputs: Vec<Arc<StoredSegment>>,
    pub settles: bool,
}

impl Limits {
    /// 1 for a full segment.
    fn fullness(self, segment: &StoredSegment) -> f64 {
        let by_tables = segment.trailer.table_bytes() as f64 / FULL_TABLE_BYTES as f64;
        by_tables.max(segment.size as f64 / self.full_bytes as f64)
    }

    fn is_ripe(self, segment: &StoredSegment) -> bool {
        self.uptime.saturating_sub(segment.added_at) >= self.settle_after
    }

    /// As many as make one segment, neighbours in record time first, and whether any was left out.
    fn fill(self, mut segments: Vec<&Arc<StoredSegment>>) -> (Vec<Arc<StoredSegment>>, bool) {
        segments.sort_by_key(|segment| segment.trailer.ids.first);
        let (mut chosen, mut fullness, mut bytes) = (Vec::new(), 0.0, 0);
        for &segment in &segments {
            let fits = chosen.is_empty() || fullness + self.fullness(segment) <= 1.0;
            if fits && bytes + segment.size <= self.room_bytes && chosen.len() < MAX_INPUTS {
                chosen.push(Arc::clone(segment));
                (fullness, bytes) = (fullness + self.fullness(segment), bytes + segment.size);
            }
        }
        let is_full = chosen.len() < segments.len() && fullness >= 0.5;
        (chosen, is_full)
    }
}

impl Window<'_> {
    fn chosen(&self, is_chosen: impl Fn(&StoredSegment) -> bool) -> Vec<&Arc<StoredSegment>> {
        self.segments.iter().copied().filter(|segment| is_chosen(segment)).collect()
    }

    pub(super) fn is_quiet(&self, limits: Limits) -> bool {
        self.segments.iter().all(|segment| limits.is_ripe(segment))
    }

    pub(super) fn merging(&self, limits: Limits) -> Option<Job> {
        // What settles in one job needs no merging first.
        if self.segments.len() < FAN_IN
            || (self.segments.len() <= MAX_INPUTS && self.is_quiet(limits))
        {
            return None;
        }
        (0..MAX_GENERATION).find_map(|generation| {
            let small = self.chosen(|segment| {
                let maturity = segment.trailer.maturity;
                !maturity.is_settled
                    && maturity.rewrites == generation
                    && limits.fullness(segment) <= 1.0 / FAN_IN as f64
            });
            let (inputs, _) = limits.fill(small);
            (inputs.len() >= FAN_IN).then_some(Job { inputs, settles: false })
        })
    }

    pub(super) fn settling(&self, limits: Limits) -> Option<Job> {
        let is_quiet = self.is_quiet(limits);
        let ready = self.chosen(|segment| match segment.trailer.maturity {
            maturity if maturity.is_settled => {
                is_quiet
                    && self.is_over
                    && maturity.rewrites < MAX_REWRITES
                    && limits.fullness(segment) < 0.5
            }
            _ => limits.is_ripe(segment),
        });
        let is_settled = |segment: &StoredSegment| segment.trailer.maturity.is_settled;
        let (mut inputs, is_full) = limits.fill(ready);
        if inputs.len() == 1 && is_settled(&inputs[0]) {
            (inputs, _) = limits.fill(self.chosen(|segment| !is_settled(segment)));
        }
        (!inputs.is_empty() && (is_quiet || is_full)).then_some(Job { inputs, settles: true })
    }
}
