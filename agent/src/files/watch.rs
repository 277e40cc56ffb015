//! File events, which only reduce latency. Polling finds the same changes, later.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::{EventKind, EventKindMask, ModifyKind};
use notify::{Config, Event, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use crate::notices::{Notices, Topic};
use crate::shared::Shared;

/// With more files changed than this, a scan is the quicker way to find them.
const MAX_MODIFIED: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct Events {
    pub modified: HashSet<PathBuf>,
    /// Names have changed, or events were lost.
    pub wants_scan: bool,
    /// Removed or renamed paths. If one was a folder, its watch is gone too.
    removed: Vec<PathBuf>,
}

impl Events {
    fn add(&mut self, event: notify::Result<Event>) {
        match event {
            Ok(Event { kind: EventKind::Modify(ModifyKind::Data(_)), paths, .. })
                if self.modified.len() < MAX_MODIFIED =>
            {
                self.modified.extend(paths);
            }
            Ok(Event {
                kind: EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(_)),
                paths,
                ..
            }) if self.removed.len() < MAX_MODIFIED => {
                self.removed.extend(paths);
                self.wants_scan = true;
            }
            _ => self.wants_scan = true,
        }
    }
}

#[derive(Debug)]
pub(super) struct Watch {
    watcher: Option<RecommendedWatcher>,
    watched: HashSet<PathBuf>,
    events: Arc<Mutex<Events>>,
    notices: Arc<Notices>,
}

impl Watch {
    pub(super) fn new(is_wanted: bool, shared: &Shared) -> Self {
        let mut watch = Self {
            watcher: None,
            watched: HashSet::new(),
            events: Arc::default(),
            notices: Arc::clone(&shared.notices),
        };
        if is_wanted {
            let (events, waker) = (Arc::clone(&watch.events), shared.waker.clone());
            let on_event = move |event| {
                events.lock().add(event);
                waker.wake();
            };
            let config = Config::default().with_event_kinds(EventKindMask::CORE);
            watch.watcher =
                RecommendedWatcher::new(on_event, config).inspect_err(|e| watch.complain(e)).ok();
        }
        watch
    }

    fn complain(&self, error: &notify::Error) {
        let message = format!(
            "cannot watch for file events: {error}; polling instead, which is slower; \
             see the sysctls fs.inotify.max_user_watches and max_user_instances"
        );
        self.notices.raise(Topic::Watch, "", &message);
    }

    pub(super) fn take_events(&mut self) -> Events {
        let events = std::mem::take(&mut *self.events.lock());
        events.removed.iter().for_each(|path| _ = self.watched.remove(path));
        events
    }

    /// Watches exactly these folders. Returns true if one is new, because it may have changed
    /// before its watch began.
    pub(super) fn set_folders<'a>(&mut self, folders: impl Iterator<Item = &'a Path>) -> bool {
        let Some(mut watcher) = self.watcher.take() else { return false };
        let folders: HashSet<PathBuf> = folders.map(Path::to_owned).collect();
        // Unwatching fails for a removed folder, whose watch is already gone.
        self.watched.difference(&folders).for_each(|folder| _ = watcher.unwatch(folder));
        let mut has_new = false;
        for folder in folders.difference(&self.watched) {
            match watcher.watch(folder, RecursiveMode::NonRecursive) {
                Ok(()) => has_new = true,
                Err(error) if matches!(error.kind, notify::ErrorKind::MaxFilesWatch) => {
                    self.complain(&error)
                }
                Err(_) => {}
            }
        }
        (self.watcher, self.watched) = (Some(watcher), folders);
        has_new
    }
}
