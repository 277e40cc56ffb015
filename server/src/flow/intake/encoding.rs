//! The compression of a request's body.

/// The largest zstd window: 8 MiB, as RFC 9659 sets it for HTTP. Without a limit, the decoder would
/// allocate whatever window a frame declares.
pub(super) const MAX_ZSTD_WINDOW_LOG: u32 = 23;
/// The memory of a zstd decoder: its window and its other buffers.
pub(super) const ZSTD_DECODER_BYTES: usize = (1 << MAX_ZSTD_WINDOW_LOG) + (512 << 10);

/// What a `Content-Encoding` header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ContentEncoding {
    Identity,
    Gzip,
    Zstd,
    /// Valid only for a push. Loki's protobuf is compressed with snappy whatever the header says.
    Snappy,
    Unknown,
}

impl ContentEncoding {
    pub(crate) fn named(header: Option<&[u8]>) -> Self {
        match header.map(<[u8]>::to_ascii_lowercase).as_deref() {
            None | Some(b"identity") => Self::Identity,
            Some(b"gzip" | b"x-gzip") => Self::Gzip,
            Some(b"zstd") => Self::Zstd,
            Some(b"snappy") => Self::Snappy,
            Some(_) => Self::Unknown,
        }
    }
}
