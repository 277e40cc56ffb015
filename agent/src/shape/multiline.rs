//! Decides whether a line belongs to the record before it.

use regex::bytes::Regex;

use super::rules::compile;

/// The part of a stack trace that a record has reached. The numbers are saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Trace {
    #[default]
    None = 0,
    /// After `Traceback`; the first line that is not indented names the exception.
    PythonFrames = 1,
    /// After the exception; another may be chained to it.
    PythonEnd = 2,
    Go = 3,
    /// After `panicked at`; the next line is the message.
    RustMessage = 4,
    Rust = 5,
    /// Between two chained exceptions.
    PythonChain = 6,
}

impl Trace {
    pub(super) fn from_byte(byte: u8) -> Self {
        let all = [
            Self::PythonFrames,
            Self::PythonEnd,
            Self::Go,
            Self::RustMessage,
            Self::Rust,
            Self::PythonChain,
        ];
        all.into_iter().find(|&trace| trace as u8 == byte).unwrap_or_default()
    }
}

#[derive(Debug)]
pub(super) enum Multiline {
    Auto(Box<Traces>),
    /// Each record starts with a line that matches.
    StartsWith(Regex),
}

#[derive(Debug)]
pub(super) struct Traces {
    java: Regex,
    python_start: Regex,
    python_chain: Regex,
    go_start: Regex,
    go: Regex,
    rust_start: Regex,
    rust: Regex,
}

impl Multiline {
    pub(super) fn new(setting: &str) -> anyhow::Result<Self> {
        let regex = |pattern| compile("--multiline", pattern);
        if setting != "auto" {
            return regex(setting).map(Self::StartsWith);
        }
        Ok(Self::Auto(Box::new(Traces {
            java: regex(
                r"(?-u)\A(Caused by: |Suppressed: |\.\.\. \d+ (more|common frames)|([a-z][\w$]*\.)+[A-Z][\w$]*(Exception|Error|Throwable)[\w$]*(:|\z))",
            )?,
            python_start: regex(r"\ATraceback \(most recent call last\):")?,
            python_chain: regex(r"\A(\z|During handling of the above|The above exception was)")?,
            go_start: regex(
                r"(?-u)\A(panic: |fatal error: |SIG[A-Z]+: |goroutine \d+ .*\]:\z|.*http: panic serving)",
            )?,
            go: regex(
                r"(?-u)\A(\z|goroutine \d+ |created by |\[signal |runtime stack:|exit status \d|\.\.\.|\S+\(.*\)\z)",
            )?,
            rust_start: regex(r"(?-u)\Athread '.*panicked at ")?,
            rust: regex(r"\A(stack backtrace:|note: )")?,
        })))
    }

    /// Also moves `trace` on to the state after `line`, whether or not that joins.
    pub(super) fn joins(&self, line: &[u8], trace: &mut Trace) -> bool {
        match self {
            Self::StartsWith(start) => !start.is_match(line),
            Self::Auto(traces) => {
                let continued = traces.continued(line, *trace);
                *trace = continued.unwrap_or_else(|| traces.started(line));
                continued.is_some()
            }
        }
    }
}

impl Traces {
    /// The state after `line`, if that belongs to the record so far.
    fn continued(&self, line: &[u8], trace: Trace) -> Option<Trace> {
        let is_indented = matches!(line.first(), Some(b' ' | b'\t'));
        match trace {
            Trace::RustMessage => Some(Trace::Rust),
            _ if is_indented => Some(trace),
            Trace::PythonFrames => Some(Trace::PythonEnd),
            Trace::PythonEnd if self.python_chain.is_match(line) => Some(Trace::PythonChain),
            Trace::PythonChain if self.python_chain.is_match(line) => Some(trace),
            Trace::Go if self.go.is_match(line) => Some(trace),
            Trace::Rust if self.rust.is_match(line) => Some(trace),
            // A logger prints its message, then the trace.
            Trace::None | Trace::PythonChain if self.python_start.is_match(line) => {
                Some(Trace::PythonFrames)
            }
            Trace::None if self.java.is_match(line) => Some(trace),
            _ => None,
        }
    }

    fn started(&self, line: &[u8]) -> Trace {
        if self.python_start.is_match(line) {
            Trace::PythonFrames
        } else if self.go_start.is_match(line) {
            Trace::Go
        } else if self.rust_start.is_match(line) {
            // Before Rust 1.73 the message was on the same line.
            if line.ends_with(b":") { Trace::RustMessage } else { Trace::Rust }
        } else {
            Trace::None
        }
    }
}
