//! Reads a TOML config, whose keys are a command's long flags.

use std::path::Path;

use clap::Command;
use oklog_server::AlertRule;
use toml::de::DeValue;

use super::Setting;
use super::alerts::parse_rules;
use super::config_reader::{ConfigReader, read_text, scalar};
use crate::failure::Failure;

/// The only version of the config format. A config may state it in its `version` key.
const VERSION: &str = "1";

#[derive(Debug, Default)]
pub(super) struct Config {
    pub settings: Vec<Setting>,
    pub sources: Vec<Vec<Setting>>,
    pub alerts: Vec<AlertRule>,
}

impl Config {
    pub(super) fn read(path: &Path, command: &Command) -> Result<Self, Failure> {
        let text = read_text(path)?;
        let reader = ConfigReader { path, text: &text, command };
        let table = reader.parse()?;

        let mut config = Self::default();
        let takes_sources = reader.arg("file").is_some() && reader.arg("ingesters").is_some();
        let takes_alerts = reader.arg("cluster.name").is_some();
        for (key, value) in table.get_ref() {
            match (key.get_ref().as_ref(), value.get_ref()) {
                ("version", version) if scalar(version).as_deref() == Some(VERSION) => {}
                ("version", _) => {
                    return Err(reader
                        .error(key.span().start, "this release reads version 1; upgrade oklog"));
                }
                ("source", DeValue::Array(tables)) if takes_sources => {
                    for table in tables {
                        let mut settings = Vec::new();
                        reader.add("", table, &mut settings)?;
                        config.sources.push(settings);
                    }
                }
                ("source", _) if takes_sources => {
                    return Err(reader.error(key.span().start, "write [[source]]"));
                }
                ("alert", _) if takes_alerts => config.alerts = parse_rules(&reader, value)?,
                (key, _) => reader.add(key, value, &mut config.settings)?,
            }
        }
        Ok(config)
    }
}
