//! A node in a scratch folder, which tests drive step by step.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::disk::{Disk, RealDisk};
use oklog_common::time::{Clock, SystemClock};
use tempfile::TempDir;

use crate::metrics::Metrics;
use crate::node::{Environment, Node};
use crate::segment::Layout;
use crate::settings::ServerSettings;
use crate::store::store_claimed;

pub(crate) struct TestNode {
    node: Running,
    folder: TempDir,
}

struct Running(Node);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.ingester.close();
    }
}

impl TestNode {
    pub(crate) fn new() -> Self {
        Self::with(Arc::new(RealDisk), Arc::new(SystemClock))
    }

    pub(crate) fn with(disk: Arc<dyn Disk>, clock: Arc<dyn Clock>) -> Self {
        Self::open(TempDir::new().unwrap(), disk, clock)
    }

    fn open(folder: TempDir, disk: Arc<dyn Disk>, clock: Arc<dyn Clock>) -> Self {
        let mut settings = ServerSettings::new(folder.path());
        settings.ingest.flush_age = Duration::from_secs(3600);
        let environment = Environment { disk, clock, metrics: Arc::new(Metrics::new()) };
        Self { node: Running(Node::open(&settings, environment).unwrap()), folder }
    }

    pub(crate) fn reopen(self) -> Self {
        self.reopen_after(|_| {})
    }

    /// Stops, lets `meddle` change the data folder, and starts again.
    pub(crate) fn reopen_after(self, meddle: impl FnOnce(&Path)) -> Self {
        let Environment { disk, clock, .. } = self.environment.clone();
        drop(self.node);
        meddle(self.folder.path());
        Self::open(self.folder, disk, clock)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Moves everything that the ingester holds to the store.
    pub(crate) fn try_store_all(&self, layout: Layout) -> std::io::Result<()> {
        self.ingester.flush_now();
        let claimed: Vec<_> = std::iter::from_fn(|| self.ingester.claim(|_| true)).collect();
        store_claimed(&self.store, &self.ingester, &claimed, layout)
    }

    pub(crate) fn store_all(&self, layout: Layout) {
        self.try_store_all(layout).unwrap();
    }
}

impl Deref for TestNode {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node.0
    }
}

impl DerefMut for TestNode {
    fn deref_mut(&mut self) -> &mut Node {
        &mut self.node.0
    }
}
