//! Reads a record's fields from its text.

use oklog_common::record::{Attribute, Record};

use super::keys::{Keys, OpenValue, Role};
use super::reader::{Message, RecordReader, SourceFields};
use super::row::Row;
use crate::level::Level;
use crate::mask::{mask_line, mask_request};
use crate::text::{ESCAPE, FieldSink, Request, Syntax, strip_colours};

/// A longer object is cut, so that a deeply nested one takes linear time.
const MAX_OBJECT_BYTES: usize = 64 << 10;

struct RowFiller<'a> {
    text: &'a [u8],
    keys: &'a mut Keys,
    row: &'a mut Row,
    message: &'a mut Message,
    open: Option<OpenValue>,
}

impl FieldSink for RowFiller<'_> {
    #[inline]
    fn open(&mut self, key: &[u8], syntax: Syntax, start: usize) {
        let uses = self.keys.of_text(key, self.row);
        self.open = uses.is_wanted().then_some(OpenValue { uses, syntax, start });
    }

    #[inline]
    fn close(&mut self, offset: usize, behind: usize) {
        let Some(OpenValue { uses, syntax, start }) = self.open.take() else { return };
        let written = self.text.get(start..offset.saturating_sub(behind)).unwrap_or_default();
        self.row.put(uses, syntax, written);
        if let Some(role @ (Role::Message | Role::Event)) = uses.role {
            self.message.offer(role, syntax, written);
        }
    }

    fn object(&mut self, key: &[u8], start: usize) {
        let uses = self.keys.of_text(key, self.row);
        for slot in uses.any.into_iter().chain(uses.text) {
            self.row.fill(slot, |bytes| bytes.extend_from_slice(object_at(&self.text[start..])));
        }
    }

    fn level_word(&mut self, level: Level) {
        self.row.level_word.get_or_insert(level);
    }
}

/// Returns the object that `text` starts with.
fn object_at(text: &[u8]) -> &[u8] {
    let (mut depth, mut is_quoted, mut is_escaped) = (0, false, false);
    let text = &text[..text.len().min(MAX_OBJECT_BYTES)];
    let closer = text.iter().position(|&byte| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            b'{' if !is_quoted => depth += 1,
            b'}' if !is_quoted => depth -= 1,
            _ => {}
        }
        depth == 0
    });
    closer.map_or(text, |closer| &text[..=closer])
}

impl RecordReader {
    /// Returns the record's row, if the record meets the condition.
    pub fn read_record(&mut self, record: &Record) -> Option<&mut Row> {
        let source = self.source_fields(&record.source);
        self.read(&source, &record.attributes, &record.text)
    }

    /// As [`Self::read_record`], for a record that is given in parts.
    pub fn read(
        &mut self,
        source: &SourceFields,
        attributes: &[Attribute],
        text: &[u8],
    ) -> Option<&mut Row> {
        self.start_record(source);
        for Attribute { key, value } in attributes {
            let uses = self.keys.of_label(key, &mut self.row);
            self.row.put(uses, Syntax::Verbatim, value.as_bytes());
        }
        let mut uncoloured = std::mem::take(&mut self.buffer);
        let text = if memchr::memchr(ESCAPE, text).is_some() {
            strip_colours(text, &mut uncoloured);
            &uncoloured
        } else {
            text
        };
        self.extract(text);
        let request = self.scan(text);
        if let Some(slot) = self.derived.pattern {
            match (self.message.role, request) {
                (Some(_), _) => mask_line(&self.message.text, &mut self.pattern),
                (None, Some(request)) => mask_request(&request, &mut self.pattern),
                (None, None) => mask_line(text, &mut self.pattern),
            }
            self.row.set(slot, &self.pattern);
        }
        self.buffer = uncoloured;
        self.finish_record().then_some(&mut self.row)
    }

    fn extract(&mut self, text: &[u8]) {
        for regex in &self.plan.extractions {
            let mut captures = regex.create_captures();
            regex.captures(text, &mut captures);
            for (_, index, name) in regex.group_info().all_names() {
                if let Some((name, span)) = name.zip(captures.get_group(index)) {
                    let uses = self.keys.of_text(name.as_bytes(), &mut self.row);
                    self.row.put(uses, Syntax::Verbatim, &text[span.range()]);
                }
            }
        }
    }

    /// Finds the fields in `text`. Returns its request, if it is a line of an access log.
    fn scan<'a>(&mut self, text: &'a [u8]) -> Option<Request<'a>> {
        if !self.keys.wants_level && memchr::memchr3(b'=', b'{', b'"', text).is_none() {
            return None;
        }
        let Self { keys, row, message, lexer, .. } = self;
        let mut filler = RowFiller { text, keys, row, message, open: None };
        let (mut at, mut request, mut attempts) = (0, None, 0..4);
        while let Some(stop) = lexer.feed(text, at, &mut filler) {
            at = stop;
            // Each attempt may read the whole line, so only the first few are made.
            if let Some(found) = attempts.next().and_then(|_| Request::around(text, stop)) {
                for (key, written) in found.fields() {
                    let uses = filler.keys.of_text(key.as_bytes(), filler.row);
                    filler.row.put(uses, Syntax::Quoted, written);
                }
                (at, attempts) = (found.end, 0..0);
                request = Some(found);
            }
        }
        lexer.finish(text.len(), &mut filler);
        request
    }
}
