//! A node in a scratch folder, which tests drive step by step.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::disk::{Disk, RealDisk};
use oklog_common::time::{Clock, SystemClock};
use tempfile::TempDir;

use crate::cluster::Advertised;
use crate::ingest::Ingester;
use crate::metrics::Metrics;
use crate::node::{Environment, Folders, Node};
use crate::segment::Layout;
use crate::settings::ServerSettings;
use crate::store::Store;

pub(crate) struct TestNode {
    pub ingester: Arc<Ingester>,
    pub store: Arc<Store>,
    node: Running,
    folder: TempDir,
}

struct Running(Node);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.ingester.iter().for_each(|ingester| ingester.close());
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
        let folders = Folders::open(&settings, &environment).unwrap();
        let (ingester, store) = (folders.ingester.clone().unwrap(), folders.store.clone().unwrap());
        let nowhere = ([127, 0, 0, 1], 0).into();
        let node = Node::new(
            &settings,
            environment,
            folders,
            Advertised { gossip: nowhere, api: nowhere },
        );
        Self { ingester, store, node: Running(node.unwrap()), folder }
    }

    pub(crate) fn reopen(self) -> Self {
        self.reopen_after(|_| {})
    }

    /// Stops, lets `meddle` change the data folder, and starts again.
    pub(crate) fn reopen_after(self, meddle: impl FnOnce(&Path)) -> Self {
        let Environment { disk, clock, .. } = self.environment.clone();
        drop((self.node, self.ingester, self.store));
        meddle(self.folder.path());
        Self::open(self.folder, disk, clock)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Moves everything that the ingester holds to the store.
    pub(crate) fn try_store_all(&self, layout: Layout) -> std::io::Result<()> {
        self.ingester.flush_now();
        let claimed: Vec<_> = std::iter::from_fn(|| self.ingester.claim(None)).collect();
        let ids: Vec<_> = claimed.iter().map(|view| view.segment.id).collect();
        self.store.build(&claimed, layout).inspect_err(|_| self.ingester.release(&ids))?;
        self.ingester.commit(&ids);
        Ok(())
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
