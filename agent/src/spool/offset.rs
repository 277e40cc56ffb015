//! Byte offsets in the spool.

use oklog_common::codec::Malformed;

/// A position in the spool, counted in bytes from the start of its first file ever. Each file is
/// named for the offset at which it starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Offset(pub(super) u64);

impl Offset {
    /// Validates an offset that was read from disk. No real spool gets near the end of the range,
    /// where it could not grow.
    pub(super) fn plausible(bytes: u64) -> Result<Self, Malformed> {
        if bytes < 1 << 62 {
            Ok(Self(bytes))
        } else {
            Err(Malformed("it names a place that no spool reaches"))
        }
    }

    pub(super) fn plus(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}
