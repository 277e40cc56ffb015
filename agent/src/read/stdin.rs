//! Standard input. A thread of its own reads it, because a read cannot be interrupted.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::time::Instant;

use crate::agent::Shared;
use crate::decode::{Decoder, is_not_utf8, not_utf8_warning};
use crate::notices::Topic;
use crate::shape::{RecordSink, Rules, Shaper};

const CHUNK_BYTES: usize = 128 << 10;
/// With this many chunks untaken, the pipe pushes back.
const MAX_QUEUED_CHUNKS: usize = 4;

pub(super) struct Stdin {
    chunks: Receiver<Vec<u8>>,
    shared: Arc<Shared>,
    shaper: Shaper,
    /// Chosen by the first bytes.
    decoder: Option<Decoder>,
    unfinished: Vec<u8>,
    grew_at: Instant,
    deadline: Option<Instant>,
    has_ended: bool,
    has_warned_of_encoding: bool,
}

impl Stdin {
    pub(super) fn start(rules: &Arc<Rules>, shared: &Arc<Shared>) -> io::Result<Self> {
        let (sender, chunks) = sync_channel(MAX_QUEUED_CHUNKS);
        let waker = Arc::clone(shared);
        std::thread::Builder::new().name("stdin".into()).spawn(move || {
            forward(sender, &waker);
            waker.wake_reader();
        })?;
        Ok(Self {
            chunks,
            shared: Arc::clone(shared),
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
        self.shaper = Shaper::new(rules, rules.source([]));
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// False if nothing had arrived.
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

    /// Takes all that has been read, and ends it.
    pub(super) fn drain(&mut self, sink: &mut impl RecordSink) {
        let queued: Vec<_> = self.chunks.try_iter().take(MAX_QUEUED_CHUNKS + 1).collect();
        queued.iter().for_each(|chunk| self.take(chunk, false, sink));
        self.take(&[], true, sink);
        self.shaper.flush(sink);
        (self.has_ended, self.deadline) = (true, None);
    }

    fn take(&mut self, chunk: &[u8], flush: bool, sink: &mut impl RecordSink) {
        self.unfinished.extend_from_slice(chunk);
        if self.unfinished.is_empty() {
            return;
        }
        self.shared.metrics.read_bytes.inc_by(chunk.len() as u64);
        self.shaper.written_by = self.shared.clock.now();
        let declared = self.shaper.rules().encoding;
        let decoder = self.decoder.get_or_insert_with(|| Decoder::new(&self.unfinished, declared));
        let is_utf8 = decoder.is_utf8();
        let consumed = decoder.split(&self.unfinished, flush, |line| {
            if is_utf8 && !self.has_warned_of_encoding && !line.continues && is_not_utf8(line.text)
            {
                self.has_warned_of_encoding = true;
                self.shared.notices.warn(Topic::Encoding, &not_utf8_warning("stdin"));
            }
            self.shaper.push(line, sink);
        });
        self.unfinished.drain(..consumed);
    }
}

fn forward(sender: SyncSender<Vec<u8>>, shared: &Shared) {
    let (mut stdin, mut buffer) = (io::stdin().lock(), vec![0; CHUNK_BYTES]);
    loop {
        match stdin.read(&mut buffer) {
            Ok(0) => return,
            Ok(read) if sender.send(buffer[..read].to_vec()).is_err() => return,
            Ok(_) => shared.wake_reader(),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => {
                return shared.notices.raise(
                    Topic::Read,
                    "stdin",
                    &format!("cannot read stdin: {error}"),
                );
            }
        }
    }
}
