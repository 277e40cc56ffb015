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
pub(crate) struct SegmentReader {
    file: Box<dyn DiskFile>,
}

impl SegmentReader {
    pub(crate) fn new(file: Box<dyn DiskFile>) -> Self {
        Self { file }
    }

    pub(crate) fn footer(&self, trailer: &Trailer) -> Result<Footer, FileError> {
        Ok(Footer::decode(&trailer.footer.read(&*self.file, Vec::new())?)?)
    }

    pub(crate) fn block<'a>(
        &'a self,
        footer: &Footer,
        entry: &'a BlockEntry,
    ) -> Result<OpenBlock<'a>, FileError> {
        OpenBlock::read(&*self.file, footer, entry)
    }

    /// Clears the flag of each block that cannot meet `need`. The blocks of an
    /// unreadable filter keep theirs, so its error costs time and no match.
    pub(crate) fn rule_out(
        &self,
        footer: &Footer,
        need: &Need,
        wanted: &mut [bool],
    ) -> Result<(), FileError> {
        let mut outcome = Ok(());
        for filter in footer.filters.iter().filter(|filter| filter.is_usable()) {
            let flags = filter.blocks.iter().map(|&block| u64::from(wanted[block as usize]));
            let candidates = flags.rev().fold(0, |mask, flag| mask << 1 | flag);
            match Probe::new(filter, &*self.file).narrow(need, candidates) {
                Ok(passed) => {
                    for (column, &block) in filter.blocks.iter().enumerate() {
                        wanted[block as usize] = passed >> column & 1 == 1;
                    }
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// The counters of its records, without reading a block.
    pub(crate) fn counter_runs(
        &self,
        trailer: &Trailer,
    ) -> Result<Vec<std::ops::Range<u128>>, FileError> {
        Ok(BatchTable::decode(&trailer.batch_table.read(&*self.file, Vec::new())?)?.counter_runs())
    }

    /// Checks the parts that reading every block does not.
    pub(crate) fn verify_indexes(
        &self,
        trailer: &Trailer,
        footer: &Footer,
    ) -> Result<(), FileError> {
        super::FORMAT.check_header(&*self.file)?;
        BatchTable::decode(&trailer.batch_table.read(&*self.file, Vec::new())?)?;
        let mut usable = footer.filters.iter().filter(|filter| filter.is_usable());
        usable.try_for_each(|filter| Probe::new(filter, &*self.file).verify())
    }
}
