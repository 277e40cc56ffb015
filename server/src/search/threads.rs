//! The threads that searches run their tasks on.

use std::sync::OnceLock;

use rayon::{ThreadPool, ThreadPoolBuilder};

/// Tasks under way for each scan thread, so that none idles while the merge wakes.
const TASKS_PER_THREAD: usize = 4;
const FETCH_THREADS: usize = 16;

#[derive(Debug)]
pub(super) struct ScanThreads {
    scanning: ThreadPool,
    /// For tasks in the archive, which mostly wait. They start when first needed.
    fetching: OnceLock<Option<ThreadPool>>,
}

impl ScanThreads {
    pub(super) fn new() -> anyhow::Result<Self> {
        Ok(Self {
            scanning: ThreadPoolBuilder::new().thread_name(|_| "scan".into()).build()?,
            fetching: OnceLock::new(),
        })
    }

    fn pool(&self, is_in_archive: bool) -> &ThreadPool {
        let start = || {
            ThreadPoolBuilder::new()
                .num_threads(FETCH_THREADS)
                .thread_name(|_| "fetch".into())
                .build()
                .ok()
        };
        is_in_archive
            .then(|| self.fetching.get_or_init(start).as_ref())
            .flatten()
            .unwrap_or(&self.scanning)
    }

    /// How many tasks of one kind a search may have under way.
    pub(super) fn depth(&self, is_in_archive: bool) -> usize {
        if is_in_archive {
            FETCH_THREADS
        } else {
            self.scanning.current_num_threads() * TASKS_PER_THREAD
        }
    }

    pub(super) fn spawn(&self, is_in_archive: bool, task: impl FnOnce() + Send + 'static) {
        self.pool(is_in_archive).spawn(task);
    }
}
