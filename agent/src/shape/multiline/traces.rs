//! Follows a stack trace from line to line.
//!
//! Some lines show what they are only by what follows them: a blank line, the second line of
//! an exception's message, the name of a Go function. Such a line is held. It joins if a frame
//! follows, and is otherwise a record of its own.

use super::header::{
    HEAD_BYTES, head, is_logged, is_second_line_of_jul, reports_error, starts_indented_record,
};
use super::lines::{LineKind, contains, split_name, starts_with_any};
use super::{OpenRecord, Step, first_line};
use crate::shape::timestamp::{has_header, has_leading_time};

/// What eyre and color-eyre print after an error's causes, or after a panic.
const EYRE_SECTIONS: [&str; 9] = [
    "Message: ",
    "Location:",
    "Note: ",
    "Warning: ",
    "Suggestion: ",
    "Backtrace omitted.",
    "Run with RUST_BACKTRACE=",
    "Run with COLORBT_",
    "Consider reporting this error",
];

/// The part of a stack trace that a record has reached. The discriminants are part of the saved
/// state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::shape) enum Trace {
    #[default]
    None = 0,
    /// After `Traceback`; the first line that is not indented names the exception.
    PythonFrames = 1,
    /// After the exception; another may be chained to it.
    PythonEnd = 2,
    /// After `panic:`, and before the frames.
    Go = 3,
    /// After `panicked at`; the next line is the message.
    RustMessage = 4,
    Rust = 5,
    /// Between two chained exceptions.
    PythonChain = 6,
    /// In the message of an exception, before its frames.
    Exception = 7,
    /// In the frames of Java, .NET, Node or Ruby.
    Frames = 8,
    /// After Node's `file:line`; the next line quotes the source.
    NodeSource = 9,
    /// After the quoted source; the next line that is not indented is what was thrown.
    NodeThrown = 10,
    Php = 11,
    /// After an exception whose message may have more lines.
    PythonMessage = 12,
    /// After the name of a function, which its file must follow.
    GoFunction = 13,
    GoFrames = 14,
    /// In the further lines of a logger's message, which a trace may follow.
    Message = 15,
}

impl Trace {
    pub(in crate::shape) fn from_byte(byte: u8) -> Self {
        use Trace::*;
        let all = [
            PythonFrames,
            PythonEnd,
            Go,
            RustMessage,
            Rust,
            PythonChain,
            Exception,
            Frames,
            NodeSource,
            NodeThrown,
            Php,
            PythonMessage,
            GoFunction,
            GoFrames,
            Message,
        ];
        all.into_iter().find(|&trace| trace as u8 == byte).unwrap_or_default()
    }

    fn is_after_python_exception(self) -> bool {
        matches!(self, Self::PythonEnd | Self::PythonMessage | Self::PythonChain)
    }
}

#[inline]
pub(super) fn step(line: &[u8], open: Option<OpenRecord<'_>>) -> Step {
    let kind = LineKind::of(line);
    let continued = open.and_then(|open| match open.trace {
        // Most lines start a record, and their first byte shows it.
        Trace::None if kind == LineKind::Other && matches!(line[0], b'0'..=b'9' | b'{') => None,
        _ => expected(line, kind, open).or_else(|| continued(line, kind, open)),
    });
    continued.unwrap_or_else(|| Step::Start(started(line, kind)))
}

/// Returns the trace state of a record that starts with this line.
fn started(line: &[u8], kind: LineKind) -> Trace {
    match kind {
        LineKind::PythonStart | LineKind::PrefixedPythonStart | LineKind::PythonFile => {
            Trace::PythonFrames
        }
        LineKind::Exception | LineKind::BareError | LineKind::Uncaught | LineKind::RailsError => {
            Trace::Exception
        }
        LineKind::RubyError => Trace::Exception,
        LineKind::GoPanic | LineKind::Goroutine => Trace::Go,
        // Before Rust 1.73 the message was on the same line.
        LineKind::RustPanic
            if line.trim_ascii_end().ends_with(b":") || contains(line, " overflowed ") =>
        {
            Trace::RustMessage
        }
        LineKind::RustPanic => Trace::Rust,
        LineKind::NodeLocation => Trace::NodeSource,
        LineKind::PhpStart | LineKind::PhpFrame => Trace::Php,
        _ => Trace::None,
    }
}

