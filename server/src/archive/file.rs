//! An object, read as a file.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use object_store::path::Path as Key;
use oklog_common::disk::DiskFile;

use super::bucket::{Bucket, Piece};

#[derive(Clone, Debug)]
pub(crate) struct ArchivedFile {
    pub(super) bucket: Arc<Bucket>,
    pub(super) key: Arc<Key>,
    pub size: u64,
}

impl ArchivedFile {
    pub(crate) fn url(&self) -> String {
        format!("{}/{}", self.bucket.url, self.key)
    }

    /// `None` if the object does not hold all of it.
    pub(super) fn piece(&self, range: Range<u64>) -> Option<Piece> {
        (!range.is_empty() && range.end <= self.size)
            .then(|| Piece { key: Arc::clone(&self.key), range })
    }
}

impl DiskFile for ArchivedFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let piece = self
            .piece(offset..offset.saturating_add(buffer.len() as u64))
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let bytes = self.bucket.read(&[piece])?.pop().filter(|bytes| bytes.len() == buffer.len());
        buffer.copy_from_slice(&bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn prefetch(&self, ranges: &mut dyn Iterator<Item = Range<u64>>) {
        // The reads that follow report a failure.
        let _ = self.bucket.read(&ranges.filter_map(|range| self.piece(range)).collect::<Vec<_>>());
    }

    fn write_all_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
