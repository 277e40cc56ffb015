//! The interface for inputs that arrive as a stream of bytes: plain lines and syslog.

use oklog_common::source::Source;

use super::packer::Packed;

/// The memory for cutting one chunk: the chunk, the line that it may finish, a batch and its frame.
pub(crate) const CUTTING_BYTES: usize = 4 << 20;

/// Cuts a stream of bytes into records.
pub(crate) trait Cutter: Send + Sync + 'static {
    /// Returns the source whose rate limit applies to the sender.
    fn sender(&self) -> &Source;
    fn feed(&mut self, bytes: &[u8]);
    /// Returns the buffered start of the record whose end has not arrived.
    fn unfinished(&mut self) -> &mut Vec<u8>;
    /// Takes the records that have been cut so far. With `at_end`, this includes a last record that
    /// has no terminator.
    fn flush(&mut self, at_end: bool) -> Packed;
}
