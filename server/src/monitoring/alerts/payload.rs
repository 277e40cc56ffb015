//! A notice, in the JSON that each kind of webhook takes. `docs/alerts.md` shows them.

use std::time::Duration;

use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;
use oklog_common::visible::Visible;
use serde_json::{Value, json};

use super::notice::{Notice, NoticeKind, Sample};
use super::rule::{KEY_LABEL, NAME_LABEL, Rule};
use crate::base::settings::WebhookFormat;

/// How long Alertmanager keeps an alert firing without a new post. This is long enough for another
/// node to take over the rule, or for a few failed posts.
const ALERTMANAGER_LIFETIME: Duration = Duration::from_secs(240);

const SLACK_TEXT_CHARS: usize = 3000;

pub(super) fn render(rule: &Rule, notice: &Notice, now: UnixMillis) -> Value {
    match rule.settings.format {
        WebhookFormat::Json => plain(rule, notice),
        WebhookFormat::Slack => slack(rule, notice),
        WebhookFormat::Alertmanager => alertmanager(rule, notice, now),
    }
}

/// Returns a one-line summary. It contains no log text, and nothing that could be read as markup.
fn summary(rule: &Rule, notice: &Notice) -> String {
    let (name, condition) = (&rule.settings.name, rule.settings.condition);
    let window = format_duration(condition.window());
    let lasted = format_duration(Duration::from_secs(notice.time.since(notice.since).as_secs()));
    let finding = match notice.matches {
        _ if condition.is_silence() => format!("nothing seen for {window}"),
        _ if rule.group_test.is_some() => rule.settings.describe(),
        1 => format!("1 match in {window}"),
        matches => format!("{matches} matches in {window}"),
    };
    match notice.news {
        NoticeKind::Firing => format!("{name} is firing: {finding}"),
        NoticeKind::Reminder => format!("{name} is still firing after {lasted}: {finding}"),
        NoticeKind::Resolved => format!("{name} has recovered after {lasted}"),
    }
}

fn sample_lines(notice: &Notice) -> String {
    let line = |Sample { time, source, text, .. }: &Sample| format!("{time} {source}: {text}");
    let groups = notice.groups.iter().map(ToString::to_string);
    let lines = Vec::from_iter(notice.samples.iter().map(line).chain(groups)).join("\n");
    lines.chars().take(SLACK_TEXT_CHARS).collect()
}

fn plain(rule: &Rule, notice: &Notice) -> Value {
    let mut payload = json!({
        "key": rule.key,
        "name": rule.settings.name,
        "state": if notice.news == NoticeKind::Resolved { "resolved" } else { "firing" },
        "reminder": notice.news == NoticeKind::Reminder,
        "summary": summary(rule, notice),
        "condition": rule.settings.describe(),
        "since": notice.since,
        "time": notice.time,
        "matches": notice.matches,
        "samples": notice.samples,
        "command": notice.command,
        "tags": rule.settings.tags,
    });
    if rule.group_test.is_some() {
        payload["groups"] = json!(notice.groups);
    }
    payload
}

/// Renders a notice for Slack. Slack interprets markup in `text`, so that field holds only the
/// summary. Everything else goes in the text elements of rich text blocks, which cannot produce a
/// mention, a link or a code fence.
fn slack(rule: &Rule, notice: &Notice) -> Value {
    let part = |kind: &str, text: &str| {
        (!text.is_empty())
            .then(|| json!({"type": kind, "elements": [{"type": "text", "text": text}]}))
    };
    let command = match notice.command.chars().count() {
        ..=SLACK_TEXT_CHARS => &notice.command,
        // A truncated command would search for something else.
        _ => "oklog alerts list --output json  # shows the command, which is too long for Slack",
    };
    let tags =
        rule.settings.tags.iter().map(|(name, value)| format!(" {name}={}", Visible::line(value)));
    let footer: String = format!("key={}{}", rule.key, tags.collect::<String>());
    let footer: String = footer.chars().take(SLACK_TEXT_CHARS).collect();
    let summary = summary(rule, notice);
    let parts = [
        part("rich_text_section", &summary),
        part("rich_text_preformatted", &sample_lines(notice)),
        part("rich_text_preformatted", command),
        part("rich_text_section", &footer),
    ];
    let blocks =
        parts.into_iter().flatten().map(|part| json!({"type": "rich_text", "elements": [part]}));
    json!({"text": summary, "blocks": blocks.collect::<Vec<_>>()})
}

/// Renders a notice for Alertmanager. Alertmanager identifies an alert by its labels, so they
/// contain nothing that changes between notices.
fn alertmanager(rule: &Rule, notice: &Notice, now: UnixMillis) -> Value {
    let mut labels = rule.settings.tags.clone();
    labels.insert(NAME_LABEL.to_owned(), rule.settings.name.to_string());
    labels.insert(KEY_LABEL.to_owned(), rule.key.clone());
    let ends_at = match notice.news {
        NoticeKind::Resolved => notice.time,
        NoticeKind::Firing | NoticeKind::Reminder => {
            now.max(notice.time).saturating_add(ALERTMANAGER_LIFETIME)
        }
    };
    json!([{
        "labels": labels,
        "annotations": {
            "summary": summary(rule, notice),
            "description": sample_lines(notice),
            "matches": notice.matches.to_string(),
            "command": notice.command,
        },
        "startsAt": notice.since,
        "endsAt": ends_at,
    }])
}
