//! The files that are open. An open file can still be read after it is deleted,
//! so as many stay open as the descriptor limit allows.

use std::collections::HashMap;

use rustix::process::{Resource, getrlimit};

use super::FileKey;
use super::content::Content;

const MIN_OPEN: u64 = 4;
const MAX_OPEN: u64 = 4096;

#[derive(Debug)]
struct Handle {
    content: Content,
    last_use: u64,
}

#[derive(Debug)]
pub(super) struct Handles {
    open: HashMap<FileKey, Handle>,
    capacity: usize,
    uses: u64,
}

impl Handles {
    /// Creates an empty set. Half of the descriptors are left for sockets, the spool and scans.
    pub(super) fn new() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            open: HashMap::new(),
            capacity: (limit / 2).clamp(MIN_OPEN, MAX_OPEN) as usize,
            uses: 0,
        }
    }

    pub(super) fn get(&mut self, key: FileKey) -> Option<&mut Content> {
        let handle = self.open.get_mut(&key)?;
        self.uses += 1;
        handle.last_use = self.uses;
        Some(&mut handle.content)
    }

    pub(super) fn has_room(&self) -> bool {
        self.open.len() < self.capacity
    }

    /// Adds an open file. If there is no room, first closes the file with the lowest `worth`, and
    /// among equals the least recently used.
    pub(super) fn insert(&mut self, key: FileKey, content: Content, worth: impl Fn(FileKey) -> u8) {
        if !self.has_room() {
            let least =
                self.open.iter().min_by_key(|(key, handle)| (worth(**key), handle.last_use));
            least.map(|(key, _)| *key).inspect(|key| self.close(*key));
        }
        self.open.insert(key, Handle { content, last_use: self.uses });
    }

    pub(super) fn close(&mut self, key: FileKey) {
        self.open.remove(&key);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(FileKey) -> bool) {
        self.open.retain(|key, _| keep(*key));
    }

    /// Returns how many files are being decompressed.
    pub(super) fn decompressing(&self) -> usize {
        self.open.values().filter(|handle| handle.content.compressed_read().is_some()).count()
    }
}
