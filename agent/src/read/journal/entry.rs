//! One entry, parsed from a line of `journalctl --output=json`.

use std::fmt;

use oklog_common::record::Attribute;
use oklog_common::time::UnixMillis;
use serde::Deserialize;
use serde::de::{Deserializer, SeqAccess, Visitor};

use super::cursor::{Id128, Micros};
use super::files::{JournalFile, LocalMachine};

/// The fields of [`Fields`] that `journalctl` must be asked for.
pub(super) const FIELDS: &str = "MESSAGE,PRIORITY,UNIT,_SYSTEMD_USER_UNIT,_SYSTEMD_UNIT,\
    SYSLOG_IDENTIFIER,_PID,SYSLOG_PID,_HOSTNAME,_MACHINE_ID,CONTAINER_NAME,CONTAINER_ID,\
    CONTAINER_ID_FULL,CONTAINER_PARTIAL_MESSAGE,CONTAINER_PARTIAL_LAST";
const NO_PRIORITY: u8 = u8::MAX;
/// The limit of a label's value. A longer name counts as missing.
const MAX_NAME_BYTES: usize = 4096;

/// Entries are joined only with others of the same origin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    /// The host's name, or empty for this machine.
    pub host: String,
    pub unit: String,
    pub priority: u8,
    /// The container's ID or name, or empty. It is needed because all of Docker's containers log
    /// under Docker's unit.
    pub container: String,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub cursor: String,
    pub time: UnixMillis,
    pub origin: Origin,
    pub attributes: Vec<Attribute>,
    pub message: Vec<u8>,
    /// A container runtime split a long line, and this entry is not the last piece.
    pub is_partial: bool,
    pub has_local_machine_id: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "SCREAMING_SNAKE_CASE")]
struct Fields {
    #[serde(rename = "__CURSOR")]
    cursor: Value,
    #[serde(rename = "__REALTIME_TIMESTAMP")]
    realtime: Value,
    message: Value,
    priority: Value,
    unit: Value,
    #[serde(rename = "_SYSTEMD_USER_UNIT")]
    user_unit: Value,
    #[serde(rename = "_SYSTEMD_UNIT")]
    system_unit: Value,
    syslog_identifier: Value,
    #[serde(rename = "_PID")]
    pid: Value,
    syslog_pid: Value,
    #[serde(rename = "_HOSTNAME")]
    hostname: Value,
    #[serde(rename = "_MACHINE_ID")]
    machine: Value,
    container_name: Value,
    container_id: Value,
    container_id_full: Value,
    container_partial_message: Value,
    container_partial_last: Value,
}

impl Entry {
    /// Parses a line of `journalctl`'s output. `file` is the file that the line came from, if
    /// known.
    pub(super) fn parse(
        line: &[u8],
        file: Option<&JournalFile>,
        local: LocalMachine,
    ) -> Option<Self> {
        let fields: Fields = serde_json::from_slice(line).ok()?;
        let attributes = [
            ("identifier", fields.syslog_identifier.name()),
            ("pid", fields.pid.name().or(fields.syslog_pid.name())),
            ("container", fields.container_name.name()),
        ];
        let attributes = attributes.into_iter().filter_map(|(key, value)| {
            Some(Attribute { key: key.to_owned(), value: value?.to_owned() })
        });
        Some(Self {
            cursor: fields.cursor.name()?.to_owned(),
            time: Micros(fields.realtime.text()?.parse().ok()?).to_millis(),
            origin: fields.origin(file, local),
            attributes: attributes.collect(),
            is_partial: fields.container_partial_message.text() == Some("true")
                && fields.container_partial_last.text() != Some("true"),
            has_local_machine_id: fields.has_machine_id_of(local),
            message: fields.message.into_bytes(),
        })
    }
}

impl Fields {
    fn has_machine_id_of(&self, local: LocalMachine) -> bool {
        local.machine.is_some() && self.machine.text().and_then(Id128::parse) == local.machine
    }

    fn origin(&self, file: Option<&JournalFile>, local: LocalMachine) -> Origin {
        // Cloned machines share an ID, so an entry that `systemd-journal-remote` received never
        // counts as local.
        let is_local = file.is_some_and(|file| file.is_local)
            || self.has_machine_id_of(local) && !file.is_some_and(JournalFile::is_received);
        let host = self.hostname.name().or(self.machine.name()).filter(|_| !is_local);
        let units = [&self.unit, &self.user_unit, &self.system_unit, &self.syslog_identifier];
        let unit = units.into_iter().find_map(Value::text);
        let containers = [&self.container_id_full, &self.container_id, &self.container_name];
        let priority = self.priority.text().and_then(|priority| priority.parse().ok());
        Origin {
            host: host.unwrap_or_default().to_owned(),
            unit: unit.filter(|unit| unit.len() <= MAX_NAME_BYTES).unwrap_or_default().to_owned(),
            priority: priority.unwrap_or(NO_PRIORITY),
            container: containers.into_iter().find_map(Value::name).unwrap_or_default().to_owned(),
        }
    }
}

/// A field's value: a string, an array of bytes if it is not text, or an array of either if the
/// field is repeated.
#[derive(Default)]
enum Value {
    #[default]
    Missing,
    Byte(u8),
    Text(String),
    /// Repeated values are joined by newlines.
    Bytes(Vec<u8>),
}

impl Value {
    fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    fn name(&self) -> Option<&str> {
        self.text().filter(|text| (1..=MAX_NAME_BYTES).contains(&text.len()))
    }

    fn into_bytes(self) -> Vec<u8> {
        match self {
            Self::Missing => Vec::new(),
            Self::Byte(byte) => vec![byte],
            Self::Text(text) => text.into_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ValueVisitor)
    }
}

struct ValueVisitor;

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a journal field")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Missing)
    }

    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<Value, E> {
        number.try_into().map(Value::Byte).map_err(E::custom)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let (mut bytes, mut is_first) = (Vec::new(), true);
        while let Some(item) = items.next_element()? {
            match item {
                Value::Byte(byte) => bytes.push(byte),
                repeated => {
                    bytes.extend((!is_first).then_some(b'\n'));
                    bytes.append(&mut repeated.into_bytes());
                }
            }
            is_first = false;
        }
        Ok(Value::Bytes(bytes))
    }
}
