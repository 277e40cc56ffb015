//! Asks a server for rows.

use oklog_common::client::{Client, ClientError};
use oklog_common::query::Parameters;
use serde::de::DeserializeOwned;

use crate::api::{OtherLine, Rows};

enum Line<T> {
    Row(T),
    Other(OtherLine),
}

/// Calls one of the routes that answer with rows, and passes its progress, from 0 to 1, to
/// `progress`. Dropping the future cancels the search.
pub async fn fetch_rows<T: DeserializeOwned>(
    client: &Client,
    route: &str,
    mut parameters: Parameters,
    mut progress: impl FnMut(f64),
) -> Result<Rows<T>, ClientError> {
    parameters.push("progress", true);
    let mut lines = client.lines(route, &parameters).await.map_err(|error| match error {
        ClientError::Unreachable(cause) if cause.contains("(404 ") => ClientError::Ended(format!(
            "the server's release has no {route}; upgrade it, or name an upgraded node with --store"
        )),
        other => other,
    })?;
    let parse = |line: &str| {
        if line.starts_with(r#"{"summary":"#) || line.starts_with(r#"{"progress":"#) {
            serde_json::from_str(line).map(Line::Other)
        } else {
            serde_json::from_str(line).map(Line::Row)
        }
    };
    let mut rows = Vec::new();
    loop {
        match lines.parse_next(parse).await? {
            Line::Row(row) => rows.push(row),
            Line::Other(OtherLine::Progress(share)) => progress(share),
            Line::Other(OtherLine::Summary(summary)) => {
                return Ok(Rows { rows, summary: *summary });
            }
        }
    }
}
