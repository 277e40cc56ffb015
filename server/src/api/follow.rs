//! The routes whose responses never end: `/v1/tail`, `/v1/read`, and OK Log's `/store/stream`.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use jiff::tz::TimeZone;
use oklog_common::api::TailLine;
use oklog_common::query::{BadParameter, Page, Parameters, Past, Query, Take};
use oklog_common::record::{Record, write_json_line};
use oklog_common::time::UnixMillis;
use oklog_common::time_text::parse_time;

use super::error::ApiError;
use super::parameters::parse;
use super::response::{JSON_LINES, endless};
use super::{Api, legacy};
use crate::flow::follow::{FollowClient, ReadStart, TailFormat, TailRequest};

#[derive(Clone, Copy)]
struct JsonTail;

impl TailFormat for JsonTail {
    fn write_record(self, record: &Record, out: &mut Vec<u8>) {
        record.write_json(out);
    }

    fn write_line(self, line: TailLine, out: &mut Vec<u8>) {
        write_json_line(&line, out);
    }
}

/// The format of `/store/stream`. OK Log's clients understand only records, so gaps and errors are
/// written as records, and heartbeats are left out.
#[derive(Clone, Copy)]
struct LegacyTail;

impl TailFormat for LegacyTail {
    fn write_record(self, record: &Record, out: &mut Vec<u8>) {
        legacy::write_line(record, out);
    }

    fn write_line(self, line: TailLine, out: &mut Vec<u8>) {
        if let Some(notice) = line.gap.map(|gap| gap.to_string()).or(line.error) {
            legacy::write_notice(&notice, out);
        }
    }
}

pub(super) async fn tail(
    State(api): State<Arc<Api>>,
    client: FollowClient,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::filter_from_parameters(&mut parameters)?;
    let past = Past::from_parameters(&mut parameters, api.now())?;
    let mut request = TailRequest { query, stored: None, resume: parameters.take("resume")? };
    parameters.finish()?;
    if let Past::Range { range, last } = past {
        request.query.range = range;
        request.stored = Some(Page::new(last.map_or(Take::All, Take::Newest), 0));
    }
    Ok(endless(JSON_LINES, api.follow.tail(client, request, JsonTail).await?))
}

pub(super) async fn legacy_stream(
    State(api): State<Arc<Api>>,
    client: FollowClient,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let query = legacy::take_pattern(&mut parse(raw.as_deref())?)?;
    let request = TailRequest { query, stored: None, resume: None };
    Ok(endless("text/plain; charset=utf-8", api.follow.tail(client, request, LegacyTail).await?))
}

pub(super) async fn read(
    State(api): State<Arc<Api>>,
    client: FollowClient,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::filter_from_parameters(&mut parameters)?;
    let start = take_start(&mut parameters, api.now())?;
    parameters.finish()?;
    Ok(endless(JSON_LINES, api.follow.read(client, query, start).await?))
}

fn take_start(parameters: &mut Parameters, now: UnixMillis) -> Result<ReadStart, BadParameter> {
    match (
        parameters.take("cursor")?,
        parameters.take::<String>("from")?,
        parameters.take_switch("all")?,
    ) {
        (None, None, false) => Ok(ReadStart::Now),
        (Some(cursor), None, false) => Ok(ReadStart::Cursor(cursor)),
        (None, None, true) => Ok(ReadStart::Time(UnixMillis::MIN)),
        (None, Some(from), false) => match parse_time(&from, now, &TimeZone::UTC) {
            Ok(ids) => Ok(ReadStart::Time(ids.first.time())),
            Err(error) => Err(BadParameter::new("from", error)),
        },
        _ => Err(BadParameter::new("cursor", "it, from and all exclude each other; keep one")),
    }
}
