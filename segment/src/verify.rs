//! Verifies a segment by reading all of it, and so checking every checksum.

use std::io;

use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileError;
use oklog_common::record::Record;

use super::reader::SegmentReader;
use super::trailer::Trailer;

/// Reads all of a store segment, and returns whether every part is intact.
pub fn is_whole(file: Box<dyn DiskFile>) -> Result<bool, FileError> {
    let mut is_whole = true;
    match read_all(file, &mut |_| Ok(()), &mut |_| is_whole = false) {
        Err(FileError::Damaged(_)) => Ok(false),
        inspected => inspected.map(|()| is_whole),
    }
}

/// Passes each readable record to `on_record`, and a description of each damaged part to
/// `on_damage`. A damaged trailer or footer is an error, because no block can then be found.
pub fn read_all(
    file: Box<dyn DiskFile>,
    on_record: &mut dyn FnMut(Record) -> io::Result<()>,
    on_damage: &mut dyn FnMut(String),
) -> Result<(), FileError> {
    let trailer = Trailer::read(&*file)?;
    let reader = SegmentReader::new(file);
    let footer = reader.footer(&trailer)?;
    for (number, entry) in footer.blocks.iter().enumerate() {
        let read = || {
            let block = reader.block(&footer, entry)?;
            let entries = block.entries(Vec::new())?;
            Ok::<_, FileError>((block.runs, entries))
        };
        match read() {
            Ok((runs, entries)) => {
                for (record, content) in runs.records().zip(entries.iter()) {
                    let source = &footer.sources[entry.sources[record.source.get()].get()].source;
                    on_record(Record::from_entry(record.first, source, content))?;
                }
            }
            Err(error) => on_damage(format!("block {number}: {error}")),
        }
    }
    if let Err(error) = reader.verify_indexes(&trailer, &footer) {
        on_damage(format!("an index, which holds no records: {error}"));
    }
    Ok(())
}
