//! Reads the parts of a segment.

use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileError;
use oklog_common::pattern::Need;

use super::batch_table::BatchTable;
use super::block::OpenBlock;
use super::filter::Probe;
use super::footer::{BlockEntry, Footer};
use super::trailer::Trailer;

#[derive(Debug)]
pub struct SegmentReader {
    file: Box<dyn DiskFile>,
}

impl SegmentReader {
    pub fn new(file: Box<dyn DiskFile>) -> Self {
        Self { file }
    }

    pub fn footer(&self, trailer: &Trailer) -> Result<Footer, FileError> {
        Ok(Footer::decode(&trailer.footer.read(&*self.file, Vec::new())?)?)
    }

    pub fn block<'a>(
        &'a self,
        footer: &Footer,
        entry: &'a BlockEntry,
    ) -> Result<OpenBlock<'a>, FileError> {
        OpenBlock::read(&*self.file, footer, entry)
    }

    /// Clears the `wanted` flag of each block that the filters show cannot satisfy `need`. The
    /// blocks of an unreadable filter keep their flags, so the returned error costs time but loses
    /// no match.
    pub fn rule_out(
        &self,
        footer: &Footer,
        need: &Need,
        wanted: &mut [bool],
    ) -> Result<(), FileError> {
        let mut outcome = Ok(());
        for filter in footer.filters.iter().filter(|filter| filter.is_usable()) {
            let mut candidates = vec![0u64; filter.blocks.len().div_ceil(64)];
            for (column, &block) in filter.blocks.iter().enumerate() {
                candidates[column / 64] |= u64::from(wanted[block as usize]) << (column % 64);
            }
            match Probe::new(filter, &*self.file).narrow(need, &mut candidates) {
                Ok(()) => {
                    for (column, &block) in filter.blocks.iter().enumerate() {
                        wanted[block as usize] = candidates[column / 64] >> (column % 64) & 1 == 1;
                    }
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    pub fn batch_table(&self, trailer: &Trailer) -> Result<BatchTable, FileError> {
        Ok(BatchTable::decode(&trailer.batch_table.read(&*self.file, Vec::new())?)?)
    }

    /// Prefetches a block's description and text. Call this before [`Self::block`] if the text will
    /// be read too.
    pub fn prefetch(&self, entry: &BlockEntry) {
        self.file.prefetch(&mut [entry.description.range(), entry.text.range()].into_iter());
    }

    /// Checks the parts that reading every block leaves out: the header, the batch table and the
    /// filters.
    pub fn verify_indexes(&self, trailer: &Trailer, footer: &Footer) -> Result<(), FileError> {
        super::FORMAT.check_header(&*self.file)?;
        self.batch_table(trailer)?;
        let mut usable = footer.filters.iter().filter(|filter| filter.is_usable());
        usable.try_for_each(|filter| Probe::new(filter, &*self.file).verify())
    }
}
