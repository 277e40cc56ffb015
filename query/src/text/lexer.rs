//! Finds JSON members, `key=value` pairs and level words, in text that may come in pieces.
//!
//! The lexer never looks back at an earlier piece, and its state can be compared. So its effect on
//! one wording of a block can be worked out once, and reused for every line with that wording. It
//! can also pass over a column's value unseen, or say that it cannot.

use super::value::{Syntax, unescape};
use crate::level::Level;
use crate::name::MAX_NAME_BYTES;

/// Receives what the lexer finds. Offsets are within the current piece.
pub(crate) trait FieldSink {
    /// A value starts. It is closed before any other opens.
    fn open(&mut self, key: &[u8], syntax: Syntax, start: usize);

    /// The open value has ended, `behind` bytes before `offset`.
    fn close(&mut self, offset: usize, behind: usize);

    /// The value of `key` is an object, which starts at `start`. Its members follow.
    fn object(&mut self, key: &[u8], start: usize);

    fn level_word(&mut self, level: Level);

    /// The fields depend on a value that was passed over.
    fn unsure(&mut self) {}

    /// A value that was passed over may hold a level word.
    fn unsure_of_level(&mut self) {}
}

/// What the lexer must know of a value that it passes over. Such a value consists of letters,
/// digits and `.:,-`, and has a letter or a digit at each end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Alphabet {
    /// The value may hold a control code too, and so cannot be passed over.
    has_control: bool,
    has_comma: bool,
    has_glog_letter: bool,
    may_hold_level: bool,
}

