//! Copies of a server's data folder, as a backup tool or a machine template makes them.

use std::path::Path;

use tempfile::TempDir;

use super::Server;

pub(crate) fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()));
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

impl Server {
    /// Copies the data folder. The server must be stopped or paused.
    pub(crate) fn copy_data(&self) -> TempDir {
        let copy = TempDir::new().unwrap();
        copy_tree(&self.folder(""), copy.path());
        copy
    }

    /// Kills the server, and starts it at the same address on a copy of `data`.
    pub(crate) fn restart_on(&mut self, data: &TempDir) {
        self.process.kill();
        std::fs::remove_dir_all(self.folder("")).unwrap();
        copy_tree(data.path(), &self.folder(""));
        self.restart();
    }
}
