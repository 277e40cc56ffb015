//! Turns TOML keys into settings, with errors that name the file and the line.
//!
//! `ingest.path` may be written with its dot or under `[ingest]`, and `_` is accepted for `-`.

use std::ffi::OsString;
use std::path::Path;

use clap::{Arg, Command};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Setting, is_list, key_of, settable};
use crate::failure::Failure;

pub(super) struct ConfigReader<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    pub command: &'a Command,
}

pub(super) fn read_text(path: &Path) -> Result<String, Failure> {
    let text = std::fs::read_to_string(path).map_err(|error| {
        Failure::Usage(format!("cannot read the config {}: {error}", path.display()))
    })?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

impl ConfigReader<'_> {
    pub(super) fn parse(&self) -> Result<Spanned<DeTable<'_>>, Failure> {
        DeTable::parse(self.text)
            .map_err(|error| self.error(error.span().map_or(0, |span| span.start), error.message()))
    }

    pub(super) fn error(&self, offset: usize, message: &str) -> Failure {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Failure::Usage(format!("{} line {line}: {message}", self.path.display()))
    }

    fn keys(&self) -> impl Iterator<Item = &Arg> {
        settable(self.command).filter(|arg| arg.get_id() != "config")
    }

    pub(super) fn arg(&self, key: &str) -> Option<&Arg> {
        self.keys().find(|arg| key_of(arg) == key.replace('_', "-"))
    }

    pub(super) fn add(
        &self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        settings: &mut Vec<Setting>,
    ) -> Result<(), Failure> {
        let error = |message: String| self.error(value.span().start, &message);
        // `cluster` is a key, and also the start of others.
        let is_prefix = || self.keys().any(|arg| key_of(arg).starts_with(&format!("{key}.")));
        let arg = match (self.arg(key), value.get_ref()) {
            (arg, DeValue::Table(table)) if !table.is_empty() && (arg.is_none() || is_prefix()) => {
                let separator = if key.is_empty() { "" } else { "." };
                let mut entries = table.iter();
                return entries.try_for_each(|(inner, value)| {
                    self.add(&format!("{key}{separator}{inner}"), value, settings)
                });
            }
            (Some(arg), _) => arg,
            (None, _) => {
                let likeness = |known: &&str| (strsim::jaro_winkler(key, known) * 1000.0) as u32;
                let nearest = self.keys().map(key_of).max_by_key(likeness).unwrap_or_default();
                return Err(error(format!(
                    "unknown key {key:?}; the nearest known one is {nearest:?}"
                )));
            }
        };
        let values: Option<Vec<String>> = match value.get_ref() {
            DeValue::Array(items) if is_list(arg) => {
                items.iter().map(|item| scalar(item.get_ref())).collect()
            }
            DeValue::Table(labels) if key == "label" || key == "tags" => labels
                .iter()
                .map(|(name, value)| Some(format!("{name}={}", scalar(value.get_ref())?)))
                .collect(),
            other => scalar(other).map(|value| vec![value]),
        };
        let expected = if is_list(arg) { "a value or a list of values" } else { "one value" };
        for value in values.ok_or_else(|| error(format!("{key} takes {expected}")))? {
            settings.push(
                Setting::checked(arg, &with_home(arg, value))
                    .map_err(|problem| error(format!("{key}: {problem}")))?,
            );
        }
        Ok(())
    }
}

/// Expands a path's leading `~/`, as the shell would in a flag.
fn with_home(arg: &Arg, value: String) -> OsString {
    let is_path = ["file", "exclude"].contains(&key_of(arg))
        || arg.get_value_names().is_some_and(|names| names == ["FILE"] || names == ["DIR"]);
    match (value.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) if is_path => home.join(rest.trim_start_matches('/')).into(),
        _ => value.into(),
    }
}

pub(super) fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        DeValue::Float(number) => Some(number.to_string()),
        DeValue::Boolean(switch) => Some(switch.to_string()),
        DeValue::Datetime(time) => Some(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => None,
    }
}
