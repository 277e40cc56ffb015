//! The threads that searches run their tasks on.
//!
//! A free thread takes a task of the search that has used the least CPU so far. So a cheap search
//! overtakes a huge search, and huge searches get equal time on the threads.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::base::cost::{Account, lower_thread_priority};

/// How many tasks a search keeps under way for each scan thread, so that no thread idles while the
/// merge wakes up.
const TASKS_PER_THREAD: usize = 4;
const FETCH_THREADS: usize = 16;
/// At this niceness, a scan thread that competes with a busy ingest thread gets a quarter of the
/// core.
const NICENESS: i32 = 5;

struct Queued {
    account: Arc<Account>,
    task: Box<dyn FnOnce() + Send>,
}

struct Pool {
    threads: ThreadPool,
    /// The waiting tasks, oldest first. There is one for each job that `threads` has yet to start.
    queue: Arc<Mutex<Vec<Queued>>>,
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.threads.fmt(f)
    }
}

impl Pool {
    /// Creates a pool. If `threads` is 0, the pool has one thread for each core.
    fn new(name: &'static str, threads: usize) -> anyhow::Result<Self> {
        let builder = ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| name.into());
        let threads = builder.start_handler(|_| lower_thread_priority(NICENESS)).build()?;
        Ok(Self { threads, queue: Arc::default() })
    }

    fn spawn(&self, queued: Queued) {
        self.queue.lock().push(queued);
        let queue = Arc::clone(&self.queue);
        self.threads.spawn(move || {
            let mut queue = queue.lock();
            let least_served =
                (0..queue.len()).min_by_key(|&index| queue[index].account.cpu_in_search());
            let Some(Queued { account, task }) = least_served.map(|index| queue.remove(index))
            else {
                return;
            };
            drop(queue);
            account.charge(task);
        });
    }
}

#[derive(Debug)]
pub(super) struct ScanThreads {
    scanning: Pool,
    /// The pool for tasks that read the archive, which mostly wait on the network. It is started on
    /// first use.
    fetching: OnceLock<Option<Pool>>,
}

impl ScanThreads {
    pub(super) fn new() -> anyhow::Result<Self> {
        Ok(Self { scanning: Pool::new("scan", 0)?, fetching: OnceLock::new() })
    }

    /// Returns how many tasks a search may have under way, either in the archive or locally.
    pub(super) fn depth(&self, is_in_archive: bool) -> usize {
        if is_in_archive {
            FETCH_THREADS
        } else {
            self.scanning.threads.current_num_threads() * TASKS_PER_THREAD
        }
    }

    pub(super) fn spawn(
        &self,
        account: &Arc<Account>,
        is_in_archive: bool,
        task: impl FnOnce() + Send + 'static,
    ) {
        let start = || Pool::new("fetch", FETCH_THREADS).ok();
        let fetching = is_in_archive.then(|| self.fetching.get_or_init(start).as_ref()).flatten();
        fetching
            .unwrap_or(&self.scanning)
            .spawn(Queued { account: Arc::clone(account), task: Box::new(task) });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_new_search_passes_the_queued_tasks_of_one_that_has_had_more() {
        let pool = Pool::new("test", 1).unwrap();
        let [huge, cheap] = [0; 2].map(|_| Arc::<Account>::default());
        while huge.cpu().is_zero() {
            huge.charge(std::thread::yield_now);
        }
        let (open, gate) = mpsc::channel::<()>();
        let (done, order) = mpsc::channel();
        pool.threads.spawn(move || _ = gate.recv());
        for (account, name) in [(&huge, "huge"), (&huge, "huge"), (&cheap, "cheap")] {
            let done = done.clone();
            pool.spawn(Queued {
                account: Arc::clone(account),
                task: Box::new(move || done.send(name).unwrap()),
            });
        }
        drop((open, done));
        assert_eq!(Vec::from_iter(order), ["cheap", "huge", "huge"]);
    }
}
