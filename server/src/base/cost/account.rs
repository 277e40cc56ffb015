//! An account: the CPU time and memory that one search, tail, exact reader or alert rule has used
//! on this node, and whether it is paused or cancelled.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oklog_common::cost::{RunningSearch, SearchId};
use oklog_common::query::Query;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::cancel::Cancel;

const PAUSE_POLL: Duration = Duration::from_millis(20);

thread_local! {
    /// The thread's CPU clock at the last charge. `None` unless the thread is working for an
    /// account.
    static CHARGED_UNTIL: Cell<Option<Duration>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum AccountKind {
    #[default]
    Search,
    Tail,
    Reader,
    /// An alert rule. Rules are never paused or cancelled, because alerts matter most in an outage.
    Rule,
    /// This node's part of a search that a client sent to another node.
    Subquery,
}

impl AccountKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Search => "search",
            Self::Tail => "tail",
            Self::Reader => "reader",
            Self::Rule => "rule",
            Self::Subquery => "share",
        }
    }
}

/// The search, tail, reader or rule that an account belongs to.
#[derive(Debug, Default)]
pub(crate) struct Purpose {
    pub id: SearchId,
    pub kind: AccountKind,
    owner: String,
    pattern: String,
    streams: Vec<String>,
}

impl Purpose {
    pub(crate) fn new(kind: AccountKind, owner: impl ToString, query: &Query) -> Self {
        let (pattern, streams) = (query.patterns.main.clone(), query.selection.streams.clone());
        Self { id: SearchId::random(), kind, owner: owner.to_string(), pattern, streams }
    }

    pub(crate) fn subquery_of(id: SearchId) -> Self {
        Self { id, kind: AccountKind::Subquery, ..Self::default() }
    }
}

#[derive(Debug, Default)]
struct Pauses {
    since: Option<Instant>,
    /// The total length of the pauses that have ended.
    earlier: Duration,
}

#[derive(Debug)]
pub(crate) struct Account {
    pub purpose: Purpose,
    pub cancel: Cancel,
    opened: Instant,
    cpu_nanos: AtomicU64,
    /// The value of `cpu_nanos` when the latest search began. A reader or a tail runs many
    /// searches.
    earlier_nanos: AtomicU64,
    peak_bytes: AtomicU64,
    pauses: Mutex<Pauses>,
}

fn thread_cpu() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Account {
    pub(crate) fn new(purpose: Purpose, cancel: Cancel) -> Self {
        let (cpu_nanos, earlier_nanos, peak_bytes, pauses) = Default::default();
        Self {
            purpose,
            cancel,
            opened: Instant::now(),
            cpu_nanos,
            earlier_nanos,
            peak_bytes,
            pauses,
        }
    }

    /// Charges the CPU time that this thread spends in `work`.
    pub(crate) fn charge<T>(&self, work: impl FnOnce() -> T) -> T {
        CHARGED_UNTIL.set(Some(thread_cpu()));
        let outcome = work();
        self.charge_so_far();
        CHARGED_UNTIL.set(None);
        outcome
    }

    /// Charges the CPU time used since the last charge. Long work calls this from within
    /// [`Self::charge`].
    pub(crate) fn charge_so_far(&self) {
        if let Some(until) = CHARGED_UNTIL.get() {
            let now = thread_cpu();
            CHARGED_UNTIL.set(Some(now));
            self.cpu_nanos.fetch_add(now.saturating_sub(until).as_nanos() as u64, Relaxed);
        }
    }

    pub(crate) fn note_memory(&self, bytes: usize) {
        self.peak_bytes.fetch_max(bytes as u64, Relaxed);
    }

    pub(crate) fn cpu(&self) -> Duration {
        Duration::from_nanos(self.cpu_nanos.load(Relaxed))
    }

    pub(crate) fn begin_search(&self) {
        self.earlier_nanos.store(self.cpu_nanos.load(Relaxed), Relaxed);
    }

    pub(crate) fn cpu_in_search(&self) -> Duration {
        self.cpu().saturating_sub(Duration::from_nanos(self.earlier_nanos.load(Relaxed)))
    }

    pub(crate) fn pause(&self) {
        self.pauses.lock().since.get_or_insert_with(Instant::now);
    }

    pub(crate) fn resume(&self) {
        let mut pauses = self.pauses.lock();
        let latest = pauses.since.take().map(|since| since.elapsed());
        pauses.earlier += latest.unwrap_or_default();
    }

    /// Returns how long the current pause has lasted, or `None` if the account is not paused.
    pub(crate) fn paused_for(&self) -> Option<Duration> {
        self.pauses.lock().since.map(|since| since.elapsed())
    }

    pub(crate) fn paused_in_all(&self) -> Duration {
        let earlier = self.pauses.lock().earlier;
        earlier + self.paused_for().unwrap_or_default()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused_for().is_some() && !self.cancel.is_cancelled()
    }

    /// Charges the CPU time used so far, and blocks while the account is paused. Call this between
    /// steps of blocking work.
    pub(crate) fn checkpoint(&self) {
        self.charge_so_far();
        while self.is_paused() {
            std::thread::sleep(PAUSE_POLL);
        }
    }

    pub(crate) async fn wait_while_paused(&self) {
        while self.is_paused() {
            tokio::time::sleep(PAUSE_POLL).await;
        }
    }

    /// Returns the account's entry for `oklog searches`. The caller fills in the node.
    pub(crate) fn describe(&self) -> RunningSearch {
        let (mut entry, purpose) = (RunningSearch::default(), &self.purpose);
        (entry.id, entry.kind) = (purpose.id, purpose.kind.name().to_owned());
        entry.owner.clone_from(&purpose.owner);
        entry.pattern.clone_from(&purpose.pattern);
        entry.streams.clone_from(&purpose.streams);
        entry.elapsed_ms = self.opened.elapsed().as_millis() as u64;
        entry.cpu_ms = self.cpu().as_millis() as u64;
        entry.memory_bytes = self.peak_bytes.load(Relaxed);
        entry.is_paused = self.is_paused();
        entry
    }
}

/// An account that is not registered in [`Accounts`](super::Accounts), and so is never listed.
impl Default for Account {
    fn default() -> Self {
        Self::new(Purpose::default(), Cancel::default())
    }
}
