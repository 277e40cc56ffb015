//! The integers and strings that every format is made of.
//!
//! Fixed-width integers are little-endian, and varints are LEB128. Reading
//! never panics, and never allocates more than the input could fill.

use crate::id::{Counter, RecordId};
use crate::time::{TimeSpan, UnixMillis};

/// The input breaks its format. The text names the broken rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

const CUT_SHORT: Malformed = Malformed("it is cut short");
const TOO_LARGE: Malformed = Malformed("a number is out of range");

/// Appends values to a buffer.
pub trait Put {
    fn put_bytes(&mut self, bytes: &[u8]);

    fn put_u8(&mut self, value: u8) {
        self.put_bytes(&[value]);
    }

    fn put_u32(&mut self, value: u32) {
        self.put_bytes(&value.to_le_bytes());
    }

    fn put_u64(&mut self, value: u64) {
        self.put_bytes(&value.to_le_bytes());
    }

    /// Appends a time as six bytes.
    fn put_time(&mut self, time: UnixMillis) {
        self.put_bytes(&time.get().to_le_bytes()[..6]);
    }

    fn put_span(&mut self, span: TimeSpan) {
        self.put_time(span.from);
        self.put_time(span.to);
    }

    /// Appends a counter as ten bytes.
    fn put_counter(&mut self, counter: Counter) {
        self.put_bytes(&counter.get().to_le_bytes()[..10]);
    }

    fn put_id(&mut self, id: RecordId) {
        self.put_bytes(&id.to_bits().to_le_bytes());
    }

    fn put_varint(&mut self, value: impl Into<u128>) {
        let mut value = value.into();
        while value >= 0x80 {
            self.put_u8(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_u8(value as u8);
    }

    fn put_len(&mut self, len: usize) {
        self.put_varint(len as u64);
    }

    /// Appends `value - base` as a zigzag varint.
    fn put_delta(&mut self, value: impl Into<u128>, base: impl Into<u128>) {
        let delta = value.into().wrapping_sub(base.into()) as i128;
        self.put_varint(((delta << 1) ^ (delta >> 127)) as u128);
    }

    /// Appends a varint length, then the bytes.
    fn put_blob(&mut self, bytes: &[u8]) {
        self.put_len(bytes.len());
        self.put_bytes(bytes);
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Reads what [`Put`] wrote.
#[derive(Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// Takes all that is left.
    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// Fails if anything is left.
    pub fn finish(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed("it has bytes left over")) }
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(CUT_SHORT)
    }

    fn fixed(&mut self, len: usize) -> Result<u128, Malformed> {
        let mut bytes = [0; 16];
        bytes[..len].copy_from_slice(self.bytes(len)?);
        Ok(u128::from_le_bytes(bytes))
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(CUT_SHORT)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        Ok(self.fixed(4)? as u32)
    }

    pub fn u64(&mut self) -> Result<u64, Malformed> {
        Ok(self.fixed(8)? as u64)
    }

    pub fn time(&mut self) -> Result<UnixMillis, Malformed> {
        Ok(UnixMillis::new(self.fixed(6)? as u64))
    }

    pub fn span(&mut self) -> Result<TimeSpan, Malformed> {
        Ok(TimeSpan { from: self.time()?, to: self.time()? })
    }

    pub fn counter(&mut self) -> Result<Counter, Malformed> {
        self.fixed(10).map(Counter::new)
    }

    pub fn id(&mut self) -> Result<RecordId, Malformed> {
        self.fixed(16).map(RecordId::from_bits)
    }

    #[inline]
    pub fn varint<T: TryFrom<u128>>(&mut self) -> Result<T, Malformed> {
        let first = self.u8()?;
        let value = if first < 0x80 { first.into() } else { self.varint_tail(first)? };
        T::try_from(value).map_err(|_| TOO_LARGE)
    }

    fn varint_tail(&mut self, first: u8) -> Result<u128, Malformed> {
        let mut value = u128::from(first & 0x7f);
        for shift in (7..128).step_by(7) {
            let byte = self.u8()?;
            value |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(TOO_LARGE)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Reads the length of a list whose items take at least one byte each.
    pub fn count(&mut self) -> Result<usize, Malformed> {
        let count = self.varint()?;
        if count > self.0.len() { Err(CUT_SHORT) } else { Ok(count) }
    }

    /// Reads a count, then that many items.
    pub fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.count()?).map(|_| item(self)).collect()
    }

    #[inline]
    pub fn delta<T: TryFrom<u128>>(&mut self, base: impl Into<u128>) -> Result<T, Malformed> {
        let zigzag: u128 = self.varint()?;
        let value = base.into().wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
        T::try_from(value).map_err(|_| TOO_LARGE)
    }

    #[inline]
    pub fn time_delta(&mut self, base: UnixMillis) -> Result<UnixMillis, Malformed> {
        self.delta(base.get()).map(UnixMillis::new)
    }

    pub fn blob(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.varint()?;
        self.bytes(len)
    }

    pub fn text(&mut self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.blob()?).map_err(|_| Malformed("a name is not UTF-8"))
    }
}

/// Appends the CRC-32 of `buffer[start..]`.
pub fn append_checksum(buffer: &mut Vec<u8>, start: usize) {
    let checksum = crc32fast::hash(&buffer[start..]);
    buffer.put_u32(checksum);
}

/// Checks and removes what [`append_checksum`] added.
pub fn strip_checksum(bytes: &[u8]) -> Result<&[u8], Malformed> {
    let (content, checksum) = bytes.split_last_chunk().ok_or(CUT_SHORT)?;
    if crc32fast::hash(content) == u32::from_le_bytes(*checksum) {
        Ok(content)
    } else {
        Err(Malformed("its checksum does not match"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_and_deltas_round_trip_at_their_edges() {
        let edges = [0, 1, 127, 128, u128::from(u64::MAX), 1 << 80, u128::MAX];
        for value in edges {
            for base in edges {
                let mut bytes = Vec::new();
                bytes.put_varint(value);
                bytes.put_delta(value, base);
                let mut reader = Reader::new(&bytes);
                assert_eq!(reader.varint(), Ok(value));
                assert_eq!(reader.delta(base), Ok(value));
                assert_eq!(reader.finish(), Ok(()));
            }
        }
    }

    #[test]
    fn a_count_larger_than_the_input_is_refused() {
        assert!(Reader::new(&[0xff, 0xff, 0xff, 0x7f, 0]).count().is_err());
        assert!(Reader::new(&[0xff; 40]).varint::<u128>().is_err());
    }
}
