//! Decompresses a file in gzip, zstd, xz or bzip2.
//!
//! A file may hold several streams, with NUL padding between and after them, such as tapes and `dd`
//! leave.

use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;

use crate::decode::GZIP_MAGIC;

/// A compressed file that ends early counts as truncated once it has not changed for this long.
pub(super) const COMPRESSOR_PAUSE: Duration = Duration::from_secs(10);
/// This many bytes are enough to tell every format from text.
pub(super) const MAGIC_BYTES: usize = 10;
/// A decoder keeps at most 128 MiB of text, which is enough for `xz -9` and `zstd --long`.
const MAX_WINDOW_LOG: u32 = 27;
const INPUT_BYTES: usize = 32 << 10;
const STEP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// Detects the format of a file that begins with `start`. A file that ends inside a magic
    /// number counts as an unfinished compressed file, unless its bytes could be text and its name
    /// has no compressor's suffix.
    pub(super) fn of(start: &[u8], is_named_compressed: bool) -> Option<Self> {
        let may_be_unfinished = !start.is_empty()
            && (is_named_compressed || start.iter().any(|byte| !(b'\t'..=b'~').contains(byte)));
        let is = |magic: &[u8]| {
            start.starts_with(magic) || (may_be_unfinished && magic.starts_with(start))
        };
        // pzstd begins with a skippable frame.
        let is_skippable = |first| is(&[first, 0x2a, 0x4d, 0x18]);
        // The block size is followed by the magic number of a block, or of the stream's end.
        let is_bzip2 = |level| {
            let marks = [b"1AY&SY", b"\x17\x72\x45\x38\x50\x90"];
            marks.iter().any(|mark| is(&[&b"BZh"[..], &[level], &mark[..]].concat()))
        };
        match start.first()? {
            0x1f if is(&GZIP_MAGIC) || start == &GZIP_MAGIC[..1] => Some(Self::Gzip),
            0x28 if is(b"\x28\xb5\x2f\xfd") => Some(Self::Zstd),
            &first @ 0x50..=0x5f if is_skippable(first) => Some(Self::Zstd),
            0xfd if is(b"\xfd7zXZ\0") => Some(Self::Xz),
            b'B' if (b'1'..=b'9').any(is_bzip2) => Some(Self::Bzip2),
            _ => None,
        }
    }
}

/// Reads a file without moving its descriptor's offset.
struct FileReader {
    file: Arc<File>,
    offset: u64,
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

type CompressedInput = BufReader<FileReader>;

/// The decoder of one stream.
enum Stream {
    Gzip(Box<GzDecoder<CompressedInput>>),
    Zstd(zstd::Decoder<'static, CompressedInput>),
    Xz(XzDecoder<CompressedInput>),
    Bzip2(BzDecoder<CompressedInput>),
}

impl Stream {
    fn new(compression: Compression, input: CompressedInput) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(Box::new(GzDecoder::new(input))),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(1 << MAX_WINDOW_LOG, 0)?;
                Self::Xz(XzDecoder::new_stream(input, stream))
            }
            Compression::Bzip2 => Self::Bzip2(BzDecoder::new(input)),
        })
    }

    fn text(&mut self) -> &mut dyn Read {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
        }
    }

    fn input(&self) -> &CompressedInput {
        match self {
            Self::Gzip(decoder) => decoder.get_ref(),
            Self::Zstd(decoder) => decoder.get_ref(),
            Self::Xz(decoder) => decoder.get_ref(),
            Self::Bzip2(decoder) => decoder.get_ref(),
        }
    }

    fn into_input(self) -> CompressedInput {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
        }
    }
}

/// Skips NULs, and returns whether anything follows them.
fn skip_padding(input: &mut CompressedInput) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        let (nuls, len) = (bytes.iter().take_while(|&&byte| byte == 0).count(), bytes.len());
        input.consume(nuls);
        if nuls < len || len == 0 {
            return Ok(len > 0);
        }
    }
}

/// Reads the text of a compressed file. That is possible only forwards, so the text from the last
/// requested offset on is buffered.
pub(super) struct Decompressor {
    compression: Compression,
    /// The decoder of the current stream, or `None` once the text has ended.
    stream: Option<Stream>,
    buffer: Vec<u8>,
    /// The offset of the earliest text that can still be read.
    pub buffer_start: u64,
    /// How many compressed bytes have been read.
    pub compressed_read: u64,
    /// The decoding error that ended the text early, if any.
    pub fault: Option<io::Error>,
}

impl fmt::Debug for Decompressor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {}", self.compression, self.buffer_start)
    }
}

impl Decompressor {
    pub(super) fn new(compression: Compression, file: Arc<File>) -> io::Result<Self> {
        let input = BufReader::with_capacity(INPUT_BYTES, FileReader { file, offset: 0 });
        Ok(Self {
            compression,
            stream: Some(Stream::new(compression, input)?),
            buffer: Vec::new(),
            buffer_start: 0,
            compressed_read: 0,
            fault: None,
        })
    }

    /// Returns up to `len` bytes of text at `offset`, which must not be before `buffer_start`.
    pub(super) fn read_at(&mut self, offset: u64, len: usize) -> io::Result<&[u8]> {
        loop {
            let passed = (offset - self.buffer_start).min(self.buffer.len() as u64);
            self.buffer.drain(..passed as usize);
            self.buffer_start += passed;
            if self.stream.is_none() || (self.buffer_start == offset && self.buffer.len() >= len) {
                return Ok(&self.buffer[..len.min(self.buffer.len())]);
            }
            match self.step() {
                Ok(()) => {}
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                // The data is damaged, but the text before the damage is good.
                Err(error) => (self.stream, self.fault) = (None, Some(error)),
            }
        }
    }

    /// Adds text to the buffer, or moves on to the next stream.
    fn step(&mut self) -> io::Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        let outcome = stream.text().take(STEP_BYTES).read_to_end(&mut self.buffer);
        self.compressed_read = stream.input().get_ref().offset;
        if (outcome? as u64) < STEP_BYTES
            && let Some(mut input) = self.stream.take().map(Stream::into_input)
            && skip_padding(&mut input)?
        {
            self.stream = Some(Stream::new(self.compression, input)?);
        }
        Ok(())
    }
}
