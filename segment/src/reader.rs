//! Reads the parts of a segment.

use std::borrow::Cow;

use oklog_common::codec::Reader;
use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileError;
use oklog_common::pattern::{Matcher, Need};
use oklog_common::runs::SourceIndex;
use oklog_common::source::Source;

use super::batch_table::BatchTable;
use super::block::Block;
use super::block_entry::BlockEntry;
use super::filter::{FilterEntry, Probe};
use super::footer::Footer;
use super::format::Format;
use super::sources::SourceEntry;
use super::trailer::Trailer;

#[derive(Debug)]
pub struct SegmentReader {
    pub(super) file: Box<dyn DiskFile>,
}

impl SegmentReader {
    pub fn new(file: Box<dyn DiskFile>) -> Self {
        Self { file }
    }

    pub fn footer(&self, trailer: &Trailer) -> Result<Footer, FileError> {
        Ok(Footer::decode(trailer.format, &trailer.footer.read(&*self.file, Vec::new())?)?)
    }

    pub fn block<'a>(&'a self, footer: &'a Footer, entry: &'a BlockEntry) -> Block<'a> {
        Block::new(&*self.file, footer, entry)
    }

    pub fn source<'a>(
        &self,
        footer: &'a Footer,
        source: SourceIndex,
    ) -> Result<SourceEntry<'a>, FileError> {
        footer.sources.entry(&*self.file, source)
    }

    /// Clears the `wanted` flag of each block that the filters show cannot hold a match. The
    /// blocks of an unreadable filter keep their flags, so the returned error costs time but loses
    /// no match.
    pub fn rule_out(
        &self,
        footer: &Footer,
        matcher: &Matcher,
        wanted: &mut [bool],
    ) -> Result<(), FileError> {
        self.narrow(footer, wanted, |filter| Cow::Borrowed(filter.need_of(matcher)))
    }

    /// As [`Self::rule_out`], for a matcher that is meant for the text with its `\u` escapes
    /// decoded. Its patterns must consist of letters, digits and `.:-_`.
    pub fn rule_out_decoded(
        &self,
        footer: &Footer,
        matcher: &Matcher,
        wanted: &mut [bool],
    ) -> Result<(), FileError> {
        self.narrow(footer, wanted, |filter| Cow::Owned(filter.decoded_need_of(matcher)))
    }

    fn narrow<'a>(
        &self,
        footer: &Footer,
        wanted: &mut [bool],
        need_of: impl Fn(&FilterEntry) -> Cow<'a, Need>,
    ) -> Result<(), FileError> {
        let mut outcome = Ok(());
        for filter in footer.filters.iter().filter(|filter| filter.is_usable()) {
            let mut candidates = vec![0u64; filter.blocks.len().div_ceil(64)];
            for (column, &block) in filter.blocks.iter().enumerate() {
                candidates[column / 64] |= u64::from(wanted[block as usize]) << (column % 64);
            }
            match Probe::new(filter, &*self.file).narrow(&need_of(filter), &mut candidates) {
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
        Ok(BatchTable::decode_stored(
            trailer.format,
            &trailer.batch_table.read(&*self.file, Vec::new())?,
        )?)
    }

    /// Prefetches a block's description and body. Call this before [`Self::block`] if the text will
    /// be read too.
    pub fn prefetch(&self, entry: &BlockEntry) {
        self.file.prefetch(&mut [entry.description.range(), entry.body.range()].into_iter());
    }

    /// Checks the parts that reading every block leaves out: the header, the batch table, the
    /// sources and the filters.
    pub fn verify_indexes(&self, trailer: &Trailer, footer: &Footer) -> Result<(), FileError> {
        Format::of_header(&*self.file)?;
        self.batch_table(trailer)?;
        for index in footer.sources.indexes() {
            Source::decode(&mut Reader::new(self.source(footer, index)?.source.as_bytes()))?;
        }
        let mut usable = footer.filters.iter().filter(|filter| filter.is_usable());
        usable.try_for_each(|filter| Probe::new(filter, &*self.file).verify())
    }
}
