//! Presents an object in the bucket as a read-only file.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use object_store::path::Path as Key;
use oklog_common::disk::DiskFile;

use super::bucket::{Bucket, ObjectRange};
use crate::state::store::RemoteFile;

#[derive(Clone, Debug)]
pub(crate) struct ArchivedFile {
    pub(super) bucket: Arc<Bucket>,
    pub(super) key: Arc<Key>,
    pub size: u64,
}

impl RemoteFile for ArchivedFile {
    fn url(&self) -> String {
        format!("{}/{}", self.bucket.url, self.key)
    }

    fn len(&self) -> u64 {
        self.size
    }

    fn open(&self) -> Box<dyn DiskFile> {
        Box::new(self.clone())
    }
}

impl ArchivedFile {
    /// Returns `range` of this object, or `None` if the range is empty or reaches past the object's
    /// end.
    pub(super) fn piece(&self, range: Range<u64>) -> Option<ObjectRange> {
        (!range.is_empty() && range.end <= self.size)
            .then(|| ObjectRange { key: Arc::clone(&self.key), range })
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
        // An error is ignored here, because the reads that follow report it.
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
