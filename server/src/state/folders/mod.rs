//! Opens a node's folders, and deals with a folder left from when the node had another role.

mod predecessor;

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use oklog_common::id::NodeId;
use oklog_segment::Layout;

pub(crate) use self::predecessor::refuse_predecessor_data;
use crate::base::environment::Environment;
use crate::base::facts::{FolderMarks, Fork, MEMBERS_NAME, node_id};
use crate::base::problem::Problem;
use crate::base::settings::{Role, ServerSettings};
use crate::base::visibility::Visibility;
use crate::state::ingest::{IngestView, Ingester};
use crate::state::store::{Catalog, Store};

/// A node's folders: locked, and recovered from whatever the last process left in them.
#[derive(Debug)]
pub(crate) struct Folders {
    pub ingester: Option<Arc<Ingester>>,
    pub store: Option<Arc<Store>>,
    pub leftover: Leftover,
    environment: Environment,
}

/// What a node with a single role found at its start in the folder of the other role.
#[derive(Debug, Default)]
pub(crate) enum Leftover {
    /// There is no such folder to deal with, or another process has it open.
    #[default]
    None,
    /// The records of this ingest folder are now in the store.
    Emptied(FolderMarks),
    /// An ingest folder has records that could not be moved, for this reason.
    Stuck(Problem),
    /// A store folder has segments, which an ingest-only node does not read.
    UnreadStore(Problem),
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot use the folder {}", folder.display())
}

impl Folders {
    pub(crate) fn open(
        settings: &ServerSettings,
        environment: &Environment,
    ) -> anyhow::Result<Self> {
        let store = (settings.role != Role::Ingest)
            .then(|| Store::open(settings.store.clone(), environment.clone()));
        let store = store.transpose().with_context(|| cannot_use(&settings.store.path))?;
        environment.tombstones.load(settings.node_folder())?;
        // The ingester is opened last, because its thread would outlive a later failure and keep
        // the folder locked.
        let ingester = (settings.role != Role::Store)
            .then(|| Ingester::open(settings.ingest.clone(), environment.clone()));
        let ingester = ingester.transpose().with_context(|| cannot_use(&settings.ingest.path))?;
        let leftover = match (&ingester, &store) {
            (None, Some(store)) => empty_ingest_folder(settings, store),
            (Some(_), None) => look_for_store(settings, environment),
            _ => Leftover::None,
        };
        Ok(Self {
            ingester,
            store: store.map(Arc::new),
            leftover,
            environment: environment.clone(),
        })
    }

    /// Returns the node's ID, which is derived from the IDs of these folders.
    pub(crate) fn node_id(&self) -> NodeId {
        node_id(
            self.ingester.as_deref().map(Ingester::node),
            self.store.as_deref().map(Store::node),
        )
    }

    /// Gives the forked folders new IDs. This blocks on the disk.
    pub(crate) fn take_new_ids(&self, fork: Fork) {
        self.ingester.iter().filter(|_| fork.ingest).for_each(|ingester| ingester.take_new_id());
        self.store.iter().filter(|_| fork.store).for_each(|store| store.take_new_id());
    }

    /// Returns the ingester's backlog, which is empty on a store-only node.
    pub(crate) fn ingest_views(&self) -> Vec<IngestView> {
        self.ingester.as_ref().map(|ingester| ingester.snapshot()).unwrap_or_default()
    }

    /// Returns the store's catalog, which is empty on an ingest-only node.
    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.store.as_ref().map(|store| store.snapshot()).unwrap_or_default()
    }

    /// Returns the view of which records this node's searches show now.
    pub(crate) fn visibility(&self) -> Visibility {
        let Environment { clock, peers_clock, .. } = &self.environment;
        let without_store = || self.environment.visibility_at(peers_clock.bound(&**clock));
        self.store.as_ref().map_or_else(without_store, |store| store.visibility())
    }
}

/// Moves the records of an ingest folder that no process has open into the store.
///
/// The folder is released again, because `oklog ingest` may share the data folder with this store.
fn empty_ingest_folder(settings: &ServerSettings, store: &Store) -> Leftover {
    let (folder, environment) = (&settings.ingest.path, &store.environment);
    let files = environment.disk.list(folder).unwrap_or_default();
    let has_records = files.iter().any(|file| Ingester::is_segment(file));
    let has = |name: &str| files.iter().any(|file| file.ends_with(name));
    // Leave an empty folder alone if it may belong to a separate `oklog ingest`: only that role
    // keeps `MEMBERS` here, and a folder with no state file may be one that it is just creating.
    if !has_records && (has(MEMBERS_NAME) || !has(Ingester::STATE_NAME)) {
        return Leftover::None;
    }
    let moved = Ingester::open(settings.ingest.clone(), environment.clone()).and_then(|ingester| {
        ingester.close();
        while let Some(claimed) = ingester.claim(None) {
            // Repair makes the other copies.
            store.note_copies(1)?;
            store.build(std::slice::from_ref(&claimed), Layout::STANDARD)?;
            ingester.commit(&[claimed.segment.id]);
        }
        Ok(ingester.marks())
    });
    let is_locked = |error: &std::io::Error| error.kind() == ErrorKind::WouldBlock;
    match moved {
        Ok(marks) => {
            if has_records {
                tracing::info!("stored the records that were left in {}", folder.display());
            }
            Leftover::Emptied(marks)
        }
        Err(error) if !has_records || error.downcast_ref().is_some_and(is_locked) => Leftover::None,
        Err(error) => Leftover::Stuck(Problem::StuckIngestFolder {
            folder: folder.clone(),
            cause: format!("{error:#}"),
        }),
    }
}

fn look_for_store(settings: &ServerSettings, environment: &Environment) -> Leftover {
    let folder = &settings.store.path;
    let files = environment.disk.list(folder).unwrap_or_default();
    if !files.iter().any(|file| Store::is_segment(file)) {
        return Leftover::None;
    }
    Leftover::UnreadStore(Problem::UnreadStoreFolder(folder.clone()))
}