impl Alphabet {
    /// `has` tells which bytes may occur in the value.
    pub(crate) fn new(has: impl Fn(u8) -> bool) -> Self {
        Self {
            has_control: (0..b' ').any(&has),
            has_comma: has(b','),
            has_glog_letter: b"IWEF".iter().any(|&letter| has(letter)),
            may_hold_level: b".:,-".iter().any(|&byte| has(byte)) && Level::can_be_spelt(&has),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Mode {
    #[default]
    Prose,
    AfterEquals,
    Bare,
    /// In a quoted value, which ends at this byte.
    Quoted(u8),
    /// After a `{` in prose, which starts an object only if a quote follows.
    AfterBrace,
    BeforeKey,
    Key,
    BeforeColon,
    BeforeValue,
    Scalar,
    Array,
    StringInArray,
}

/// Whether the current word would be a key if `=` followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Word {
    #[default]
    Key,
    NotKey,
    /// The word's start lies in a value that was passed over.
    Unseen,
}

/// How much of the `] "` in an access log has just been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Lead {
    #[default]
    LineStart,
    Nothing,
    Bracket,
    BracketAndSpace,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lexer {
    mode: Mode,
    lead: Lead,
    is_escaped: bool,
    word_kind: Word,
    /// The word or the JSON key that is being read.
    word: Vec<u8>,
    /// The keys of the open objects, each with a dot, and then the current key.
    path: Vec<u8>,
    /// For each open object, the length of its part of `path`.
    objects: Vec<usize>,
    array_depth: usize,
}

const IS_WORD_BYTE: [bool; 256] = {
    let (mut table, mut index) = ([true; 256], 0);
    while index < 128 {
        let byte = index as u8;
        table[index] = byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-' | b'@');
        index += 1;
    }
    table
};

impl Lexer {
    /// Prepares for a new line, and keeps the buffers.
    pub(crate) fn reset(&mut self) {
        (self.mode, self.lead, self.word_kind) = Default::default();
        (self.is_escaped, self.array_depth) = (false, 0);
        self.word.clear();
        self.path.clear();
        self.objects.clear();
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.word.len() + self.path.len() + size_of_val(&self.objects[..])
    }

    /// Reads `text` from the offset `at` on. If it meets the `] "` of an access log, it stops just
    /// after that, and returns the offset.
    pub(crate) fn feed(
        &mut self,
        text: &[u8],
        mut at: usize,
        sink: &mut impl FieldSink,
    ) -> Option<usize> {
        while let Some(&byte) = text.get(at) {
            at = match self.mode {
                Mode::Prose | Mode::Bare if IS_WORD_BYTE[usize::from(byte)] => {
                    let is_word_byte = |byte: &&u8| IS_WORD_BYTE[usize::from(**byte)];
                    let end = at + text[at..].iter().take_while(is_word_byte).count();
                    if self.mode == Mode::Prose || self.word_kind == Word::Key {
                        self.word.extend_from_slice(&text[at..end]);
                    }
                    end
                }
                Mode::Prose => match self.read_delimiter(byte, sink) {
                    true => return Some(at + 1),
                    false => at + 1,
                },
                Mode::AfterEquals => self.start_pair_value(byte, at, sink),
                Mode::Bare => self.read_bare_delimiter(byte, at, sink),
                Mode::Quoted(quote) => self.read_string(text, at, quote, sink),
                Mode::Key | Mode::StringInArray => self.read_string(text, at, b'"', sink),
                _ => self.read_json(byte, at, sink),
            };
        }
        None
    }

    /// Ends the line at `offset`.
    pub(crate) fn finish(&mut self, offset: usize, sink: &mut impl FieldSink) {
        match self.mode {
            Mode::Prose => self.end_word(b'\n', sink),
            Mode::AfterEquals => {
                sink.open(&self.path, Syntax::Bare, offset);
                sink.close(offset, 0);
            }
            Mode::Bare | Mode::Quoted(_) | Mode::Scalar | Mode::Array | Mode::StringInArray => {
                sink.close(offset, 0);
            }
            _ => {}
        }
        self.reset();
    }

    /// Passes over a value that stands at `offset`.
    pub(crate) fn skip_value(
        &mut self,
        alphabet: Alphabet,
        offset: usize,
        sink: &mut impl FieldSink,
    ) {
        match self.mode {
            Mode::AfterEquals => _ = self.start_pair_value(b'0', offset, sink),
            Mode::AfterBrace | Mode::BeforeValue => _ = self.read_json(b'0', offset, sink),
            _ => {}
        }
        match self.mode {
            _ if alphabet.has_control => sink.unsure(),
            Mode::Prose => {
                let may_be_glog = self.lead == Lead::LineStart && alphabet.has_glog_letter;
                if may_be_glog || alphabet.may_hold_level {
                    sink.unsure_of_level();
                }
                self.lead = Lead::Nothing;
                self.restart_word(Word::Unseen);
            }
            Mode::Bare if self.word_kind == Word::NotKey && !alphabet.has_comma => {}
            Mode::Bare => self.restart_word(Word::Unseen),
            Mode::Quoted(_) | Mode::StringInArray | Mode::Array if !self.is_escaped => {}
            Mode::Scalar if !alphabet.has_comma => {}
            _ => sink.unsure(),
        }
    }

    fn restart_word(&mut self, kind: Word) {
        self.word.clear();
        self.word_kind = kind;
    }

    /// Makes the current word the current key, if it can be one.
    fn take_key(&mut self, sink: &mut impl FieldSink) -> bool {
        // A command's flag, such as `--user=bob`, loses its dashes.
        let key = self.word.trim_prefix(b"-").trim_prefix(b"-");
        let is_key = self.word_kind == Word::Key
            && key.len() <= MAX_NAME_BYTES
            && key.first().is_some_and(|first| !matches!(first, b'0'..=b'9' | b'.' | b'-'));
        if is_key {
            key.clone_into(&mut self.path);
            self.mode = Mode::AfterEquals;
        } else if self.word_kind == Word::Unseen {
            sink.unsure();
        }
        is_key
    }

    /// Reports the current word if it names a level. `next` is the byte after it.
    fn end_word(&self, next: u8, sink: &mut impl FieldSink) {
        let level = match &self.word[..] {
            [] => None,
            [letter, digits @ ..] if self.lead == Lead::LineStart && is_glog_date(digits) => {
                Level::of_glog_letter(*letter).filter(|_| next == b' ')
            }
            word => {
                let mut parts = word.trim_suffix(b".").rsplit(|byte| matches!(byte, b'.' | b'-'));
                let last = parts.next().unwrap_or_default();
                let stands_out =
                    matches!(next, b']' | b':' | b'>') || last.iter().all(u8::is_ascii_uppercase);
                stands_out.then(|| Level::of_word(last)).flatten()
            }
        };
        level.into_iter().for_each(|level| sink.level_word(level));
    }

    /// Reads a byte of prose that is in no word. Returns whether it completes `] "`.
    fn read_delimiter(&mut self, byte: u8, sink: &mut impl FieldSink) -> bool {
        if byte != b'=' {
            self.end_word(byte, sink);
        } else {
            self.take_key(sink);
        }
        let lead = if self.word.is_empty() { self.lead } else { Lead::Nothing };
        self.lead = match (lead, byte) {
            (_, b']') => Lead::Bracket,
            (Lead::Bracket, b' ') => Lead::BracketAndSpace,
            _ => Lead::Nothing,
        };
        // A key must start a word of the sentence, which a URL's parameter does not.
        let may_lead_key = byte.is_ascii_whitespace() || b",;:|()[]{}\"'".contains(&byte);
        self.restart_word(if may_lead_key { Word::Key } else { Word::NotKey });
        if byte == b'{' {
            self.mode = Mode::AfterBrace;
        }
        lead == Lead::BracketAndSpace && byte == b'"'
    }

    fn start_pair_value(&mut self, byte: u8, at: usize, sink: &mut impl FieldSink) -> usize {
        self.restart_word(Word::NotKey);
        if byte == b'{' {
            sink.object(&self.path, at);
            self.path.push(b'.');
            self.mode = Mode::AfterBrace;
            return at + 1;
        }
        let is_quote = matches!(byte, b'"' | b'\'');
        let start = at + usize::from(is_quote);
        sink.open(&self.path, if is_quote { Syntax::Quoted } else { Syntax::Bare }, start);
        self.path.clear();
        self.mode = if is_quote { Mode::Quoted(byte) } else { Mode::Bare };
        start
    }

    /// Reads a byte of an unquoted value that is in no word. The value ends at a space, or where
    /// another pair starts, as in `a=1,b=2`.
    fn read_bare_delimiter(&mut self, byte: u8, at: usize, sink: &mut impl FieldSink) -> usize {
        if byte.is_ascii_whitespace() {
            sink.close(at, 0);
            self.mode = Mode::Prose;
        } else if byte == b'=' && self.take_key(sink) {
            sink.close(at, self.word.len() + 1);
        }
        let may_lead_key = byte.is_ascii_whitespace() || matches!(byte, b',' | b';' | b'|');
        self.restart_word(if may_lead_key { Word::Key } else { Word::NotKey });
        at + 1
    }

    fn read_string(
        &mut self,
        text: &[u8],
        start: usize,
        quote: u8,
        sink: &mut impl FieldSink,
    ) -> usize {
        let mut at = start + usize::from(std::mem::take(&mut self.is_escaped));
        let end = loop {
            match text.get(at..).map(|rest| memchr::memchr2(quote, b'\\', rest)) {
                Some(Some(found)) if text[at + found] == quote => break at + found,
                Some(Some(backslash)) => at += backslash + 2,
                rest => {
                    self.is_escaped = rest.is_none();
                    break text.len();
                }
            }
        };
        if self.mode == Mode::Key {
            self.word.extend_from_slice(&text[start..end]);
        }
        if end == text.len() {
            return end;
        }
        self.mode = match self.mode {
            Mode::Key => Mode::BeforeColon,
            Mode::StringInArray => Mode::Array,
            _ => self.end_value(end, sink),
        };
        end + 1
    }

    /// Closes the open value, and returns the mode for what follows it.
    fn end_value(&mut self, end: usize, sink: &mut impl FieldSink) -> Mode {
        sink.close(end, 0);
        self.restart_word(Word::Key);
        if self.objects.is_empty() { Mode::Prose } else { Mode::BeforeKey }
    }

    /// Goes on in prose, after an object or at something that is not JSON.
    fn leave_json(&mut self) {
        self.reset();
        self.lead = Lead::Nothing;
    }

    /// Reads a byte of JSON that is in no string.
    fn read_json(&mut self, byte: u8, at: usize, sink: &mut impl FieldSink) -> usize {
        match (self.mode, byte) {
            (Mode::Scalar, b',' | b'}' | b' ' | b'\t' | b'\r' | b'\n') => {
                self.mode = self.end_value(at, sink);
                return at;
            }
            (Mode::Array, b'"') => self.mode = Mode::StringInArray,
            (Mode::Array, b'[') => self.array_depth += 1,
            (Mode::Array, b']') if self.array_depth == 0 => {
                self.mode = self.end_value(at + 1, sink)
            }
            (Mode::Array, b']') => self.array_depth -= 1,
            (Mode::Scalar | Mode::Array, _) | (Mode::BeforeKey, b',') => {}
            _ if byte.is_ascii_whitespace() => {}
            (Mode::AfterBrace | Mode::BeforeKey, b'"') => {
                if self.mode == Mode::AfterBrace {
                    self.objects.push(self.path.len());
                }
                self.mode = Mode::Key;
            }
            (Mode::BeforeKey, b'}') if self.objects.len() > 1 => {
                self.objects.pop();
                self.path.truncate(self.objects.last().copied().unwrap_or(0));
            }
            (Mode::BeforeColon, b':') => {
                unescape(&self.word, &mut self.path);
                self.restart_word(Word::Key);
                self.mode = Mode::BeforeValue;
            }
            (Mode::BeforeValue, b'{') => {
                sink.object(&self.path, at);
                self.path.push(b'.');
                self.objects.push(self.path.len());
                self.mode = Mode::BeforeKey;
            }
            (Mode::BeforeValue, _) => {
                let (syntax, start, mode) = match byte {
                    b'"' => (Syntax::Quoted, at + 1, Mode::Quoted(byte)),
                    b'[' => (Syntax::Verbatim, at, Mode::Array),
                    _ => (Syntax::Verbatim, at, Mode::Scalar),
                };
                sink.open(&self.path, syntax, start);
                self.path.truncate(self.objects.last().copied().unwrap_or(0));
                self.mode = mode;
                return at + usize::from(mode != Mode::Scalar);
            }
            _ => {
                self.leave_json();
                return at;
            }
        }
        at + 1
    }
}

fn is_glog_date(text: &[u8]) -> bool {
    text.len() == 4 && text.iter().all(u8::is_ascii_digit)
}
