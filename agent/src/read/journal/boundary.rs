//! Converts the single cursor that the first release saved for the whole journal into a position in
//! each file.
//!
//! `journalctl` places a cursor in a file by sequence number if the series is the same, else by
//! monotonic time if the boot is the same, else by date. Dates can mislead, so they are used here
//! only for entries that nothing else shows to be new.

use std::sync::Arc;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;

use super::cursor::{Cursor, Id128, Identity, Micros};
use super::files::{JournalFile, LocalMachine};

/// Divides the entries that were shipped under the single cursor from the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Boundary {
    last_shipped: Cursor,
    /// Nothing that this machine logged after this time was shipped.
    last_read_at: UnixMillis,
    /// Boots that came after the cursor's own, whatever their clocks said.
    later_boots: Vec<Id128>,
}

impl Boundary {
    pub(super) fn after(last_shipped: Cursor, last_read_at: UnixMillis) -> Self {
        Self { last_shipped, last_read_at, later_boots: Vec::new() }
    }

    /// Returns the boundary for `--from-end` when no entry has been read since `time`.
    pub(super) fn since(time: UnixMillis) -> Self {
        let identity = Identity { realtime: Micros(time.get() * 1000), ..Identity::default() };
        Self::after(Cursor { identity, ..Cursor::default() }, UnixMillis::MAX)
    }

    pub(super) fn find_later_boots(&mut self, files: &[Arc<JournalFile>], local: LocalMachine) {
        let Cursor { series, seqnum, identity } = self.last_shipped;
        let own = || files.iter().map(|file| &file.header).filter(|header| header.series == series);
        let later = own().filter(|header| header.last_seqnum > seqnum).map(|header| header.boot);
        // A journal in `/run` is lost at a reboot, so a missing series means that there was one.
        let has_rebooted = own().next().is_none() && series != Id128::default();
        let boots = later.chain(local.boot.filter(|_| has_rebooted));
        self.later_boots = boots.filter(|&boot| boot != identity.boot).collect();
        self.later_boots.sort_unstable();
        self.later_boots.dedup();
    }

    /// Returns whether the header alone shows that the whole file was shipped.
    pub(super) fn covers_all_of(&self, file: &JournalFile) -> bool {
        let header = &file.header;
        let identity = Identity {
            boot: header.boot,
            monotonic: header.last_monotonic,
            realtime: header.last_realtime,
            hash: u64::MAX,
        };
        let last = Cursor { series: header.series, seqnum: header.last_seqnum, identity };
        header.is_archived
            && (header.series == self.last_shipped.series
                || header.boot != self.last_shipped.identity.boot)
            && self.covers(&last, file)
    }

    pub(super) fn covers(&self, entry: &Cursor, file: &JournalFile) -> bool {
        let (last, own) = (&self.last_shipped.identity, &entry.identity);
        if entry.series == self.last_shipped.series {
            // Since systemd 254, entries that are flushed from `/run` get new numbers in the same
            // series.
            let is_flushed = file.is_local && own.boot == last.boot;
            entry.seqnum <= self.last_shipped.seqnum || is_flushed && own.monotonic < last.monotonic
        } else if own.boot == last.boot {
            own.monotonic <= last.monotonic
        } else {
            let is_later_here = self.later_boots.contains(&own.boot)
                || file.is_local && own.realtime.to_millis() > self.last_read_at;
            !is_later_here && (own.realtime, own.hash) <= (last.realtime, last.hash)
        }
    }

    /// Returns whether `entry` is a copy of the cursor's own entry. Every later entry is new, even
    /// one with the same time.
    pub(super) fn ends_at(&self, entry: &Cursor) -> bool {
        entry.series != self.last_shipped.series && entry.identity == self.last_shipped.identity
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(&self.last_shipped.series.0);
        out.put_varint(self.last_shipped.seqnum);
        self.last_shipped.identity.encode(out);
        out.put_time(self.last_read_at);
        out.put_len(self.later_boots.len());
        self.later_boots.iter().for_each(|boot| out.put_bytes(&boot.0));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (series, seqnum) = (Id128::decode(reader)?, reader.varint()?);
        Ok(Self {
            last_shipped: Cursor { series, seqnum, identity: Identity::decode(reader)? },
            last_read_at: reader.time()?,
            later_boots: reader.list(Id128::decode)?,
        })
    }
}
