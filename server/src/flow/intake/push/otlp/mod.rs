//! OTLP/HTTP logs. Only the service and the host become labels, so that attributes that hold IDs
//! cannot multiply the sources.

mod messages;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use oklog_common::record::Attribute;
use oklog_common::source::Label;
use prost::Message;
use serde_json::{Value, json};

use self::messages::{AnyValue, KeyValue, LogRecord, Request};
use super::{BadPush, PushSink, Syntax, decode, time_of};
use crate::flow::intake::packer::IncomingRecord;

/// The names of the severities. Each covers four severity numbers, starting at 1.
const SEVERITIES: [&str; 6] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];

pub(crate) fn read(body: &[u8], syntax: Syntax, sink: &mut dyn PushSink) -> Result<(), BadPush> {
    let request: Request = match syntax {
        Syntax::Protobuf => decode::protobuf(body, sink)?,
        Syntax::Json => decode::json(body, sink)?,
    };
    for logs in request.resource_logs {
        let mut attributes: Vec<_> =
            attributes_of(logs.resource.unwrap_or_default().attributes).collect();
        let [service, host] = ["service.name", "host.name"].map(|key| {
            attributes.extract_if(.., |pair| pair.key == key).last().map(|pair| pair.value)
        });
        let labels = [("service", &service), ("host", &host)]
            .into_iter()
            .filter_map(|(key, value)| Some(Label::new(key, value.as_ref()?)));
        let source = sink.source(service.as_deref(), labels.collect::<Result<_, _>>()?)?;
        // One list serves all records: the resource's attributes, then the scope's, then their own.
        let of_resource = attributes.len();
        for scoped in logs.scope_logs {
            let scope = scoped.scope.unwrap_or_default();
            attributes.truncate(of_resource);
            attributes.extend(
                named("scope", scope.name).into_iter().chain(attributes_of(scope.attributes)),
            );
            let of_scope = attributes.len();
            for mut record in scoped.log_records {
                let time = record
                    .time_unix_nano
                    .and_then(time_of)
                    .or(record.observed_time_unix_nano.and_then(time_of));
                let text = record.body.take().map(|body| body.into_text()).unwrap_or_default();
                attributes.truncate(of_scope);
                attributes.extend(record.into_attributes());
                sink.record(IncomingRecord {
                    time,
                    source: &source,
                    text: &text,
                    attributes: &attributes,
                })?;
            }
        }
    }
    Ok(())
}

fn named(key: &str, value: String) -> Option<Attribute> {
    (!value.is_empty()).then(|| Attribute { key: key.to_owned(), value })
}

fn attributes_of(pairs: Vec<KeyValue>) -> impl Iterator<Item = Attribute> {
    pairs.into_iter().map(|KeyValue { key, value }| Attribute {
        key,
        value: String::from_utf8_lossy(&value.unwrap_or_default().into_text()).into_owned(),
    })
}

impl LogRecord {
    fn into_attributes(self) -> impl Iterator<Item = Attribute> {
        let hex = |id: &[u8]| match id.iter().all(|&byte| byte == 0) {
            true => String::new(),
            false => id.iter().map(|byte| format!("{byte:02x}")).collect(),
        };
        let by_number = self
            .severity_number
            .filter(|&number| number > 0)
            .and_then(|number| SEVERITIES.get((number as usize - 1) / 4));
        let own = [
            named("severity", self.severity_text)
                .or_else(|| named("severity", (*by_number?).to_owned())),
            named("trace_id", hex(&self.trace_id)),
            named("span_id", hex(&self.span_id)),
            named("event", self.event_name),
        ];
        own.into_iter().flatten().chain(attributes_of(self.attributes))
    }
}

impl AnyValue {
    /// Returns a string unchanged, and any other value as JSON.
    fn into_text(mut self) -> Vec<u8> {
        self.string_value.take().unwrap_or_else(|| match self.into_json() {
            Value::Null => Vec::new(),
            Value::String(text) => text.into_bytes(),
            other => other.to_string().into_bytes(),
        })
    }

    fn into_json(self) -> Value {
        match self {
            Self { string_value: Some(text), .. } => String::from_utf8_lossy(&text).into(),
            Self { bool_value: Some(switch), .. } => switch.into(),
            Self { int_value: Some(number), .. } => number.into(),
            Self { double_value: Some(number), .. } if number.is_finite() => number.into(),
            Self { double_value: Some(number), .. } => number.to_string().into(),
            Self { bytes_value: Some(bytes), .. } => STANDARD.encode(bytes).into(),
            Self { array_value: Some(array), .. } => {
                array.values.into_iter().map(Self::into_json).collect()
            }
            Self { kvlist_value: Some(list), .. } => list
                .values
                .into_iter()
                .map(|pair| (pair.key, pair.value.unwrap_or_default().into_json()))
                .collect(),
            _ => Value::Null,
        }
    }
}

/// Both `ExportLogsPartialSuccess` and `google.rpc.Status` are a number and a message.
#[derive(Message)]
struct Remark {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(string, tag = "2")]
    message: String,
}

#[derive(Message)]
struct Response {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<Remark>,
}

/// Returns the body of a 200 response. `reason` says why the `rejected` records were refused.
pub(crate) fn otlp_success(syntax: Syntax, rejected: u64, reason: Option<String>) -> Vec<u8> {
    match (syntax, reason) {
        (Syntax::Protobuf, reason) => {
            Response { partial_success: reason.map(|message| Remark { number: rejected, message }) }
                .encode_to_vec()
        }
        (Syntax::Json, None) => b"{}".to_vec(),
        (Syntax::Json, Some(reason)) => {
            let partial =
                json!({ "rejectedLogRecords": rejected.to_string(), "errorMessage": reason });
            json!({ "partialSuccess": partial }).to_string().into_bytes()
        }
    }
}

/// Returns the body of a 4xx or 5xx response.
pub(crate) fn otlp_failure(syntax: Syntax, message: String) -> Vec<u8> {
    match syntax {
        Syntax::Protobuf => Remark { number: 0, message }.encode_to_vec(),
        Syntax::Json => json!({ "message": message }).to_string().into_bytes(),
    }
}
