//! Limits the text that each namespace may send in a second.
//!
//! Text is charged after it is admitted, so a batch of any size gets through. Its namespace is then
//! in debt, and waits until enough time has passed to pay for the text.

use std::collections::HashMap;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use oklog_common::frame::Batch;
use oklog_common::source::{Namespace, Source};
use parking_lot::Mutex;

use crate::base::settings::NamespaceRate;

/// A namespace may run this far ahead of its rate.
const BURST: Duration = Duration::from_secs(1);
/// Once this many namespaces are tracked, those with no debt are forgotten.
const MAX_REMEMBERED: usize = 10_000;

#[derive(Debug)]
pub(crate) struct RateLimits {
    rates: HashMap<Option<Namespace>, NonZeroU64>,
    /// The time at which each namespace will have paid for the text that it has sent.
    paid_at: Mutex<HashMap<Namespace, Instant>>,
}

/// A namespace has sent too much.
#[derive(Debug, thiserror::Error)]
#[error("the namespace {namespace} sends more than {} a second, which is its limit (--limit.rate); send again later", ByteSize(.rate.get()))]
pub(crate) struct OverRate {
    namespace: Namespace,
    rate: NonZeroU64,
    pub wait: Duration,
}

impl RateLimits {
    pub(super) fn new(rates: &[NamespaceRate]) -> Self {
        let rates = rates.iter().map(|rate| (rate.namespace.clone(), rate.bytes_per_second));
        Self { rates: rates.collect(), paid_at: Mutex::default() }
    }

    fn rate_of(&self, namespace: &Namespace) -> Option<NonZeroU64> {
        self.rates.get(&Some(namespace.clone())).or(self.rates.get(&None)).copied()
    }

    pub(crate) fn check(&self, source: &Source) -> Result<(), OverRate> {
        let namespace = source.stream().namespace();
        let Some(rate) = self.rate_of(&namespace) else { return Ok(()) };
        let paid_at = self.paid_at.lock().get(&namespace).copied();
        let wait = paid_at.and_then(|at| at.checked_duration_since(Instant::now() + BURST));
        wait.map_or(Ok(()), |wait| Err(OverRate { namespace, rate, wait }))
    }

    /// Waits until the source's namespace is within its rate. Use this if the sender cannot retry.
    pub(crate) async fn slow_down(&self, source: &Source) {
        while let Err(over) = self.check(source) {
            tokio::time::sleep(over.wait).await;
        }
    }

    pub(crate) fn charge(&self, source: &Source, text_bytes: u64) {
        let namespace = source.stream().namespace();
        let Some(rate) = self.rate_of(&namespace) else { return };
        let (now, mut paid_at) = (Instant::now(), self.paid_at.lock());
        if paid_at.len() >= MAX_REMEMBERED {
            paid_at.retain(|_, at| *at > now);
        }
        let at = paid_at.entry(namespace).or_insert(now);
        *at = now.max(*at) + Duration::from_secs_f64(text_bytes as f64 / rate.get() as f64);
    }

    pub(crate) fn charge_batch(&self, batch: &Batch) {
        if self.rates.is_empty() {
            return;
        }
        let mut text_bytes = vec![0; batch.sources.len()];
        for (record, entry) in batch.runs.records().zip(batch.entries.iter()) {
            text_bytes[record.source.get()] += entry.bytes.len() as u64 + 1;
        }
        batch.sources.iter().zip(text_bytes).for_each(|(source, bytes)| self.charge(source, bytes));
    }
}
