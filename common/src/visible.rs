//! Makes log text safe to show, by escaping the codes that a terminal would obey.

use std::fmt::{self, Write};

/// Displays bytes with control codes and invalid UTF-8 as `\x1b`, `\xff` and the like.
#[derive(Clone, Copy, Debug)]
pub struct Visible<'a> {
    bytes: &'a [u8],
    keeps_layout: bool,
}

impl<'a> Visible<'a> {
    /// Wraps text that must stay on one line, such as a name in a message.
    pub fn line(bytes: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        Self { bytes: bytes.as_ref(), keeps_layout: false }
    }

    /// Wraps a record's text, whose tabs and newlines are kept.
    pub fn text(bytes: &'a [u8]) -> Self {
        Self { bytes, keeps_layout: true }
    }
}

/// Returns whether this is a control code, or a bidirectional mark that reorders the text around
/// it.
fn steers_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Visible<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.bytes.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\t' | '\n' if self.keeps_layout => f.write_char(character)?,
                    _ if !steers_terminal(character) => f.write_char(character)?,
                    '\t' | '\n' | '\r' => write!(f, "{}", character.escape_default())?,
                    '\0'..='\x7f' => write!(f, "\\x{:02x}", character as u32)?,
                    _ => write!(f, "{}", character.escape_unicode())?,
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_codes_and_bad_bytes_are_spelled_out() {
        let bytes = b"\x1b[2J\r\0\xff\xc2\x9b\xe2\x80\xae\xc2\xb5\t\n";
        assert_eq!(Visible::line(bytes).to_string(), r"\x1b[2J\r\x00\xff\u{9b}\u{202e}µ\t\n");
        assert_eq!(Visible::text(b"a\tb\nc\x07").to_string(), "a\tb\nc\\x07");
    }
}
