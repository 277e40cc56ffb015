//! Recovers an ingest folder at start, without an operator's help.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::id::NodeId;
use oklog_common::receipt::Receipts;
use oklog_segment::Arrival;

use super::format::{INGEST_FORMAT, read_batches};
use super::log::{Held, Log};
use super::segment::{IngestSegment, SegmentId, Stage, quarantine_segment};
use crate::base::environment::Environment;
use crate::base::facts::HighWaterMark;

/// The format of the state file, which holds the last arrival and with it the folder's ID.
const STATE_FORMAT: FileFormat = FileFormat { magic: *b"OKLN", version: 1 };
pub(super) const STATE_NAME: &str = "NODE";
/// The sequence numbers that each start skips, because a power cut may have erased arrivals that a
/// reader saw.
const SEQUENCE_GAP: u64 = 1 << 24;

pub(super) fn save_state(
    folder: &Path,
    environment: &Environment,
    last: Arrival,
) -> io::Result<()> {
    STATE_FORMAT.write_state(&*environment.disk, &folder.join(STATE_NAME), &last.encode())
}

pub(super) fn recover(folder: &Path, environment: &Environment) -> anyhow::Result<Log> {
    let mut log = Log::default();
    log.last_arrival = load_state(folder, environment)?;
    for path in environment.disk.list(folder)? {
        if let (Some(id), Some(stage)) = (SegmentId::of(&path), Stage::of(&path)) {
            recover_segment(&mut log, id, stage, &path, environment)
                .with_context(|| format!("cannot recover {}", path.display()))?;
        }
    }
    log.opened_at = HighWaterMark(log.last_arrival.sequence);
    log.synced = log.opened_at;
    log.last_arrival.sequence = log.last_arrival.sequence.wrapping_add(SEQUENCE_GAP);
    log.floor = log.last_arrival.time;
    log.intact_after = Arrival { time: environment.clock.now().max(log.floor), ..log.last_arrival };
    // A full disk must not keep the node from starting and draining it.
    match save_state(folder, environment, log.last_arrival) {
        Ok(()) => log.synced = HighWaterMark(log.last_arrival.sequence),
        Err(error) => tracing::warn!("cannot save the state in {}: {error}", folder.display()),
    }
    Ok(log)
}

fn load_state(folder: &Path, environment: &Environment) -> anyhow::Result<Arrival> {
    let path = folder.join(STATE_NAME);
    let fresh = Arrival { ingester: NodeId::random(), ..Arrival::default() };
    match STATE_FORMAT.read_state(&*environment.disk, &path, Arrival::decode) {
        Ok(arrival) => Ok(arrival),
        Err(FileError::Missing) => Ok(fresh),
        Err(error @ FileError::Damaged(_)) => {
            tracing::warn!("{}: {error}; the node takes a new ID", path.display());
            Ok(fresh)
        }
        Err(error) => bail!("{}: {error}", path.display()),
    }
}

fn recover_segment(
    log: &mut Log,
    id: SegmentId,
    stage: Stage,
    path: &Path,
    environment: &Environment,
) -> Result<(), FileError> {
    if log.held.contains_key(&id) {
        tracing::warn!(
            "{} has the name of another segment; it waits for the next start",
            path.display()
        );
        return Ok(());
    }
    let file = environment.disk.open_for_writing(path)?;
    let size = file.size()?;
    let mut is_damaged = match INGEST_FORMAT.check_header(&*file) {
        Ok(()) => false,
        Err(FileError::Damaged(_)) => size >= FileFormat::HEADER_LEN,
        Err(error) => return Err(error),
    };

    let (mut segment, mut receipts) = (None, Receipts::default());
    for entry in read_batches(&*file, FileFormat::HEADER_LEN..size) {
        let entry = entry?;
        if let Some(batch) = entry.batch {
            let new =
                || IngestSegment::new(id, path.to_owned(), batch.arrival, environment.clone());
            segment.get_or_insert_with(new).index_batch(
                entry.range,
                batch.arrival,
                batch.frame.header(),
            );
            let last = &mut log.last_arrival;
            last.time = last.time.max(batch.arrival.time);
            // Skip the sequence number of a late batch whose arrival came from another ingester.
            if batch.arrival.ingester == last.ingester {
                last.sequence = last.sequence.max(batch.arrival.sequence);
                receipts.insert(batch.arrival.into());
            }
        } else if entry.is_torn && stage == Stage::Active {
            tracing::info!("trimming an unfinished write from {}", path.display());
            file.truncate(entry.range.start)?;
        } else {
            is_damaged = true;
        }
    }

    match segment {
        Some(segment) => {
            if is_damaged {
                segment.mark_damaged();
            }
            file.sync()?;
            segment.rename_to(Stage::Flushed);
            log.held.insert(id, Held::new(Arc::new(segment), Stage::Flushed, receipts));
        }
        None if is_damaged => quarantine_segment(path, environment),
        None => environment.disk.remove(path)?,
    }
    Ok(())
}
