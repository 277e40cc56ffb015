//! An `oklog query` command that is safe to paste into a shell.

use std::fmt;

use crate::query::Query;

/// An `oklog query` command line, built word by word.
#[derive(Clone, Debug)]
pub struct QueryCommand(String);

impl Default for QueryCommand {
    fn default() -> Self {
        Self("oklog query".to_owned())
    }
}

impl QueryCommand {
    /// Starts an `oklog top` command instead. This is for oklog's own crates, and may change in any
    /// release.
    #[doc(hidden)]
    pub fn top(by: &[String]) -> Self {
        Self(by.iter().fold("oklog top".to_owned(), |command, field| command + " " + &quote(field)))
    }

    pub fn flag(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.0.extend([" ", name, " ", &quote(&value.to_string())]);
        self
    }

    pub fn switch(&mut self, name: &str, is_on: bool) -> &mut Self {
        if is_on {
            self.0.extend([" ", name]);
        }
        self
    }

    /// Adds the query's sources, patterns and fields, and not its range.
    pub fn search(&mut self, Query { patterns, selection, fields, .. }: &Query) -> &mut Self {
        selection.streams.iter().for_each(|stream| _ = self.flag("--stream", stream));
        selection.labels.iter().for_each(|label| _ = self.flag("--label", label));
        if !patterns.main.is_empty() {
            self.flag("-q", &patterns.main);
        }
        patterns.and.iter().for_each(|pattern| _ = self.flag("--and", pattern));
        patterns.not.iter().for_each(|pattern| _ = self.flag("--not", pattern));
        fields.extractions.iter().for_each(|regex| _ = self.flag("--extract", regex));
        fields.conditions.iter().for_each(|condition| _ = self.flag("--where", condition));
        self.switch("--regex", patterns.regex).switch("-i", patterns.ignore_case)
    }
}

impl fmt::Display for QueryCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Quotes a word for a shell. A pattern may come from a log, so pasting it must neither run a
/// command nor send control codes to the terminal.
fn quote(word: &str) -> String {
    if !word.is_empty()
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.,:/=@+".contains(&byte))
    {
        return word.to_owned();
    }
    let mut quoted = String::from("'");
    for character in word.chars() {
        match character {
            '\'' => quoted.push_str(r"'\''"),
            _ if character.is_control() => {
                let bytes: String =
                    character.to_string().bytes().map(|byte| format!("\\x{byte:02x}")).collect();
                quoted.push_str(&format!("'$'{bytes}''"));
            }
            _ => quoted.push(character),
        }
    }
    quoted + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_in_a_pattern_escapes_its_quotes() {
        assert_eq!(quote("host=web-1"), "host=web-1");
        assert_eq!(quote("it's $(rm) \x1b"), r"'it'\''s $(rm) '$'\x1b'''");
    }
}
