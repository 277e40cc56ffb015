//! Notices when a background worker dies, so that a process never runs on without it.

use tokio::sync::watch;

/// Remembers the first worker that panicked.
#[derive(Debug, Default)]
pub struct Supervisor {
    dead: watch::Sender<Option<&'static str>>,
}

/// A guard that reports its worker as dead if it is dropped during a panic. A worker that returns
/// or is cancelled is not reported.
#[derive(Debug)]
#[must_use]
pub struct WorkerGuard {
    worker: &'static str,
    dead: watch::Sender<Option<&'static str>>,
}

impl Supervisor {
    /// Returns a guard, which the worker must hold for as long as it runs.
    pub fn watch(&self, worker: &'static str) -> WorkerGuard {
        WorkerGuard { worker, dead: self.dead.clone() }
    }

    /// Wraps a task so that it holds a guard while it runs.
    pub fn run<F: Future>(
        &self,
        worker: &'static str,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        let guard = self.watch(worker);
        async move {
            let _guard = guard;
            work.await
        }
    }

    /// Returns an error message if a worker has died.
    pub fn failure(&self) -> Option<String> {
        let worker = (*self.dead.borrow())?;
        Some(format!(
            "the {worker} worker met a bug in oklog, and the log has more; restart this process"
        ))
    }

    /// Waits until a worker has died.
    pub async fn failed(&self) -> String {
        // The sender is part of `self`, so the channel stays open.
        let _ = self.dead.subscribe().wait_for(Option::is_some).await;
        self.failure().unwrap_or_default()
    }
}

impl Drop for WorkerGuard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.dead.send_modify(|dead| _ = dead.get_or_insert(self.worker));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_panic_counts_as_a_death_in_a_task_or_a_thread() {
        let supervisor = Supervisor::default();
        tokio::spawn(supervisor.run("finished", async {})).await.unwrap();
        let cancelled = tokio::spawn(supervisor.run("cancelled", std::future::pending::<()>()));
        cancelled.abort();
        assert!(cancelled.await.is_err() && supervisor.failure().is_none());

        tokio::spawn(supervisor.run("task", async { panic!("on purpose") }));
        assert!(supervisor.failed().await.starts_with("the task worker"));

        let supervisor = Supervisor::default();
        let guard = supervisor.watch("thread");
        std::thread::spawn(move || {
            let _guard = guard;
            panic!("on purpose");
        });
        assert!(supervisor.failed().await.starts_with("the thread worker"));
    }
}
