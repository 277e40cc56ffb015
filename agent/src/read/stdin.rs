//! Standard input. A dedicated thread reads it, because a read cannot be interrupted.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TryRecvError, sync_channel};
use std::time::{Duration, Instant};

use flate2::bufread::MultiGzDecoder;
use oklog_common::time::Clock;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::decode::{Decoder, GZIP_MAGIC, is_not_utf8, not_utf8_warning};
use crate::notices::{Notices, Topic};
use crate::shape::{RecordSink, Rules, Shaper};
use crate::shared::Shared;
use crate::stats::Stats;
use crate::waker::ReaderWaker;

const CHUNK_BYTES: usize = 128 << 10;
/// When this many chunks are queued, the thread stops reading and the pipe pushes back.
const MAX_QUEUED_CHUNKS: usize = 4;
/// How long a stop waits for the thread. A read can block even after `poll`, if another process
/// consumes the same input.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// Coordinates a stop with the stdin thread, so that every byte that was read is shipped and no
/// further byte is read.
#[derive(Default)]
struct StopFlags {
    is_requested: AtomicBool,
    /// The thread is in `poll` and holds no bytes. It checks `is_requested` before it reads again.
    is_waiting: AtomicBool,
}

pub(super) struct Stdin {
    chunks: Receiver<Vec<u8>>,
    stop: Arc<StopFlags>,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    clock: Arc<dyn Clock>,
    shaper: Shaper,
    /// The decoder, which is chosen from the first bytes.
    decoder: Option<Decoder>,
    unfinished: Vec<u8>,
    grew_at: Instant,
    deadline: Option<Instant>,
    has_ended: bool,
    has_warned_of_encoding: bool,
}

impl Stdin {
    pub(super) fn start(rules: &Arc<Rules>, shared: &Shared) -> io::Result<Self> {
        let (sender, chunks) = sync_channel(MAX_QUEUED_CHUNKS);
        let stop = Arc::<StopFlags>::default();
        let (own_stop, watched) = (Arc::clone(&stop), shared.supervisor.watch("stdin"));
        let (notices, waker) = (Arc::clone(&shared.notices), shared.waker.clone());
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            let _watched = watched;
            if let Err(error) = forward(StoppableStdin(&own_stop), sender, &waker) {
                notices.raise(Topic::Read, "stdin", &format!("cannot read stdin: {error}"));
            }
            waker.wake();
        })?;
        Ok(Self {
            chunks,
            stop,
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            clock: Arc::clone(&shared.clock),
            shaper: Shaper::new(rules, rules.source([])),
            decoder: None,
            unfinished: Vec::new(),
            grew_at: Instant::now(),
            deadline: None,
            has_ended: false,
            has_warned_of_encoding: false,
        })
    }

    pub(super) fn set_rules(&mut self, rules: &Arc<Rules>, sink: &mut impl RecordSink) {
        self.shaper.flush(sink);
        self.shaper.withdraw_advice(sink);
        self.shaper = Shaper::new(rules, rules.source([]));
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Shapes the next chunk. Returns false if none had arrived.
    pub(super) fn take_turn(&mut self, now: Instant, sink: &mut impl RecordSink) -> bool {
        match self.chunks.try_recv() {
            Ok(chunk) => {
                self.take(&chunk, false, sink);
                self.grew_at = now;
                return true;
            }
            Err(TryRecvError::Empty) => {
                let due = self.grew_at + self.shaper.rules().settings.partial_line_timeout;
                if due <= now {
                    self.take(&[], true, sink);
                }
                let due = (!self.unfinished.is_empty()).then_some(due);
                self.deadline = self.shaper.idle(now, sink).into_iter().chain(due).min();
            }
            Err(TryRecvError::Disconnected) => self.drain(sink),
        }
        false
    }

    /// Stops the stdin thread, and ships everything that it has read.
    pub(super) fn drain(&mut self, sink: &mut impl RecordSink) {
        self.stop.is_requested.store(true, SeqCst);
        let started = Instant::now();
        loop {
            let is_last_look =
                self.stop.is_waiting.load(SeqCst) || started.elapsed() >= DRAIN_TIMEOUT;
            match self.chunks.recv_timeout(Duration::from_millis(1)) {
                Ok(chunk) => self.take(&chunk, false, sink),
                Err(RecvTimeoutError::Timeout) if !is_last_look => {}
                Err(_) => break,
            }
        }
        self.take(&[], true, sink);
        self.shaper.flush(sink);
        (self.has_ended, self.deadline) = (true, None);
    }

    fn take(&mut self, chunk: &[u8], flush: bool, sink: &mut impl RecordSink) {
        self.unfinished.extend_from_slice(chunk);
        if self.unfinished.is_empty() {
            return;
        }
        self.stats.read_bytes.add(chunk.len() as u64);
        self.shaper.written_by = self.clock.now();
        let declared = self.shaper.rules().encoding;
        let decoder = self.decoder.get_or_insert_with(|| Decoder::new(&self.unfinished, declared));
        let is_utf8 = decoder.is_utf8();
        let consumed = decoder.split(&self.unfinished, flush, |line| {
            if is_utf8 && !self.has_warned_of_encoding && !line.continues && is_not_utf8(line.text)
            {
                self.has_warned_of_encoding = true;
                self.notices.warn(Topic::Encoding, &not_utf8_warning("stdin"));
            }
            self.shaper.push(line, sink);
        });
        self.unfinished.drain(..consumed);
    }
}

/// Unbuffered stdin, which reports its end once a stop is requested.
struct StoppableStdin<'a>(&'a StopFlags);

impl Read for StoppableStdin<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let stdin = io::stdin();
        loop {
            self.0.is_waiting.store(true, SeqCst);
            let polled = poll(&mut [PollFd::new(&stdin, PollFlags::IN)], None);
            self.0.is_waiting.store(false, SeqCst);
            if self.0.is_requested.load(SeqCst) {
                return Ok(0);
            }
            match polled.and_then(|_| rustix::io::read(&stdin, &mut *buffer)) {
                Err(Errno::INTR | Errno::AGAIN) => {}
                read => return Ok(read?),
            }
        }
    }
}

fn forward(
    stdin: StoppableStdin<'_>,
    sender: SyncSender<Vec<u8>>,
    waker: &ReaderWaker,
) -> io::Result<()> {
    let mut stdin = BufReader::with_capacity(CHUNK_BYTES, stdin);
    let start = stdin.fill_buf()?;
    if start.is_empty() {
        return Ok(());
    }
    let is_gzip = start.starts_with(&GZIP_MAGIC);
    let mut text: Box<dyn Read> =
        if is_gzip { Box::new(MultiGzDecoder::new(stdin)) } else { Box::new(stdin) };
    let mut buffer = vec![0; CHUNK_BYTES];
    while let read @ 1.. = text.read(&mut buffer)?
        && sender.send(buffer[..read].to_vec()).is_ok()
    {
        waker.wake();
    }
    Ok(())
}