/// Returns the step for a line that the trace so far predicts, whatever the line looks like alone.
fn expected(line: &[u8], kind: LineKind, open: OpenRecord<'_>) -> Option<Step> {
    let starts = |starts: &[&str]| starts_with_any(line, starts);
    let is_indented = line.first().is_some_and(u8::is_ascii_whitespace);
    let is_caret = || line.trim_ascii().iter().all(|&byte| byte == b'^');
    Some(match open.trace {
        Trace::RustMessage if !has_leading_time(line) => Step::Join(Trace::Rust),
        _ if kind == LineKind::Blank => return None,
        Trace::NodeSource if is_caret() => Step::Join(Trace::NodeThrown),
        Trace::NodeSource if !open.holds_text => Step::Hold(Trace::NodeSource),
        Trace::NodeThrown if !is_indented && !has_leading_time(line) => {
            Step::Join(Trace::Exception)
        }
        _ if is_indented => return None,
        // On a terminal, Ruby 2 starts with `Traceback` too.
        Trace::PythonFrames if kind == LineKind::RubyError => Step::Join(Trace::Frames),
        Trace::PythonFrames => Step::Join(after_python_exception(line)?),
        Trace::Rust if starts(&["note: ", "fatal runtime error: "]) => Step::Join(Trace::Rust),
        Trace::Rust if starts(&EYRE_SECTIONS) => Step::Join(Trace::Rust),
        Trace::None | Trace::Message | Trace::Exception
            if matches!(line[0], b'L' | b'B') && continues_eyre_report(line, open) =>
        {
            Step::Join(Trace::Rust)
        }
        Trace::Go | Trace::GoFrames if is_go_aside(line) => Step::Join(open.trace),
        Trace::Go | Trace::GoFrames
            if matches!(kind, LineKind::Exception | LineKind::ClassName) =>
        {
            Step::Hold(Trace::GoFunction)
        }
        Trace::Php if starts(&["Next "]) && contains(line, ": ") => Step::Join(Trace::Exception),
        Trace::Php if matches!(line, [b'#', b'0'..=b'9', ..]) => Step::Join(Trace::Php),
        Trace::Exception | Trace::Frames
            if starts(&["Node.js v", "(Use `node ", "ClientConnectionId:", "Error Number:"]) =>
        {
            Step::Join(Trace::Frames)
        }
        Trace::None if is_second_line_of_jul(line, open.text) => Step::Join(Trace::None),
        _ => return None,
    })
}

/// Returns the step for a line whose own form shows that it continues a record.
fn continued(line: &[u8], kind: LineKind, open: OpenRecord<'_>) -> Option<Step> {
    use Step::{Hold, Join};
    let OpenRecord { trace, holds_text, .. } = open;
    let is_before_trace = matches!(trace, Trace::None | Trace::Message);
    let is_in_message = matches!(trace, Trace::Message | Trace::Exception);
    // The line joins only if no text is held, or if it confirms that the held lines belong too.
    let join = |next, confirms_held: bool| (confirms_held || !holds_text).then_some(Join(next));
    match kind {
        LineKind::Blank => Some(Hold(trace)),
        LineKind::Indented if starts_indented_record(line, open.text) => None,
        LineKind::Frame | LineKind::Link | LineKind::PythonFile if trace == Trace::PythonFrames => {
            Some(Join(trace))
        }
        LineKind::Frame if matches!(trace, Trace::Rust | Trace::Php | Trace::PythonMessage) => {
            Some(Join(trace))
        }
        LineKind::Frame => join(Trace::Frames, is_in_message),
        LineKind::Indented if holds_text && trace != Trace::PythonMessage => Some(Hold(trace)),
        LineKind::Indented => Some(Join(trace)),
        LineKind::Link if trace.is_after_python_exception() => join(Trace::PythonEnd, true),
        LineKind::Link if trace == Trace::Rust => Some(Join(trace)),
        LineKind::Link => join(Trace::Exception, is_in_message),
        LineKind::Closer if holds_text => Some(Hold(trace)),
        LineKind::Closer => Some(Join(trace)),

        // A logger prints its message, and then the exception.
        LineKind::Exception if is_before_trace => Some(Join(Trace::Exception)),
        LineKind::ClassName if is_before_trace && !has_leading_time(line) => {
            Some(Hold(Trace::Exception))
        }
        LineKind::BareError if trace == Trace::None && reports_error(open.text) => {
            Some(Hold(Trace::Exception))
        }
        LineKind::BareError if is_before_trace || !is_logged(open.text) => None,
        LineKind::Uncaught
        | LineKind::PrefixedPythonStart
        | LineKind::GoPanic
        | LineKind::RustPanic
        | LineKind::NodeLocation => None,

        LineKind::PythonStart if is_before_trace || trace == Trace::PythonChain => {
            Some(Join(Trace::PythonFrames))
        }
        LineKind::PythonStart => None,
        LineKind::PythonFile => join(Trace::PythonFrames, false),
        LineKind::PythonChain => Some(Join(Trace::PythonChain)),
        LineKind::PythonGroupEnd => join(Trace::PythonEnd, false),

        LineKind::Goroutine if matches!(trace, Trace::Go | Trace::GoFrames) => {
            Some(Join(Trace::Go))
        }
        LineKind::Goroutine => {
            (is_before_trace && reports_error(open.text)).then_some(Join(Trace::Go))
        }
        LineKind::GoFunction if is_before_trace || matches!(trace, Trace::Go | Trace::GoFrames) => {
            Some(Hold(Trace::GoFunction))
        }
        LineKind::GoFile => {
            // Gin prints the request and the panic's value, and then frames that are not indented.
            let is_after_request = trace == Trace::Message && !line[0].is_ascii_whitespace();
            let follows_name = matches!(trace, Trace::GoFunction | Trace::Exception);
            join(Trace::GoFrames, follows_name || is_after_request)
        }
        LineKind::RustNote => Some(Join(Trace::Rust)),
        LineKind::PhpStart | LineKind::PhpFrame => join(Trace::Php, is_in_message),

        LineKind::RailsError if is_before_trace && reports_error(open.text) => {
            Some(Join(Trace::Exception))
        }
        LineKind::RailsError => None,
        LineKind::RubyError => is_ruby_cause(line, open).then_some(Join(Trace::Exception)),
        LineKind::RubyFrame if !has_leading_time(line) => join(Trace::Frames, is_in_message),
        _ if has_header(line) && !(trace == Trace::Exception && kind == LineKind::BareError) => {
            None
        }
        _ => in_message(line, open),
    }
}

