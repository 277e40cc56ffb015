//! Finds the JSON and logfmt fields of a log line.
//!
//! This crate is a private part of oklog. Its API may change in any release.
//!
//! The scanners accept any bytes, and never allocate or panic. They are lazy: a caller that stops
//! at the first field pays only for that field, and the end of an unquoted value is found only on
//! request. They do not validate, so a line that is cut short or malformed yields the fields that
//! can still be recognised. Keys and values are slices of the line, with their escapes undecoded.
//!
//! ```
//! use oklog_fields::{json_fields, logfmt_fields};
//!
//! let cut_line = br#"{"user":{"id":7},"msg":"timed ou"#;
//! let message = json_fields(cut_line).find(|field| field.key == b"msg").unwrap();
//! assert_eq!(message.value.text(), b"timed ou");
//!
//! let status = logfmt_fields(b"GET /cart status=503 took=2s").next().unwrap();
//! assert_eq!(status.key, b"status");
//! assert_eq!(status.value.text(), b"503");
//! ```

mod field;
mod json;
mod logfmt;
#[cfg(test)]
mod tests;

pub use self::field::{Field, Value, take_string};
pub use self::json::{json_elements, json_fields};
pub use self::logfmt::{LogfmtFields, logfmt_fields};
