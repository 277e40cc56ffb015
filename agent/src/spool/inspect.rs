//! Reads a spool file without a running agent.

use std::io;
use std::path::Path;

use oklog_common::disk::{Disk, RealDisk};
use oklog_common::envelope::EnvelopeReader;
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::record::Record;

use super::entry;

/// Passes each readable record of a spool file to `on_record`, and a description of each damaged
/// part to `on_damage`. Returns false, having done nothing, for any other kind of file.
pub fn inspect_file(
    path: &Path,
    on_record: &mut dyn FnMut(Record) -> io::Result<()>,
    on_damage: &mut dyn FnMut(String),
) -> Result<bool, FileError> {
    let file = RealDisk.open(path)?;
    if !entry::FORMAT.is_kind_of(&*file) {
        return Ok(false);
    }
    entry::FORMAT.inspect_header(&*file, on_damage)?;
    for stretch in EnvelopeReader::new(&*file, FileFormat::HEADER_LEN..file.size()?) {
        let stretch = stretch?;
        let Some(entry) = entry::parse(&stretch.content) else {
            on_damage(format!("bytes {:?}: no whole entry is there", stretch.range));
            continue;
        };
        for frame in entry.frames {
            match frame.decode() {
                Ok(batch) => batch.records().try_for_each(&mut *on_record)?,
                Err(error) => on_damage(format!("bytes {:?}: {error}", stretch.range)),
            }
        }
    }
    Ok(true)
}