/// Returns the step for an ordinary line that may be a further line of a message.
fn in_message(line: &[u8], open: OpenRecord<'_>) -> Option<Step> {
    match open.trace {
        Trace::None => reports_error(open.text).then_some(Step::Hold(Trace::Message)),
        // `console.error("failed:", error)` starts a trace of its own.
        Trace::Exception if contains(line, "Error: ") && !is_logged(open.text) => None,
        Trace::Message | Trace::Exception | Trace::Go | Trace::Rust => Some(Step::Hold(open.trace)),
        // A wrapped error has its message between two lists of frames.
        Trace::GoFrames => Some(Step::Hold(Trace::Message)),
        // Nothing ends a Python message but the logger's next record.
        Trace::PythonMessage if is_logged(open.text) || is_database_detail(line) => {
            Some(Step::Join(open.trace))
        }
        Trace::PythonMessage => Some(Step::Hold(open.trace)),
        _ => None,
    }
}

/// Returns the trace state after the line below Python's frames, if that line names an exception.
fn after_python_exception(line: &[u8]) -> Option<Trace> {
    let line = line.trim_ascii_end();
    // A class that is defined inside a function is printed as `run.<locals>.Oops`.
    let local = memchr::memmem::rfind(&line[..line.len().min(HEAD_BYTES)], b"<locals>.");
    let is_local = |at: &usize| !line[..*at].contains(&b' ');
    let (name, rest) = split_name(&line[local.filter(is_local).map_or(0, |at| at + 9)..]);
    let is_class = name.iter().any(u8::is_ascii_lowercase)
        && name.iter().any(|&byte| byte.is_ascii_uppercase() || byte == b'.');
    match rest {
        _ if !is_class => None,
        // A `KeyError`'s message is only its quoted key, so no further line follows.
        [] | [b':', b' ', b'\'', .., b'\''] => Some(Trace::PythonEnd),
        [b':'] | [b':', b' ', ..] => Some(Trace::PythonMessage),
        _ => None,
    }
}

/// Recognises the lines that SQLAlchemy and PostgreSQL's drivers add to a message.
fn is_database_detail(line: &[u8]) -> bool {
    starts_with_any(
        line,
        &["[SQL: ", "[parameters: ", "(Background on ", "DETAIL: ", "HINT: ", "LINE "],
    )
}

/// Returns whether this is the first line that identifies an error as an eyre report.
fn continues_eyre_report(line: &[u8], open: OpenRecord<'_>) -> bool {
    (line.trim_ascii_end() == b"Location:" || line.starts_with(b"Backtrace omitted."))
        && (open.trace == Trace::Exception || reports_error(open.text))
}

/// Recognises the lines that Go's runtime prints between and after the frames.
fn is_go_aside(line: &[u8]) -> bool {
    let register = line.get(..7).filter(|_| line[7..].starts_with(b"0x"));
    register.is_some_and(|name| name.ends_with(b" "))
        || starts_with_any(
            line,
            &["[signal ", "runtime stack:", "exit status ", "...", "PC=0x", "[originating "],
        )
}

/// Returns whether the line is the cause of the open exception. Ruby prints a cause just like
/// another crash.
fn is_ruby_cause(line: &[u8], open: OpenRecord<'_>) -> bool {
    let head = head(open.text);
    let was_rescuing = contains(&head, "rescue in ") || contains(&head, "ensure in ");
    // Ruby 3.4, which has new quotes, omits `rescue in`. There, only a repeat of the first line is
    // surely another crash.
    let may_have_been =
        contains(line, ":in '") && !head.starts_with(&line[..line.len().min(head.len())]);
    let is_crash =
        LineKind::of(first_line(&head)) == LineKind::RubyError && !has_leading_time(line);
    open.trace == Trace::Frames && is_crash && (was_rescuing || may_have_been)
}
