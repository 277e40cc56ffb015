//! Opens a node's folders, and accounts for one that an earlier role left behind.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;

use crate::cluster::{FolderMarks, MEMBERS_NAME};
use crate::ingest::Ingester;
use crate::node::Environment;
use crate::segment::Layout;
use crate::settings::{Role, ServerSettings};
use crate::store::Store;

/// A node's folders: locked, and recovered from whatever the last process left in them.
#[derive(Debug)]
pub(crate) struct Folders {
    pub ingester: Option<Arc<Ingester>>,
    pub store: Option<Arc<Store>>,
    pub leftover: Leftover,
}

/// The folder beside its own that a node of one role found when it started.
#[derive(Debug, Default)]
pub(crate) enum Leftover {
    /// There is none, or another process has it open.
    #[default]
    None,
    /// The records of this ingest folder are now in the store.
    Emptied(FolderMarks),
    /// An ingest folder has records that could not be moved, for this reason.
    Stuck(String),
    /// A store folder has segments, which an ingester does not read. This says so.
    UnreadStore(String),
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
        environment.truncations.load(settings.node_folder())?;
        // The ingester comes last, because its thread would outlive a later failure, and keep the folder locked.
        let ingester = (settings.role != Role::Store)
            .then(|| Ingester::open(settings.ingest.clone(), environment.clone()));
        let ingester = ingester.transpose().with_context(|| cannot_use(&settings.ingest.path))?;
        let leftover = match (&ingester, &store) {
            (None, Some(store)) => empty_ingest_folder(settings, store),
            (Some(_), None) => look_for_store(settings, environment),
            _ => Leftover::None,
        };
        Ok(Self { ingester, store: store.map(Arc::new), leftover })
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
    // Only an ingester that runs without a store keeps its members here. It may be starting too.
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
        Err(error) => Leftover::Stuck(format!(
            "the records in {} cannot be moved into the store: {error:#}; put that right and restart, or start as `oklog ingeststore`",
            folder.display()
        )),
    }
}

fn look_for_store(settings: &ServerSettings, environment: &Environment) -> Leftover {
    let folder = &settings.store.path;
    let files = environment.disk.list(folder).unwrap_or_default();
    if !files.iter().any(|file| Store::is_segment(file)) {
        return Leftover::None;
    }
    Leftover::UnreadStore(format!(
        "no store reads the records in {}; start `oklog store` on them, or start this node as `oklog ingeststore`",
        folder.display()
    ))
}
