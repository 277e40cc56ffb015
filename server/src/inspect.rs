//! Reads a segment file with no server.

use std::io;
use std::path::Path;

use oklog_common::codec::Malformed;
use oklog_common::disk::{Disk, DiskFile, RealDisk};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::record::Record;

use crate::segment::{SegmentReader, Trailer};
use crate::{ingest, segment};

/// Gives each readable record of a store or ingest segment to `on_record`, and
/// a sentence on each damaged part to `on_damage`. Returns false, having done
/// nothing, for any other kind of file.
///
/// The records of each source come in the order in which the file holds them.
pub fn inspect_file(
    path: &Path,
    on_record: &mut dyn FnMut(Record) -> io::Result<()>,
    on_damage: &mut dyn FnMut(String),
) -> Result<bool, FileError> {
    let file = RealDisk.open(path)?;
    if ingest::FORMAT.is_kind_of(&*file) {
        inspect_ingest(&*file, on_record, on_damage)?;
    } else if segment::FORMAT.is_kind_of(&*file) || Trailer::read(&*file).is_ok() {
        inspect_segment(file, on_record, on_damage)?;
    } else {
        return Ok(false);
    }
    Ok(true)
}

fn inspect_ingest(
    file: &dyn DiskFile,
    on_record: &mut dyn FnMut(Record) -> io::Result<()>,
    on_damage: &mut dyn FnMut(String),
) -> Result<(), FileError> {
    ingest::FORMAT.inspect_header(file, on_damage)?;
    for slot in ingest::read_batches(file, FileFormat::HEADER_LEN..file.size()?) {
        let slot = slot?;
        let arrived = slot.batch.ok_or(Malformed("no whole batch is there"));
        match arrived.and_then(|arrived| arrived.frame.decode()) {
            Ok(batch) => batch.records().try_for_each(&mut *on_record)?,
            Err(error) => on_damage(format!("bytes {:?}: {error}", slot.range)),
        }
    }
    Ok(())
}

/// Reads all of a store segment, and checks every checksum.
pub(crate) fn is_whole(file: Box<dyn DiskFile>) -> Result<bool, FileError> {
    let mut is_whole = true;
    match inspect_segment(file, &mut |_| Ok(()), &mut |_| is_whole = false) {
        Err(FileError::Damaged(_)) => Ok(false),
        inspected => inspected.map(|()| is_whole),
    }
}

fn inspect_segment(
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
