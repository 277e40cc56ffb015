//! Reads a streamed answer, line by line.

use std::time::Duration;

use super::ClientError;
use super::transport::root_cause;
use crate::address::Address;
use crate::api::{Summary, SummaryLine};
use crate::record::{Record, RecordParser};

/// The longest line of an answer. It is above the largest record with every byte escaped.
const MAX_LINE_BYTES: usize = 32 << 20;

/// The lines of a response body.
#[derive(Debug)]
pub struct ResponseLines {
    address: Address,
    response: reqwest::Response,
    buffer: Vec<u8>,
    start: usize,
}

impl ResponseLines {
    pub(super) fn new(address: Address, response: reqwest::Response) -> Self {
        Self { address, response, buffer: Vec::new(), start: 0 }
    }

    fn broken(&self, reason: impl ToString) -> ClientError {
        ClientError::BrokenOff { address: self.address.clone(), reason: reason.to_string() }
    }

    pub(super) fn has_line(&self) -> bool {
        memchr::memrchr(b'\n', &self.buffer[self.start..]).is_some()
    }

    /// As [`Self::parse_next`], but fails if no byte arrives for `idle_timeout`.
    pub(super) async fn parse_next_within<T>(
        &mut self,
        idle_timeout: Duration,
        parse: impl FnOnce(&str) -> serde_json::Result<T>,
    ) -> Result<T, ClientError> {
        while !self.has_line() {
            let silent = tokio::time::timeout(idle_timeout, self.read_more()).await;
            silent.map_err(|_| self.broken("it has fallen silent"))??;
        }
        self.parse_next(parse).await
    }

    async fn read_more(&mut self) -> Result<(), ClientError> {
        self.buffer.drain(..self.start);
        self.start = 0;
        if self.buffer.len() > MAX_LINE_BYTES {
            return Err(self.broken("a line is longer than any record"));
        }
        let chunk = self.response.chunk().await.map_err(|error| self.broken(root_cause(&error)))?;
        let chunk = chunk.ok_or_else(|| self.broken("it ended early"))?;
        self.buffer.extend_from_slice(&chunk);
        Ok(())
    }

    /// Waits for a line and parses it. Reaching the end of the body is an error, because every
    /// answer ends with a line that says so. Safe to cancel.
    pub async fn parse_next<T>(
        &mut self,
        parse: impl FnOnce(&str) -> serde_json::Result<T>,
    ) -> Result<T, ClientError> {
        loop {
            if let Some(len) = memchr::memchr(b'\n', &self.buffer[self.start..]) {
                let line = &self.buffer[self.start..][..len];
                self.start += len + 1;
                let parsed = str::from_utf8(line).ok().and_then(|line| parse(line).ok());
                return parsed.ok_or_else(|| self.broken("it is not what an oklog server sends"));
            }
            self.read_more().await?;
        }
    }
}

/// One part of an [`Answer`].
#[derive(Debug)]
pub enum AnswerPart {
    Record(Record),
    /// The last part.
    Summary(Summary),
}

/// Records as they arrive, then a summary.
#[derive(Debug)]
pub struct Answer {
    lines: ResponseLines,
    parser: RecordParser,
}

impl Answer {
    pub(super) fn new(lines: ResponseLines) -> Self {
        Self { lines, parser: RecordParser::default() }
    }

    /// Returns whether [`Self::next`] will return without waiting. If not, the caller should flush
    /// its output first.
    pub fn is_ready(&self) -> bool {
        self.lines.has_line()
    }

    pub async fn next(&mut self) -> Result<AnswerPart, ClientError> {
        let parse = |line: &str| {
            if line.starts_with(r#"{"summary":"#) {
                serde_json::from_str(line)
                    .map(|line: SummaryLine| AnswerPart::Summary(line.summary))
            } else {
                self.parser.parse(line).map(AnswerPart::Record)
            }
        };
        self.lines.parse_next(parse).await
    }
}
