//! Reads the `[[alert]]` tables of a server's config.

use std::path::Path;

use clap::FromArgMatches;
use oklog_server::AlertRule;
use toml::Spanned;
use toml::de::DeValue;

use super::config_reader::{ConfigReader, read_text};
use super::{explain, to_flags};
use crate::failure::Failure;
use crate::flags::alert::RuleArgs;

/// Reads the rules in the config at `path`, and ignores the config's other keys.
pub(crate) fn read_alerts(path: &Path) -> Result<Vec<AlertRule>, Failure> {
    let (text, command) = (read_text(path)?, RuleArgs::keys());
    let reader = ConfigReader { path, text: &text, command: &command };
    reader
        .parse()?
        .get_ref()
        .get("alert")
        .map_or(Ok(Vec::new()), |tables| parse_rules(&reader, tables))
}

/// Parses the value of a config's `alert` key.
pub(super) fn parse_rules(
    config: &ConfigReader<'_>,
    value: &Spanned<DeValue<'_>>,
) -> Result<Vec<AlertRule>, Failure> {
    let misshapen = || config.error(value.span().start, "write [[alert]] before each rule");
    let DeValue::Array(tables) = value.get_ref() else { return Err(misshapen()) };
    let command = RuleArgs::keys();
    let reader = ConfigReader { path: config.path, text: config.text, command: &command };
    let read_one = |table: &Spanned<DeValue<'_>>| {
        let DeValue::Table(entries) = table.get_ref() else { return Err(misshapen()) };
        let error = |problem: String| config.error(table.span().start, &problem);
        let mut settings = Vec::new();
        for (key, value) in entries {
            reader.add(key.get_ref(), value, &mut settings)?;
        }
        let matches = command.clone().try_get_matches_from(to_flags(&settings));
        let args = matches.and_then(|matches| RuleArgs::from_arg_matches(&matches));
        args.map_err(|problem| explain(problem).message()).and_then(RuleArgs::rule).map_err(error)
    };
    tables.iter().map(read_one).collect()
}
