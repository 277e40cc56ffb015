//! Reads `pages.toml`.

use anyhow::Context;

pub(super) struct Prose(toml::Table);

/// What one page says beyond its flags.
pub(super) struct PageProse<'a> {
    /// Paragraphs for the description, separated by blank lines.
    pub notes: &'a str,
    pub examples: &'a str,
    /// Other pages, as in `oklog-query(1)`.
    pub see: &'a str,
}

impl Prose {
    pub(super) fn load() -> anyhow::Result<Self> {
        Ok(Self(include_str!("pages.toml").parse().context("cli/manual/pages.toml")?))
    }

    pub(super) fn of(&self, page: &str) -> anyhow::Result<PageProse<'_>> {
        let text = |key| self.0.get(page)?.get(key)?.as_str();
        Ok(PageProse {
            notes: text("notes").unwrap_or_default(),
            examples: text("examples").with_context(|| {
                format!("{page} has no examples; add them to cli/manual/pages.toml")
            })?,
            see: text("see").unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;

    use super::*;
    use crate::arguments::parse;
    use crate::commands::{agent::AgentArgs, tui::TuiArgs};

    /// Splits a pipeline into the words of each command. The examples quote only whole words, with
    /// `'`.
    fn commands_in(line: &str) -> Vec<Vec<String>> {
        let mut words = Vec::new();
        for (index, part) in line.split('\'').enumerate() {
            match index % 2 {
                0 => words.extend(part.split_whitespace()),
                _ => words.push(part),
            }
        }
        let packaged = |word: &&str| word.replace("/etc/oklog/", "packaging/config/");
        let commands = words.split(|word| ["|", ">", "&&"].contains(word));
        commands.map(|words| words.iter().map(packaged).collect()).collect()
    }

    #[test]
    fn every_example_of_a_command_parses() {
        let (prose, mut parsed) = (Prose::load().unwrap(), 0);
        let pages: Vec<_> = prose.0.keys().filter(|page| !page.ends_with(".toml")).collect();
        for page in &pages {
            let examples = prose.of(page).unwrap().examples.replace("\\\n", "");
            for words in examples.lines().flat_map(commands_in) {
                let argv: Vec<OsString> = words.iter().map(Into::into).collect();
                let failure = match words.first().map(String::as_str) {
                    Some("oklog") => parse::<crate::Oklog>(argv).err(),
                    Some("oklog-agent") => parse::<AgentArgs>(argv).err(),
                    Some("oklog-tui") => parse::<TuiArgs>(argv).err(),
                    _ => continue,
                };
                assert_eq!(failure.map(|failure| failure.message()), None, "{page}: {words:?}");
                parsed += 1;
            }
        }
        assert!(parsed >= pages.len());
    }
}
